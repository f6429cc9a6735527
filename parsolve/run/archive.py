"""The container of checkpoints and result files: a versioned .npz without pickles, written by rename."""

import os
import zipfile
import zlib
from collections.abc import Mapping
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from parsolve.data import replacing
from parsolve.errors import InputError

Path = str | os.PathLike[str]
_MOST_EXPANSION = 1032  # of Deflate
_MAGIC = np.lib.format.magic(1, 0)


def write_archive(path: Path, kind: str, version: int, arrays: Mapping[str, ArrayLike]) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, value in {"format": f"parsolve {kind}", "format_version": version, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def read_archive(path: Path, kind: str, newest: int) -> dict[str, np.ndarray]:
    """All arrays of a file that `write_archive` wrote, with their checksums verified."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "format.npy" not in archive.namelist():
                raise ValueError("it is some other archive")
            size = os.path.getsize(path)
            arrays = {m.filename.removesuffix(".npy"): _read(archive, m, size) for m in archive.infolist()}
        if str(arrays["format"]) != f"parsolve {kind}":
            raise ValueError(f"it is a {arrays['format']}")
        version = int(arrays["format_version"])
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, RuntimeError, TypeError) as error:
        raise InputError(f"{path} is damaged or is no parsolve {kind} ({error})") from None
    if not 1 <= version <= newest:
        raise InputError(f"the {kind} {path} has format version {version}; upgrade parsolve to read it")
    return arrays


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file_size: int) -> np.ndarray:
    # Reading the member to its end is what checks the CRC.
    if member.file_size > _MOST_EXPANSION * file_size or archive.open(member).read(len(_MAGIC)) != _MAGIC:
        raise ValueError(f"{member.filename} is not an array")
    with archive.open(member) as file:
        file.read(len(_MAGIC))
        try:
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        except Exception as error:  # a garbled header fails anywhere in Python's tokenizer
            raise ValueError(f"{member.filename} has a bad header") from error
        if file.tell() + prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} has the wrong length")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
