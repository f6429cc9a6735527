"""A Parquet file, or the parts of a folder or glob. A process decodes only the row groups with its rows."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from parsolve.data.formats.base import FileRows, Request, damaged, reading, require_memory
from parsolve.data.formats.columns import as_ids, as_labels, choose_columns, first_index
from parsolve.data.formats.paths import parts_of
from parsolve.data.headers import RowNames, listed
from parsolve.data.rows import PIECE, Block, File, Rows, float_type
from parsolve.errors import InputError

_SIGNATURE = b"PAR1"
_FEWEST_ROWS = 256  # in a batch; each costs a call for every column


def open_rows(request: Request) -> Rows:
    return ParquetRows(request.file, request.name)


class _Part(NamedTuple):
    path: str
    edges: np.ndarray
    """The rows of the whole table at which its row groups start, and at which the last ends."""


class ParquetRows(FileRows):
    def __init__(self, file: File, name: str) -> None:
        super().__init__(file.path, name, _parts(file.path, name))
        self._parts: list[_Part] = []
        self._missing_as_nan = file.drop_missing
        schemas = self._read_footers()
        schema = schemas[0]
        index = (schema.pandas_metadata or {}).get("index_columns", ())
        unused = {j for j, column in enumerate(schema.names) if column in index}
        chosen = choose_columns(file, name, tuple(schema.names), len(schema), unused)
        self._fields, self.columns = [schema.names[j] for j in chosen.numbers], chosen.names
        self.shape = (int(self._parts[-1].edges[-1]), len(self._fields))
        kinds = {_number_type(one.field(field), name) for one in schemas for field in self._fields}
        self.dtype = float_type(np.result_type(*kinds)) if file.drop_missing else np.result_type(*kinds)
        if chosen.label is not None:
            self.labels = as_labels(self._texts(schema.names[chosen.label]), file, name)
        if chosen.id is not None:
            self.ids = as_ids(self._texts(schema.names[chosen.id]), name)
        words = [j for j, kind in enumerate(schema.types) if str(kind).endswith("string")]
        spare = dict.fromkeys((*words, *sorted(unused)))
        self._spare = [schema.names[j] for j in spare if j not in (*chosen.numbers, chosen.label)]
        """The columns that may name the rows."""

    def _read_footers(self) -> list[pa.Schema]:
        """Note where each part's rows lie. Return the different schemas of the parts that have rows."""
        schemas: list[pa.Schema] = []
        count = 0
        for path in self.files:
            name = self._name_of(path)
            with reading(name), _open(path) as parquet:
                schema, about = parquet.schema_arrow, parquet.metadata
                sizes = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
            if sum(sizes) != about.num_rows or min(sizes, default=0) < 0:
                raise damaged(name, "its row groups do not add up to its rows")
            if len(set(schema.names)) < len(schema):
                raise InputError(f"{name} has two columns of one name; rename one")
            if not about.num_rows and (self._parts or path != self.files[-1]):
                continue
            if schemas and (odd := set(schema.names) ^ set(schemas[0].names)):
                raise InputError(
                    f"only one of {self._parts[0].path} and {path} has the column {listed(sorted(odd))}; "
                    "the parts of a table must have the same columns"
                )
            schemas += [schema] * (schema not in schemas)
            self._parts.append(_Part(path, np.cumsum([count, *sizes])))
            count += about.num_rows
        return schemas

    def _name_of(self, path: str) -> str:
        return self.name if path == self.path else path

    def row_names(self) -> RowNames | None:
        if self.ids is not None or not self._spare:
            return self.ids
        with reading(self.name):
            return first_index(map(self._texts, self._spare), self.name)

    def _texts(self, column: str) -> list[str]:
        require_memory(100 * len(self), self.name)
        values = []
        for part in self._parts:
            with _open(part.path) as parquet:
                values += parquet.read([column]).column(0).to_pylist()
        if len(values) != len(self):
            raise damaged(self.name, f"column {column!r} has the wrong length")
        return ["" if value is None else str(value) for value in values]

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        for part in self._parts:
            if part.edges[-1] > start and part.edges[0] < stop:
                with reading(self._name_of(part.path)):
                    yield from self._pieces_of(part, start, stop)

    def _pieces_of(self, part: _Part, start: int, stop: int) -> Iterator[Block]:
        groups = np.flatnonzero((part.edges[1:] > start) & (part.edges[:-1] < stop)).tolist()
        size = max(_FEWEST_ROWS, PIECE // len(self._fields))
        with _open(part.path) as parquet:
            for group in groups:
                first = int(part.edges[group])
                for batch in parquet.iter_batches(size, [group], self._fields, use_threads=False):
                    if first + len(batch) > start:
                        skipped = max(0, start - first)
                        yield self._numbers(batch.slice(skipped, stop - first - skipped), first + skipped)
                    if (first := first + len(batch)) >= stop:
                        return

    def _numbers(self, batch: pa.RecordBatch, first: int) -> np.ndarray:
        columns, kind = batch.select(self._fields).columns, pa.from_numpy_dtype(self.dtype)
        for field, column in zip(self._fields, columns, strict=True):
            if column.null_count and not self._missing_as_nan:
                raise InputError(
                    f"{self.name} has no value in row {first + column.to_pylist().index(None)} (counting "
                    f"from 0), column {field!r}; fill it, or drop such rows with --drop-missing"
                )
        alike = [column if column.type == kind else column.cast(kind, safe=False) for column in columns]
        return np.asarray(pa.RecordBatch.from_arrays(alike, self._fields).to_tensor(self._missing_as_nan))


def _parts(path: str, name: str) -> list[str]:
    parts = parts_of(path)
    if parts == [path]:
        return parts
    if not parts:
        raise InputError(f"{name} is a folder with no Parquet parts or Zarr array in it; name a file")
    for part in parts:
        with open(part, "rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise InputError(
                    f"{name} is a folder or glob, and so must hold only Parquet parts, but {part} is none; "
                    "name one file, or choose the parts with a glob such as 'folder/*.parquet'"
                )
    folders = [Path(part).parts[:-1] for part in parts]
    shared = set.intersection(*map(set, folders))
    if keys := {
        key.partition("=")[0] for steps in folders for key in steps if "=" in key and key not in shared
    }:
        message = f"{name}: column {listed(sorted(keys))} is only in the names of folders, and is left out"
        warnings.warn(message, stacklevel=2)
    return parts


def _open(path: str) -> pq.ParquetFile:
    return pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True)


def _number_type(field: pa.Field, name: str) -> np.dtype:
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return np.dtype(str(kind).replace("halffloat", "f4").replace("float", "f4"))
    if pa.types.is_boolean(kind):
        return np.dtype(np.uint8)
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.dtype(np.float64)
    raise InputError(
        f"column {field.name!r} of {name} holds {kind}, not numbers; name it with --label or --id, "
        "or leave it out with --exclude-columns"
    )
