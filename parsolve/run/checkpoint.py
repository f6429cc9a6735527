"""Checkpoints: a method's state, the counts so far, and the problem that they belong to."""

import hashlib
import json
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parsolve.backends import Space, Spread, Team
from parsolve.errors import InputError
from parsolve.run.archive import Path, Stream, read_archive, read_vectors, write_archive

VERSION = 1
_HASHED = 2**16  # numbers at a time, so that a repeated number is never written out in full
_CURE = "It was left untouched: name another checkpoint, or delete this one to start afresh"
_PROBE_RTOL = 1e-9  # far above the rounding by which sums over two layouts of the rows differ


@dataclass(frozen=True)
class Saved:
    state: dict[str, Any]
    iterations: int
    passes: int
    seconds: float


class _Content(NamedTuple):
    saved: object
    arrays: dict[str, np.ndarray]
    vectors: dict[str, tuple[int, ...]]
    """The shapes of the arrays that are still to be read."""


def fingerprints(settings: Mapping[str, object]) -> dict[str, str]:
    """A short text for each setting, which is equal exactly when the settings are."""
    return {name: _fingerprint(value) for name, value in settings.items()}


def _fingerprint(value: object) -> str:
    if sp.issparse(value):
        rows = sp.csr_array(value, copy=True)
        rows.sum_duplicates()
        return _fingerprint([rows.shape, rows.indptr, rows.indices, rows.data])
    if isinstance(value, np.ndarray):
        flat, digest = value.reshape(-1), hashlib.sha256()
        flat = flat.astype(str) if value.dtype.kind in "OSU" else flat.astype("<f8", copy=False)
        for start in range(0, len(flat), _HASHED):
            digest.update(np.ascontiguousarray(flat[start : start + _HASHED]).data)
        return digest.hexdigest()[:32] + str(list(value.shape))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_fingerprint, value))}]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value)


@dataclass(frozen=True)
class Checkpoint:
    """One checkpoint file. `probe` holds values of the user's functions, which have no fingerprint."""

    path: Path
    problem: dict[str, str]
    probe: Sequence[float]

    def save(self, saved: Saved, team: Team, space: Space | None) -> None:
        """The root writes, and gathers the `Spread` vectors of `space` one at a time. Collective.

        Only the root raises `OSError`.
        """
        whole, streams = self._members(saved, space)
        try:
            if team.is_root:
                write_archive(self.path, "checkpoint", VERSION, whole | streams)
        finally:  # whether or not the disk took them, all ranks make the same gathers
            for stream in streams.values():
                deque(stream.pieces, maxlen=0)

    def copy(
        self, saved: Saved, team: Team, space: Space | None, most_bytes: int
    ) -> Callable[[], None] | None:
        """On the root, a function that writes `saved` as it is now, once and on any thread. Collective.

        None if the copy would be larger than `most_bytes`.
        """
        whole, streams = self._members(saved, space)
        size = sum(array.nbytes for name, array in whole.items() if name != "record")  # alike on all ranks
        if size + sum(8 * prod(stream.shape) for stream in streams.values()) > most_bytes:
            return None
        gathered = {
            name: Stream(stream.shape, iter([piece.copy() for piece in stream.pieces]))
            for name, stream in streams.items()
        }
        if not team.is_root:
            return None
        copies = {name: array.copy(order="K") for name, array in whole.items()}
        return partial(write_archive, self.path, "checkpoint", VERSION, copies | gathered)

    def _members(self, saved: Saved, space: Space | None) -> tuple[dict[str, np.ndarray], dict[str, Stream]]:
        """The file's arrays: those that are whole, and those that are gathered as they are read."""
        arrays: dict[str, np.ndarray | Spread] = {}
        record: dict[str, object] = {"problem": self.problem, "probe": list(map(float, self.probe))}
        record["saved"] = _encode(vars(saved), arrays)
        whole = {name: value for name, value in arrays.items() if not isinstance(value, Spread)}
        streams = {
            name: Stream((*value.owned.shape[:-1], space.n), space.gather(value.owned))
            for name, value in arrays.items()
            if space is not None and isinstance(value, Spread)
        }
        record["vectors"] = {name: stream.shape for name, stream in streams.items()}
        return {"record": np.asarray(json.dumps(record).encode()), **whole}, streams

    def load(self, team: Team, space: Space | None) -> Saved | None:
        """What the file holds, or None if there is no file yet. Collective.

        Vectors that were saved as `Spread` are dealt out one at a time. Older files give them whole.
        """
        if (content := team.once(self._read)) is None:
            return None
        arrays: dict[str, np.ndarray | Spread] = dict(content.arrays)
        for name, shape in content.vectors.items():
            assert space is not None
            vectors = read_vectors(self.path, "checkpoint", name, shape)
            arrays[name] = Spread(owned := np.empty((*shape[:-1], space.size)))
            for row in owned.reshape(prod(shape[:-1]), space.size):
                with team.together(), self._reading():
                    whole = next(vectors) if team.is_root else None
                row[:] = space.scatter(whole)
        with self._reading():
            return Saved(**_decode(content.saved, arrays))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{error}. {_CURE}") from None
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the checkpoint {self.path} is damaged ({error!r}). {_CURE}") from None

    def _read(self) -> _Content | None:
        if not os.path.lexists(self.path):
            return None
        with self._reading():
            head = read_archive(self.path, "checkpoint", VERSION, lambda name: name == "record")
            record = json.loads(head["record"].item())
            problem, probe = dict(record["problem"]), np.array(record["probe"], dtype=np.float64)
            vectors = {name: tuple(shape) for name, shape in record.get("vectors", {}).items()}
            arrays = read_archive(self.path, "checkpoint", VERSION, lambda name: name not in vectors)
            content = _Content(record["saved"], arrays, vectors)
        differing = [name for name in self.problem | problem if self.problem.get(name) != problem.get(name)]
        as_many = len(probe) == len(self.probe)
        if differing or not as_many or not np.allclose(probe, self.probe, _PROBE_RTOL, 0, equal_nan=True):
            what = "solver" if "solver" in differing else ", ".join(differing) or "functions"
            raise InputError(f"the checkpoint {self.path} is from another solve (different {what}). {_CURE}")
        return content


def _encode(value: object, arrays: dict[str, np.ndarray | Spread]) -> object:
    """`value` as JSON, with its NumPy arrays and scalars moved to `arrays`. A dataclass becomes a dict."""
    if isinstance(value, np.ndarray | np.generic):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if isinstance(value, Spread):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_encode(item, arrays) for item in value]}
    return value


def _decode(value: object, arrays: Mapping[str, np.ndarray | Spread]) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"scalar": name}:
            return np.asarray(arrays[name])[()]
        case {"dict": pairs}:
            return {_decode(key, arrays): _decode(item, arrays) for key, item in pairs}
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
    return value
