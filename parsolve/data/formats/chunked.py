"""What HDF5, NetCDF and Zarr share: a library gives slices of an array, which may be packed."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from math import prod
from typing import TypeAlias

import numpy as np

from parsolve.data.formats.base import FileRows, Request, reading
from parsolve.data.formats.conventions import Packing
from parsolve.data.headers import LooseNames, RowNames
from parsolve.data.rows import Block, ranges

Slicer: TypeAlias = Callable[[slice], np.ndarray]
"""Gives some rows as they are stored."""


class ChunkedRows(FileRows):
    """An array that is stored in chunks of `chunk_rows` rows."""

    def _describe(self, request: Request, shape: tuple[int, ...], chunk_rows: int, packing: Packing) -> None:
        self.shape, self._chunk_rows, self._packing = shape, chunk_rows, packing
        self._missing_as_nan = request.file.drop_missing and len(packing.missing) > 0
        self.dtype = np.dtype(np.float64) if self._missing_as_nan else packing.unpacked_type
        names = self._coordinate(1) if len(shape) > 1 else None
        if names is not None and names.dtype.kind == "U":  # loose, as most other inputs will not have them
            self.columns = LooseNames(names.tolist())

    @abstractmethod
    def _opened(self) -> AbstractContextManager[Slicer]: ...

    @abstractmethod
    def _coordinate(self, axis: int) -> np.ndarray | None:
        """The names along an axis."""

    def row_names(self) -> RowNames | None:
        with reading(self.name):
            return self._coordinate(0)

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        return self.picked_pieces(start, stop, None)

    def picked_pieces(self, start: int, stop: int, picks: list[int] | int | None) -> Iterator[Block]:
        # Pieces end where chunks do, so that no chunk is unpacked twice.
        step, width, packing = self._chunk_rows, prod(self.shape[1:]), self._packing
        with self._opened() as read:
            for first, last in ranges(start // step, -(-stop // step), width * step):
                rows = slice(max(start, first * step), min(stop, last * step))
                stored = read(rows)
                if not self._missing_as_nan:
                    packing.require_present(stored, self.name, rows.start, picks)
                stored = stored if picks is None else stored[:, picks]
                values = packing.unpack(stored)
                yield (
                    np.where(np.isin(stored, packing.missing), np.nan, values)
                    if self._missing_as_nan
                    else values
                )
