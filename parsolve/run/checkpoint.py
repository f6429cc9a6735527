"""Checkpoints: a method's state, the counts so far, and the problem that they belong to."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from parsolve.errors import InputError
from parsolve.run.archive import Path, read_archive, write_archive

VERSION = 1
_PROBE_RTOL = 1e-9  # far above the rounding by which sums over two layouts of the rows differ


@dataclass(frozen=True)
class Saved:
    state: dict[str, Any]
    iterations: int
    passes: int
    seconds: float


def fingerprints(settings: Mapping[str, object]) -> dict[str, str]:
    """A short text for each setting, which is equal exactly when the settings are."""
    return {name: _fingerprint(value) for name, value in settings.items()}


def _fingerprint(value: object) -> str:
    if sp.issparse(value):
        rows = sp.csr_array(value, copy=True)
        rows.sum_duplicates()
        return _fingerprint([rows.shape, rows.indptr, rows.indices, rows.data])
    if isinstance(value, np.ndarray):
        content = value.astype(str) if value.dtype.kind in "OSU" else value.astype("<f8", copy=False)
        return hashlib.sha256(np.ascontiguousarray(content).data).hexdigest()[:32] + str(list(value.shape))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_fingerprint, value))}]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value)


@dataclass(frozen=True)
class Checkpoint:
    """One checkpoint file. `probe` holds values of the user's functions, which have no fingerprint."""

    path: Path
    problem: dict[str, str]
    probe: Sequence[float]

    def save(self, saved: Saved) -> None:
        arrays: dict[str, np.ndarray] = {}
        record: dict[str, object] = {"problem": self.problem, "probe": list(map(float, self.probe))}
        record["saved"] = _encode(vars(saved), arrays)
        write_archive(self.path, "checkpoint", VERSION, {"record": json.dumps(record).encode(), **arrays})

    def load(self) -> Saved | None:
        """What the file holds, or None if there is no file yet."""
        if not os.path.lexists(self.path):
            return None
        cure = "It was left untouched: name another checkpoint, or delete this one to start afresh"
        try:
            arrays = read_archive(self.path, "checkpoint", VERSION)
            record = json.loads(arrays["record"].item())
            problem, probe = dict(record["problem"]), np.array(record["probe"], dtype=np.float64)
            saved = Saved(**_decode(record["saved"], arrays))
        except InputError as error:
            raise InputError(f"{error}. {cure}") from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the checkpoint {self.path} is damaged ({error!r}). {cure}") from None
        differing = [name for name in self.problem | problem if self.problem.get(name) != problem.get(name)]
        as_many = len(probe) == len(self.probe)
        if differing or not as_many or not np.allclose(probe, self.probe, _PROBE_RTOL, 0, equal_nan=True):
            what = "solver" if "solver" in differing else ", ".join(differing) or "functions"
            raise InputError(f"the checkpoint {self.path} is from another solve (different {what}). {cure}")
        return saved


def _encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    """`value` as JSON, with its NumPy arrays and scalars moved to `arrays`. A dataclass becomes a dict."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item, arrays) for item in value]}
    return value


def _decode(value: object, arrays: Mapping[str, np.ndarray]) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"scalar": name}:
            return arrays[name][()]
        case {"dict": pairs}:
            return {_decode(key, arrays): _decode(item, arrays) for key, item in pairs}
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
    return value
