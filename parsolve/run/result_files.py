"""Results as files and as JSON. docs/files.md describes the formats."""

import csv
import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from parsolve.data import File, is_present, replacing, split_path
from parsolve.errors import InputError
from parsolve.run.archive import read_archive, write_archive
from parsolve.run.results import Outcome

VERSION = 1
_CSR = ("data", "indices", "indptr", "shape")


@dataclasses.dataclass(frozen=True)
class ResultFile:
    """A result read back: the command, what it was given, and the result's fields (None ones left out)."""

    command: str
    inputs: dict[str, Any]
    fields: dict[str, Any]


def public_fields(result: Outcome) -> dict[str, Any]:
    names = ["status", *(field.name for field in dataclasses.fields(result))]
    return {name: getattr(result, name) for name in names if not name.startswith("_")}


def write_result(path: str, result: ResultFile) -> None:
    """Write an .npz. The inputs may hold JSON values and `File`s."""
    folder = Path(path).resolve().parent

    def described(file: File) -> dict[str, object]:
        absolute = os.path.abspath(file.path)
        chosen = {name: value for name, value in vars(file).items() if value != getattr(File(""), name)}
        return {"file": chosen | {"path": absolute}, "relative": os.path.relpath(absolute, folder)}

    inputs = json.dumps(result.inputs, default=described)
    arrays: dict[str, ArrayLike] = {"command": result.command, "inputs": inputs}
    for name, value in result.fields.items():
        if sp.issparse(value):
            rows = sp.csr_array(value)
            arrays |= {f"{name}_{part}": getattr(rows, part) for part in _CSR}
        elif value is not None:
            array = np.asarray(value)
            arrays[name] = array.astype(str) if array.dtype == object else array
    write_archive(path, "result", VERSION, arrays)


def read_result(path: str) -> ResultFile:
    """Read an .npz result. An input is sought relative to it first, and then at its absolute path."""
    if os.fspath(path).lower().endswith(".csv"):
        raise InputError(f"{path} is a table, which holds no evidence; solve again with --out FILE.npz")
    arrays: dict[str, Any] = read_archive(path, "result", VERSION)

    def located(value: dict[str, Any]) -> object:
        if value.keys() != {"file", "relative"}:
            return value
        file, moved = File(**value["file"]), os.path.join(Path(path).resolve().parent, value["relative"])
        exists = is_present(split_path(moved)[0])
        return dataclasses.replace(
            file,
            path=os.path.normpath(moved) if exists else file.path,
            columns=file.columns and tuple(file.columns),
            without=tuple(file.without),
        )

    try:
        del arrays["format"], arrays["format_version"]
        command = str(arrays.pop("command"))
        inputs = json.loads(str(arrays.pop("inputs")), object_hook=located)
        for name in [key.removesuffix("_indptr") for key in arrays if key.endswith("_indptr")]:
            *parts, shape = (arrays.pop(f"{name}_{part}") for part in _CSR)
            arrays[name] = sp.csr_array(tuple(parts), shape=tuple(shape))
            arrays[name].check_format()
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"the result {path} is damaged ({error!r})") from None
    fields = {name: value.item() if value.ndim == 0 else value for name, value in arrays.items()}
    return ResultFile(command, inputs, fields)


def write_table(path: str, columns: Mapping[str, ArrayLike]) -> None:
    """Write equally long columns as CSV, with the format version as the last."""
    with replacing(path) as temporary, open(temporary, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*map(_cell, columns), "format_version"])
        cells = (np.asarray(column).tolist() for column in columns.values())
        writer.writerows([*map(_cell, row), VERSION] for row in zip(*cells, strict=True))


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers stay as they are."""
    if not isinstance(value, str) or not value.lstrip().startswith(("=", "+", "-", "@")):
        return value
    try:
        return value if np.isfinite(float(value)) else f"'{value}"
    except ValueError:
        return f"'{value}"


def jsonable(value: object) -> Any:
    """`value` in strict JSON's terms: NaN and infinity are null, and a sparse row is indices and values."""
    if sp.issparse(value):
        rows = sp.csr_array(value)
        pieces = (np.split(array, rows.indptr[1:-1]) for array in (rows.indices, rows.data))
        lists = [{"indices": i.tolist(), "values": v.tolist()} for i, v in zip(*pieces, strict=True)]
        return lists[0] if rows.ndim == 1 else lists[: rows.shape[0]]
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, Mapping):
        return {name: jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
