"""Parquet files. A process decodes only the row groups that hold its rows."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from parsolve.data.formats.base import FileRows, Request, damaged, reading, require_memory
from parsolve.data.formats.columns import as_ids, as_labels, choose_columns, first_index
from parsolve.data.headers import RowNames
from parsolve.data.rows import PIECE, Block, File, Rows
from parsolve.errors import InputError

_FEWEST_ROWS = 256  # in a batch; each costs a call for every column


def open_rows(request: Request) -> Rows:
    return ParquetRows(request.file, request.name)


class ParquetRows(FileRows):
    def __init__(self, file: File, name: str) -> None:
        super().__init__(file.path, name)
        with self._open() as parquet:
            schema, about = parquet.schema_arrow, parquet.metadata
            sizes = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
            if sum(sizes) != about.num_rows or min(sizes, default=0) < 0:
                raise damaged(name, "its row groups do not add up to its rows")
            if len(set(schema.names)) < len(schema):
                raise InputError(f"{name} has two columns of one name; rename one")
            index = (schema.pandas_metadata or {}).get("index_columns", ())
            unused = {j for j, column in enumerate(schema.names) if column in index}
            chosen = choose_columns(file, name, tuple(schema.names), len(schema), unused)
            self._fields = [schema.names[j] for j in chosen.numbers]
            self.columns, self._edges = chosen.names, np.cumsum([0, *sizes])
            self.shape = (about.num_rows, len(self._fields))
            self.dtype = np.result_type(*(_number_type(schema.field(j), name) for j in chosen.numbers))
            if chosen.label is not None:
                self.labels = as_labels(self._texts(parquet, schema.names[chosen.label]), file, name)
            if chosen.id is not None:
                self.ids = as_ids(self._texts(parquet, schema.names[chosen.id]), name)
            words = [j for j, kind in enumerate(schema.types) if str(kind).endswith("string")]
            spare = dict.fromkeys((*words, *sorted(unused)))
            self._spare = [schema.names[j] for j in spare if j not in (*chosen.numbers, chosen.label)]
            """The columns that may name the rows."""

    def row_names(self) -> RowNames | None:
        if self.ids is not None or not self._spare:
            return self.ids
        with reading(self.name), self._open() as parquet:
            return first_index((self._texts(parquet, column) for column in self._spare), self.name)

    def _open(self) -> pq.ParquetFile:
        return pq.ParquetFile(self.path, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True)

    def _texts(self, parquet: pq.ParquetFile, column: str) -> list[str]:
        require_memory(100 * len(self), self.name)
        values = parquet.read([column]).column(0).to_pylist()
        if len(values) != len(self):
            raise damaged(self.name, f"column {column!r} has the wrong length")
        return ["" if value is None else str(value) for value in values]

    def pieces(self, start: int, stop: int) -> Iterator[Block]:
        groups = np.flatnonzero((self._edges[1:] > start) & (self._edges[:-1] < stop)).tolist()
        size = max(_FEWEST_ROWS, PIECE // len(self._fields))
        with self._open() as parquet:
            for group in groups:
                first = int(self._edges[group])
                for batch in parquet.iter_batches(size, [group], self._fields, use_threads=False):
                    if first + len(batch) > start:
                        skipped = max(0, start - first)
                        yield self._numbers(batch.slice(skipped, stop - first - skipped), first + skipped)
                    if (first := first + len(batch)) >= stop:
                        return

    def _numbers(self, batch: pa.RecordBatch, first: int) -> np.ndarray:
        columns, kind = batch.select(self._fields).columns, pa.from_numpy_dtype(self.dtype)
        for field, column in zip(self._fields, columns, strict=True):
            if column.null_count:
                raise InputError(
                    f"{self.name} has no value in row {first + column.to_pylist().index(None)} (counting "
                    f"from 0), column {field!r}; fill it or drop the row"
                )
        alike = [column if column.type == kind else column.cast(kind, safe=False) for column in columns]
        return np.asarray(pa.RecordBatch.from_arrays(alike, self._fields).to_tensor())


def _number_type(field: pa.Field, name: str) -> np.dtype:
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return np.dtype(str(kind).replace("halffloat", "f4").replace("float", "f4"))
    if pa.types.is_boolean(kind):
        return np.dtype(np.uint8)
    if pa.types.is_decimal(kind):
        return np.dtype(np.float64)
    raise InputError(
        f"column {field.name!r} of {name} holds {kind}, not numbers; name it with --label or --id, "
        "or leave it out with --columns"
    )
