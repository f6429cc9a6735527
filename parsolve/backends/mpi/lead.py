"""Ranks that round differently: the root alone runs the solve, and the others serve its passes.

Ranks that each repeat a method's arithmetic stay in step only while they get the same bits. Where they may
not, a solve has three stages:

1. In step, all ranks check their arguments and build their shards, from their own rows and functions.
2. From the first verb on, the root leads. The others wait inside that verb for orders. An order is a function
   with arguments, which all ranks then run in step, as they would run any collective.
3. The root sends the solve's value or error, and `Dismissed` carries it up the others' stacks.

An object that each rank has its own copy of is `share`d, and travels in an order as a number.
"""

import io
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np

from parsolve.backends.drivers import Args, Dismissed, Drivers
from parsolve.backends.mpi.in_step import InStep, portable
from parsolve.backends.mpi.messages import MPI
from parsolve.backends.shards import Shards
from parsolve.errors import BackendError, InputError

T = TypeVar("T")


class Stage(Enum):
    IN_STEP = auto()
    READY = auto()
    """In step until the next verb."""
    LEADING = auto()
    """This is the root, and the others are waiting for an order."""


@dataclass(frozen=True)
class _Order:
    function: Callable[..., object]
    args: tuple[object, ...]
    float_errors: Mapping[str, Any]
    """The root's `np.errstate`, so that no rank warns of an overflow that the method expects."""
    still_open: Sequence[Shards]
    """Of the shards that were placed by order, those that the root has not closed."""

    def run(self) -> object:
        with np.errstate(**self.float_errors):
            return self.function(*self.args)


@dataclass(frozen=True)
class _End:
    value: object = None
    error: Exception | None = None
    with_last_error: bool = False
    """The solve ends with the error that all ranks raised last, so each can raise its own copy."""


class Lead(InStep):
    """One rank's part in the three stages."""

    def __init__(self, comm: MPI.Intracomm | None) -> None:
        super().__init__(comm)
        self.stage = Stage.IN_STEP
        self._numbers = count()
        self._shared: WeakValueDictionary[int, object] = WeakValueDictionary()
        self._last_error: Exception | None = None
        self._placed: list[Shards] = []

    @property
    def leads(self) -> bool:
        return self.stage is Stage.LEADING

    def mirrored(self, function: T) -> T:
        return function if self.alike or not callable(function) else cast(T, _Mirrored(self, function))

    def share(self, value: object) -> None:
        """Number `value` for as long as it lives. All ranks must share their copies in the same order."""
        if not self.alike and not self.leads:
            self._shared[next(self._numbers)] = value

    @contextmanager
    def sharing(self, values: Sequence[object]) -> Iterator[None]:
        """`share` for a while only, for values that might otherwise live longer on some ranks."""
        numbered = {next(self._numbers): value for value in values}
        self._shared.update(numbered)
        try:
            yield
        finally:
            for number in numbered:
                del self._shared[number]

    def prepare_lead(self) -> bool:
        if needed := not self.alike and self.stage is Stage.IN_STEP:
            self.stage = Stage.READY
        return needed

    def begin_lead(self) -> None:
        """If a lead is due, the root takes it, and the others serve until they raise `Dismissed`."""
        if self.stage is Stage.READY:
            self.stage = Stage.LEADING if self.is_root else Stage.IN_STEP
            if not self.is_root:
                raise self._serve()

    def everywhere(self, function: Callable[[*Args], T], *args: *Args) -> T:
        if not self.leads:
            return function(*args)
        shared = set(map(id, self._shared.values()))  # closed shards are no longer shared
        self._placed = [shards for shards in self._placed if id(shards) in shared]
        message = self._dumps(_Order(function, args, np.geterr(), self._placed))
        self.stage = Stage.IN_STEP  # and so it stays after a failure that the others know nothing of
        try:
            self._pass_on(message)
            value = function(*args)
        except Exception as error:
            if self._on_all_ranks(error):
                self.stage, self._last_error = Stage.LEADING, error
            raise
        self.stage = Stage.LEADING
        if isinstance(value, Shards):
            self._placed.append(value)
        return value

    def end_lead(self, value: object, error: BaseException | None) -> None:
        """Dismiss the others, if they are waiting. An exit or a second Ctrl-C ends the job instead."""
        stage, last_error = self.stage, self._last_error
        self.stage, self._last_error, self._placed = Stage.IN_STEP, None, []
        if stage is not Stage.LEADING or not isinstance(error, Exception | None):
            return
        known = error is not None and error is last_error
        try:
            self._pass_on(self._dumps(_End(value, portable(error), known)))
        except Exception as failure:  # the value could not be written or read, so the others still wait
            self._pass_on(self._dumps(_End(error=portable(failure))))
            raise

    def _serve(self) -> Dismissed:
        last_error = None
        placed: set[Shards] = set()
        try:
            while True:
                try:
                    message = self._pass_on(None)
                    if isinstance(message, _End):
                        error = last_error if message.with_last_error else message.error
                        return Dismissed(message.value, error)
                    for shards in placed.difference(message.still_open):
                        shards.close()
                        placed.remove(shards)
                    if isinstance(value := message.run(), Shards):
                        placed.add(value)
                except Exception as error:  # whether it ends the solve is for the root to say
                    if not self._on_all_ranks(error):
                        raise
                    last_error = error
        finally:
            for shards in placed:
                shards.close()

    def _on_all_ranks(self, error: Exception) -> bool:
        return error is self._common_error or isinstance(error, InputError)

    def _pass_on(self, message: bytes | None) -> Any:
        """Send the root's message, and read it on the others. If one cannot, all raise its error."""
        received = self.comm.bcast(message)
        with self.together():
            return None if self.is_root else _Reader(received, self._shared).load()

    def _dumps(self, message: _Order | _End) -> bytes:
        numbers = {id(value): number for number, value in self._shared.items()}
        # Plain pickle goes first: it names the main script's classes, which cloudpickle would copy.
        with suppress(Exception):
            return _Writer(numbers).dumps(message)
        try:
            return _CloudWriter(numbers).dumps(message)
        except Exception as error:
            raise BackendError(
                f"the ranks round differently, so rank 0 leads, but it cannot pickle a call ({error}). Keep "
                "such objects in the shards, or run on like processors"
            ) from error


class _Writer(pickle.Pickler):
    def __init__(self, numbers: dict[int, int]) -> None:
        self._stream, self._numbers = io.BytesIO(), numbers
        super().__init__(self._stream, pickle.HIGHEST_PROTOCOL)

    def persistent_id(self, value: object) -> int | None:
        return self._numbers.get(id(value))

    def dumps(self, value: object) -> bytes:
        self.dump(value)
        return self._stream.getvalue()


class _CloudWriter(_Writer, cloudpickle.Pickler):
    pass


class _Reader(pickle.Unpickler):
    def __init__(self, message: bytes, shared: Mapping[int, object]) -> None:
        super().__init__(io.BytesIO(message))
        self._shared = shared

    def persistent_load(self, number: int) -> object:
        return self._shared[number]


class _Mirrored:
    """A function of the user's that every rank calls whenever the root does, since it may be collective."""

    def __init__(self, team: Drivers, function: Callable[..., object]) -> None:
        self._team, self._function = team, function
        team.share(self)

    def __call__(self, *args: object) -> object:
        return self._team.everywhere(self._in_step, *args) if self._team.leads else self._function(*args)

    def _in_step(self, *args: object) -> object:
        with self._team.together():
            return self._function(*args)
