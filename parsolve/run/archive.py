"""The container of checkpoints and result files: a versioned .npz without pickles, written by rename."""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import prod
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parsolve.data import replacing
from parsolve.errors import InputError

Path = str | os.PathLike[str]
_MOST_EXPANSION = 1032  # of Deflate
_MAGIC = np.lib.format.magic(1, 0)
_READ_BYTES = 2**20  # at a time, since `zipfile` copies what it reads


class Stream(NamedTuple):
    """A float64 array that is never held whole: its shape, and its consecutive pieces."""

    shape: tuple[int, ...]
    pieces: Iterator[np.ndarray]


def write_archive(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike | Stream]) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, value in {"format": f"parsolve {kind}", "format_version": version, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(value, Stream):
                    header = {"descr": np.dtype(np.float64).str, "fortran_order": False, "shape": value.shape}
                    np.lib.format.write_array_header_1_0(member, header)
                    member.writelines(piece.reshape(-1).data.cast("B") for piece in value.pieces)
                else:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def read_archive(
    path: Path, kind: str, newest: int, wanted: Callable[[str], bool] = lambda name: True
) -> dict[str, np.ndarray]:
    """The `wanted` arrays of a file that `write_archive` wrote, with their checksums verified."""
    with _opened(path, kind) as archive:
        if "format.npy" not in archive.namelist():
            raise ValueError("it is some other archive")
        names = (name.removesuffix(".npy") for name in archive.namelist())
        arrays = {}
        for name in (name for name in names if name.startswith("format") or wanted(name)):
            with _member(archive, name) as (file, _, _):
                file.seek(0)
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
        if str(arrays["format"]) != f"parsolve {kind}":
            raise ValueError(f"it is a {arrays['format']}")
        version = int(arrays["format_version"])
    if not 1 <= version <= newest:
        raise InputError(f"the {kind} {path} has format version {version}; upgrade parsolve to read it")
    return arrays


def read_vectors(path: Path, kind: str, name: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The vectors along the last axis of one float64 array. Each takes the place of the one before."""
    with _opened(path, kind) as archive, _member(archive, name) as (file, found, dtype):
        if (found, dtype.kind, dtype.itemsize) != (shape, "f", 8):
            raise ValueError(f"{name} is not the array that the record describes")
        vector = np.empty(shape[-1], dtype)
        raw = vector.view(np.uint8)
        for _ in range(prod(shape[:-1])):
            for start in range(0, len(raw), _READ_BYTES):
                piece = raw[start : start + _READ_BYTES]
                piece[:] = np.frombuffer(file.read(len(piece)), np.uint8)
            yield vector.astype(np.float64, copy=False)


@contextmanager
def _opened(path: Path, kind: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is damaged or is no parsolve {kind} ({error})") from None


@contextmanager
def _member(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], np.dtype]]:
    """An array's file, read up to its numbers; its shape; its type. Reading to the end checks the CRC."""
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        most = _MOST_EXPANSION * os.path.getsize(str(archive.filename))
        if member.file_size > most or file.read(len(_MAGIC)) != _MAGIC:
            raise ValueError(f"{member.filename} is not an array")
        try:
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        except Exception as error:  # a garbled header fails anywhere in Python's tokenizer
            raise ValueError(f"{member.filename} has a bad header") from error
        if file.tell() + prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} has the wrong length")
        yield file, shape, dtype
