"""NumPy's .npy."""

import os
from collections.abc import Iterator
from math import prod
from typing import IO

import numpy as np

from parsolve.data.formats.base import FileRows, Request, damaged
from parsolve.data.rows import Block, Rows, ranges
from parsolve.errors import InputError

_FORTRAN_WIDTH = 4096  # pieces are cut as if no wider: with fewer rows, reading them would be all seeks


def open_rows(request: Request) -> Rows:
    return NpyRows(request.file.path, request.name)


class NpyRows(FileRows):
    """An .npy of `size` bytes that starts at `offset` in a file."""

    def __init__(self, path: str, name: str, offset: int = 0, size: int | None = None) -> None:
        super().__init__(path, name)
        with open(path, "rb") as file:
            file.seek(offset)
            rest = os.path.getsize(path) - offset
            self.shape, self._fortran, self._stored = read_header(file, min(size or rest, rest), name)
            self._offset = file.tell()
        self.dtype = self._stored.newbyteorder("=")
        self._width = prod(self.shape[1:])
        self._fortran &= self._width > 1

    def _read(self, start: int, stop: int) -> Block:
        usable = self._stored == self.dtype and not self._fortran and self._offset % self.dtype.alignment == 0
        if not usable or (stop - start) * self._width == 0:
            return super()._read(start, stop)
        at = self._offset + start * self._width * self.dtype.itemsize
        return np.asarray(np.memmap(self.path, self.dtype, "r", at, (stop - start, *self.shape[1:])))

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        with open(self.path, "rb") as file:

            def fill(target: np.ndarray, entry: int) -> None:
                file.seek(self._offset + entry * self._stored.itemsize)
                if file.readinto(target.data) != target.nbytes:
                    raise damaged(self.name, "it ends early")

            if not self._fortran:
                for first, last in ranges(start, stop, self._width):
                    piece = np.empty((last - first, *self.shape[1:]), self._stored)
                    fill(piece, first * self._width)
                    yield piece
                return
            for first, last in ranges(start, stop, min(self._width, _FORTRAN_WIDTH)):
                piece = np.empty((self._width, last - first), self._stored)
                for j, column in enumerate(piece):
                    fill(column, j * len(self) + first)
                yield piece.reshape(*self.shape[:0:-1], -1).T


def read_header(file: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, Fortran order and type of the .npy of `size` bytes that `file` is at."""
    formats, start = np.lib.format, file.tell()
    old = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects, which are never unpickled; save it as floats")
    promised, held = prod(shape) * dtype.itemsize, size - (file.tell() - start)
    if promised != held or min(shape, default=0) < 0:
        raise damaged(name, f"its header promises {shape} in {promised:,} bytes, but it holds {held:,}")
    return shape, fortran, dtype
