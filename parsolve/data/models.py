"""MPS and LP files, read by HiGHS."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Model:
    """A linear program as its file states it: lower ≤ A @ x ≤ upper, with objective cost·x + offset."""

    A: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    column_lower: np.ndarray
    column_upper: np.ndarray
    cost: np.ndarray
    offset: float
    maximize: bool
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]


def is_model(path: str) -> bool:
    return path.lower().removesuffix(".gz").endswith((".mps", ".lp"))


def read_model(path: str) -> Model:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(path)
    lp = highs.getLp()
    a = lp.a_matrix_
    A = sp.csc_array((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_)).tocsr()
    vectors = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_, lp.col_cost_))
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    return Model(A, *vectors, lp.offset_, maximize, tuple(lp.row_names_), tuple(lp.col_names_))
