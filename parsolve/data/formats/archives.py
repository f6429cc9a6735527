"""Compressed files, and archives of one file: gzip, bzip2, xz, zip and tar, also one inside another."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, NamedTuple, cast

from parsolve.data.formats.base import free_memory, require_memory
from parsolve.data.headers import listed
from parsolve.errors import InputError

_DECOMPRESSORS: dict[re.Pattern[bytes], Callable[..., object]] = {
    re.compile(rb"\x1f\x8b"): gzip.open,
    re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"): bz2.open,
    re.compile(rb"\xfd7zXZ\0"): lzma.open,
}
_NOT_READ = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf\x27\x1c": "7-Zip", b"Rar!\x1a\x07": "RAR"}
_ENDING = re.compile(r"\.(gz|gzip|bz2|xz)$", re.IGNORECASE)
_ZIP, _TAR, _TAR_AT = b"PK\x03\x04", (b"ustar\x00", b"ustar  \x00"), 257
_OWN_ZIPS = re.compile(r".*\.npy|\[Content_Types\]\.xml|mimetype|zarr\.json|\.zarray|\.zgroup")
"""Members that make a zip file a format of its own: .npz, a workbook or Zarr."""
_LITTER = re.compile(r"(.*/)?(__MACOSX/.*|\._[^/]*|\.DS_Store|Thumbs\.db)")
_MOST_LAYERS = 3  # as in a tar of a gzipped file, gzipped
_STEP, _LONGEST_TRIAL = 2**22, 2**27
"""Bytes that are unpacked to judge the size of the rest: at a time, and at most (under a second's work)."""


class Content(NamedTuple):
    """What a file holds once it is unpacked."""

    stream: IO[bytes]
    name: str
    """Its own name, whose ending may tell the format."""
    packed: bool = False
    size: int | None = None
    """In bytes, if an archive states it."""


@contextmanager
def unpacked(path: str) -> Iterator[Content]:
    """The content of the file at `path`, as a stream. A plain file is its own content."""
    with open(path, "rb") as file, _peeled(file, path) as content:
        yield content


def require_room(path: str, name: str, copies: int = 1) -> None:
    """Refuse a packed file if `copies` times its content is more than the free memory, without unpacking all.

    gzip, bzip2 and xz do not state the size at their start. It is then judged by the share of the file that
    the first megabytes come from.
    """
    with _Sipped(path) as file, _peeled(cast(IO[bytes], file), path) as content:
        if not content.packed:
            return
        room, size, seen = free_memory() / copies, content.size, 0
        while content.size is None and seen < _LONGEST_TRIAL and (size is None or size > room):
            if len(content.stream.read(_STEP)) < _STEP:
                return
            seen += _STEP
            size = seen * os.path.getsize(path) // file.tell()
        require_memory(copies * (size or 0), f"{name}, once unpacked,")


class _Sipped(io.FileIO):
    """A file that is read in small steps, so that its position shows how much a decompressor has used."""

    sipping = False
    """Set once a decompressor is the reader. Others would take a short read for the end."""

    def read(self, size: int | None = -1) -> bytes:
        fills_buffer = self.sipping and size is not None and size >= io.DEFAULT_BUFFER_SIZE
        return super().read(min(size or 0, 16 + self.tell() // 16) if fills_buffer else size)


@contextmanager
def _peeled(file: IO[bytes], path: str) -> Iterator[Content]:
    content = Content(file, os.path.basename(path))
    with ExitStack() as stack:
        for _ in range(_MOST_LAYERS):
            if (inner := _inside(content, path, stack)) is None:
                break
            content = inner
        yield content


def _inside(outer: Content, path: str, stack: ExitStack) -> Content | None:
    """The next layer, if there is one."""
    stream = outer.stream
    start = stream.read(tarfile.BLOCKSIZE)
    stream.seek(0)
    for signature, program in _NOT_READ.items():
        if start.startswith(signature):
            raise InputError(f"{path} is packed with {program}; unpack it, or use gzip, bzip2, xz or zip")
    for pattern, decompress in _DECOMPRESSORS.items():
        if pattern.match(start):
            if isinstance(stream, _Sipped):
                stream.sipping = True
            inner = stack.enter_context(cast(IO[bytes], decompress(stream)))
            return Content(inner, _ENDING.sub("", outer.name), packed=True)
    if start[_TAR_AT:].startswith(_TAR):
        return stack.enter_context(_tar_member(stream, path))
    if start.startswith(_ZIP) and not outer.packed:
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if not any(map(_OWN_ZIPS.fullmatch, archive.namelist())):
            return _zip_member(archive, path, stack)
        stream.seek(0)
    return None


def _zip_member(archive: zipfile.ZipFile, path: str, stack: ExitStack) -> Content:
    members = [m for m in archive.infolist() if not m.is_dir() and not _LITTER.fullmatch(m.filename)]
    _require_one([member.filename for member in members], path)
    (member,) = members
    try:
        stream = stack.enter_context(archive.open(member))
    except RuntimeError:  # which includes a method that is not implemented
        raise InputError(f"{path} has a password or an unusual compression; unpack it") from None
    return Content(stream, PurePosixPath(member.filename).name, True, member.file_size)


@contextmanager
def _tar_member(stream: IO[bytes], path: str) -> Iterator[Content]:
    """A tar has no list of its members, so what follows a long one is seen only when that has been read."""
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        members = (m for m in archive if m.isfile() and not _LITTER.fullmatch(m.name))
        found = [first] if (first := next(members, None)) else []
        if found and found[0].size <= _STEP and (second := next(members, None)):
            found.append(second)
        _require_one([member.name for member in found], path)
        (member,) = found
        with cast(IO[bytes], archive.extractfile(member)) as inner:
            yield Content(inner, PurePosixPath(member.name).name, True, member.size)
            if inner.tell() == member.size:
                _require_one([member.name, *(other.name for other in members)], path)
                stream.read(_STEP)  # the padding, after which a decompressor compares its checksum


def _require_one(names: Sequence[str], path: str) -> None:
    if not names:
        raise InputError(f"{path} is an archive with no file in it")
    if len(names) > 1:
        raise InputError(f"{path} holds several files ({listed(names)}); unpack it, and name one")
