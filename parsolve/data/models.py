"""MPS and LP files, read by HiGHS."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parsolve.errors import InputError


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
    highs.setOptionValue("small_matrix_value", 1e-12)
    if highs.readModel(path) == highspy.HighsStatus.kError or highs.getNumCol() == 0:
        raise InputError(f"{path} is missing or is no valid MPS or LP file")
    if highs.getHessianNumNz():
        raise InputError(f"{path} has a quadratic objective; only linear programs can be read")
    lp = highs.getLp()
    if any(kind != highspy.HighsVarType.kContinuous for kind in lp.integrality_):
        warnings.warn(f"{path}: integer variables are relaxed to continuous ones", stacklevel=2)
    a = lp.a_matrix_
    A = sp.csc_array((a.value_, a.index_, a.start_), shape=(lp.num_row_, lp.num_col_)).tocsr()
    vectors = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_, lp.col_cost_))
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    return Model(A, *vectors, lp.offset_, maximize, tuple(lp.row_names_), tuple(lp.col_names_))
