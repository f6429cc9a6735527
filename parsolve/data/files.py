"""Every path goes through here."""

import csv
import os

import numpy as np
import scipy.sparse as sp

from parsolve.data.rows import ArrayRows, Block, File, Rows
from parsolve.errors import InputError


class NpyRows(Rows):
    lazy = True

    def __init__(self, path: str, ndim: int | None) -> None:
        self.name, self.path = path, os.path.abspath(path)
        array = _shaped(np.load(path, mmap_mode="r"), ndim)
        self.shape, self.dtype = array.shape, array.dtype

    def read(self, start: int, stop: int) -> Block:
        return np.asarray(np.load(self.path, mmap_mode="r")).reshape(self.shape)[start:stop]

    def visible(self) -> bool:
        return os.path.exists(self.path)


def open_rows(file: File, ndim: int | None) -> Rows:
    """The rows of a file. With `ndim=1`, a single row or column is a vector."""
    try:
        if file.path.endswith(".npy"):
            return NpyRows(file.path, ndim)
        if file.path.endswith((".mtx", ".mtx.gz")):
            from scipy.io import mmread

            array = mmread(file.path)
            if sp.issparse(array):
                array = array.toarray() if ndim == 1 else sp.csr_array(array)
            return ArrayRows(_shaped(array, ndim), file.path)
        return _table(file, ndim)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {file.path}: {error}") from None


def _shaped(array: Block, ndim: int | None) -> Block:
    return array.reshape(-1) if ndim == 1 and array.ndim == 2 and 1 in array.shape else array


def _table(file: File, ndim: int | None) -> Rows:
    with open(file.path, newline="") as text:
        lines = [line for line in csv.reader(text) if line]
    try:
        np.array(lines[0], dtype=float)
        names, named = [str(j) for j in range(len(lines[0]))], False
    except ValueError:
        names, named = lines.pop(0), True
    cells = np.array(lines)
    columns = file.columns or tuple(name for name in names if name not in (file.label, file.id))
    array = _shaped(cells[:, [names.index(name) for name in columns]].astype(float, order="C"), ndim)
    rows = ArrayRows(array, file.path, columns if named and array.ndim == 2 else None)
    if file.label and (file.label in names or not file.label_optional):
        rows.labels = cells[:, names.index(file.label)]
    if file.id:
        rows.ids = cells[:, names.index(file.id)]
    return rows
