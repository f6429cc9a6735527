"""What all formats share: the request, errors that name the file, the memory limit, and rows on disk."""

import copy
import os
import stat
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parsolve.data.headers import listed
from parsolve.data.rows import ArrayRows, Block, File, Rows, float_type
from parsolve.data.structure import flaw
from parsolve.errors import InputError

MOST_EXPANSION = 1032
"""Deflate, and so gzip and zip, cannot compress by more than this factor."""
_CONVERT = "If it really is that large, `parsolve convert` it and spread it over more nodes"
_WORTH_CHECKING = 2**26  # bytes; less is allocated sooner than the free memory is found


@dataclass(frozen=True)
class Request:
    """What a format's `open_rows` is asked for."""

    file: File
    name: str
    """The path as it was given, for messages."""
    member: str | None
    """The array that a path like data.h5:points names."""
    vector: bool
    """Whether one row or column is expected."""
    scratch: str | None
    """A folder into which to unpack, instead of into memory."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn a reader's failure into an `InputError`. On garbled bytes, readers raise errors of every type."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError:
        raise InputError(f"{name} does not fit in memory, or its header is damaged") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {name}: {os.strerror(error.errno)}") from None
        raise damaged(name, str(error).strip()[:300] or type(error).__name__) from error


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"{name} is damaged or cut short ({cause}); write or copy it again")


def require_file(path: str) -> None:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a folder, a pipe or a device; name a file")
    if status.st_size == 0:
        raise InputError(f"{path} is empty; write it again")


def require_memory(size: int, name: str, cure: str = _CONVERT, sharers: int = 1) -> None:
    """Refuse to allocate `size` bytes for `name` if this process cannot have them."""
    if size > _WORTH_CHECKING and size > (free := free_memory(sharers)):
        raise InputError(
            f"{name} needs {size / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB are free. {cure}"
        )


def free_memory(sharers: int = 1) -> int:
    """The bytes that this process can still have: the least that the machine and its limits leave.

    `sharers` processes on this machine will each ask for as much.
    """
    import psutil

    limits, used = [psutil.virtual_memory().available // sharers], psutil.Process().memory_info()
    with suppress(ImportError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - used.vms)
    with suppress(OSError, IndexError):  # the control group of a batch job or container
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split("0::")[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int((folder / "memory.max").read_text()) // sharers - used.rss + used.shared)
    return max(0, min(limits))


def choose_array(path: str, wanted: str | None, names: Collection[str]) -> str:
    """The array of a container that `file:name` asks for, or else the only one."""
    if not names:
        raise InputError(f"{path} holds no array of numbers")
    if wanted is None and len(names) > 1:
        raise InputError(f"{path} holds {listed(names)}; choose one, as in {path}:{next(iter(names))}")
    if wanted is not None and wanted not in names:
        raise InputError(f"{path} has no array of numbers called {wanted!r}; it holds {listed(names)}")
    return wanted or next(iter(names))


def sparse_rows(matrix: sp.sparray, name: str) -> Rows:
    """A sparse matrix from a file, as rows."""
    if cause := flaw(matrix):
        raise damaged(name, cause)
    require_memory(8 * sum(matrix.shape), name)
    return ArrayRows(sp.csr_array(matrix) if matrix.ndim == 2 else matrix.toarray(), name)


class FileRows(Rows):
    """The description of an array in a file. It holds no handle, so it can be sent to another process."""

    lazy = True

    def __init__(self, path: str, name: str, files: Sequence[str] = ()) -> None:
        """If `path` is a folder or a glob, `files` are those by which a change is noticed."""
        self.path, self.name = os.path.abspath(path), name
        self.files = [os.path.abspath(file) for file in files or [path]]
        self._stamps = list(map(_stamp, self.files))

    def visible(self) -> bool:
        return list(map(_stamp, self.files)) == self._stamps

    def as_floats(self) -> Rows:
        floats = copy.copy(self)
        floats.dtype = float_type(self.dtype)
        return floats

    def read(self, start: int, stop: int) -> Block:
        if not self.visible():
            raise InputError(f"{self.name} was changed or removed while in use; run again")
        with reading(self.name):
            return self._read(start, stop)

    def picked_pieces(self, start: int, stop: int, picks: list[int] | int) -> Iterator[Block]:
        """`pieces` of some columns, or of one as a vector."""
        return (piece[:, picks] for piece in self.pieces(start, stop))

    def _read(self, start: int, stop: int) -> Block:
        """A format overrides this or `pieces`."""
        shape = (stop - start, *self.shape[1:])
        require_memory(prod(shape) * self.dtype.itemsize, self.name)
        block, filled = np.empty(shape, self.dtype), 0
        for piece in self.pieces(start, stop) if block.size else [block]:
            block[filled : filled + len(piece)] = piece
            filled += len(piece)
        if filled != len(block):
            raise damaged(self.name, "it has fewer rows than its header says")
        return block


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
