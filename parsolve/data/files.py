"""Every path goes through here."""

import numpy as np

from parsolve.data.rows import ArrayRows, File, Rows


def open_rows(file: File, ndim: int | None) -> Rows:
    """The rows of a file. With `ndim=1`, a single row or column is a vector."""
    if file.path.endswith(".npy"):
        return ArrayRows(np.load(file.path, mmap_mode="r"), file.path)
    return ArrayRows(np.loadtxt(file.path, delimiter=",", ndmin=ndim or 1), file.path)
