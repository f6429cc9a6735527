"""Zarr arrays and groups of versions 2 and 3, in a folder or a zip file, also as xarray writes them."""

import base64
import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
import zarr
from zarr.storage import LocalStore, ZipStore

from parsolve.data.formats.base import Request, choose_array, require_memory
from parsolve.data.formats.chunked import ChunkedRows, Slicer
from parsolve.data.formats.conventions import Packing, as_coordinate
from parsolve.data.rows import Rows
from parsolve.errors import InputError


def open_rows(request: Request) -> Rows:
    return ZarrRows(request)


class ZarrRows(ChunkedRows):
    def __init__(self, request: Request) -> None:
        path = request.file.path
        with _root(path) as root:
            self._key = _chosen(root, path, request.member and request.member.strip("/"))
            array = _array(root, self._key, request.name)
            about = (Path(path, self._key, name) for name in ("zarr.json", ".zarray"))
            super().__init__(path, request.name, [str(file) for file in about if file.exists()])
            self._dimensions, packing = _dimensions(array), Packing.of(_attributes(array), array.dtype)
            if not array.shape:
                raise InputError(f"{request.name} is one number, not an array")
        self._describe(request, array.shape, array.chunks[0], packing)

    @contextmanager
    def _opened(self) -> Iterator[Slicer]:
        with _root(self.path) as root:
            array = _array(root, self._key, self.name)
            yield lambda rows: np.asarray(array[rows])

    def _coordinate(self, axis: int) -> np.ndarray | None:
        if not self._dimensions or not (dimension := self._dimensions[axis]):
            return None
        key = f"{self._key.rpartition('/')[0]}/{dimension}".lstrip("/")
        with _root(self.path) as root:
            if isinstance(root, zarr.Array) or not isinstance(root.get(key), zarr.Array):
                return None
            names = _array(root, key, self.name)
            if names.shape != (self.shape[axis],):
                return None
            require_memory(names.dtype.itemsize * names.size, self.name)
            return as_coordinate(np.asarray(names[:]), _attributes(names))


@contextmanager
def _root(path: str) -> Iterator[zarr.Array | zarr.Group]:
    with LocalStore(path, read_only=True) if os.path.isdir(path) else ZipStore(path, mode="r") as store:
        yield zarr.open(store, mode="r")


def _chosen(root: zarr.Array | zarr.Group, path: str, wanted: str | None) -> str:
    """The key of the array that is `wanted`, or else of the only one that is no coordinate."""
    if isinstance(root, zarr.Array):
        if wanted:
            raise InputError(f"{path} is one array, with no {wanted!r} in it; leave out the colon")
        return ""
    if wanted and isinstance(root.get(wanted), zarr.Array):
        return wanted
    arrays = {
        key: item
        for key, item in root.members(max_depth=None)
        if isinstance(item, zarr.Array) and item.shape and item.dtype.kind in "biufc"
    }
    data = [key for key, item in arrays.items() if _dimensions(item) != (item.basename,)]
    return choose_array(path, wanted, sorted(data or arrays))


def _array(root: zarr.Array | zarr.Group, key: str, name: str) -> zarr.Array:
    array = root if isinstance(root, zarr.Array) else root[key]
    assert isinstance(array, zarr.Array)
    if any("pickle" in repr(codec).lower() for codec in (*array.filters, *array.compressors)):
        raise InputError(f"{name} holds Python objects, which are never unpickled; save it as floats")
    require_memory(prod(array.chunks) * array.dtype.itemsize, name)
    return array


def _dimensions(array: zarr.Array) -> tuple[str | None, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if isinstance(names, list | tuple) and len(names) == array.ndim else ()


def _attributes(array: zarr.Array) -> dict[str, object]:
    """The attributes, with xarray's mark of a missing value as NetCDF has it.

    In version 2 that is the array's fill value; in version 3, an attribute, with a float's bytes in Base64.
    """
    attributes: dict[str, object] = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes.setdefault("_FillValue", array.fill_value)
    if isinstance(fill := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    return attributes
