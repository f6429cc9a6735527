"""The loop that every solver runs in."""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from difflib import get_close_matches
from enum import IntFlag, auto
from math import inf
from time import perf_counter
from typing import Any, Generic, Self, TypedDict, TypeVar

import numpy as np

from parsolve.backends import Group, Shards, open_team
from parsolve.data import remove_leftovers, require_writable
from parsolve.errors import InputError, positive, whole_number
from parsolve.run.checkpoint import Checkpoint, Saved, fingerprints
from parsolve.run.collective import Solve, claim_solve
from parsolve.run.progress import Progress, ProgressLine
from parsolve.run.results import Status
from parsolve.run.signals import stop_requests


class Options(TypedDict, total=False):
    """The options that every solve takes, beside its own `tol`. See docs/interface.md."""

    max_iter: int | None
    time_limit: float | None
    callback: Callable[[Progress], object] | None
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float | None
    backend: Any
    workers: int | None


@dataclass(kw_only=True)
class State:
    """All that changes during a solve, and so all that a checkpoint holds.

    A method adds fields: NumPy arrays, numbers, text, None, and lists, tuples or dicts of these. It sets
    `status` and `message` when it is done. The fields' names are part of the checkpoint format.
    """

    status: Status | None = None
    message: str = ""


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """Settings, and a step from one state to the next. Under MPI, every rank or the root runs it."""

    state_type: type[S]
    max_iter = 1000
    """The iteration limit if the user gives none."""

    @abstractmethod
    def start(self) -> S:
        """The state before the first iteration. It may be done already."""

    @abstractmethod
    def step(self, state: S) -> S:
        """One iteration. It may change `state` and return it."""

    def figures(self, state: S) -> dict[str, Any]:
        """What the callback gets; the plain numbers among them are also shown as progress."""
        return {}

    def save(self, state: S) -> dict[str, Any]:
        """The content of a checkpoint. A method that keeps values on the shards collects them here."""
        return vars(state)

    def restore(self, saved: dict[str, Any]) -> S:
        """The inverse of `save`, perhaps on another layout."""
        return self.state_type(**saved)


class _Alarm(IntFlag):
    SIGNAL = auto()
    TIME = auto()
    CALLBACK = auto()
    SAVE = auto()


_STOPS = {
    _Alarm.SIGNAL: (Status.INTERRUPTED, "Stopped by a signal.", "Give a checkpoint to be able to resume."),
    _Alarm.CALLBACK: (Status.INTERRUPTED, "Stopped by the callback.", ""),
    _Alarm.TIME: (Status.LIMIT, "Reached the time limit.", "Raise time_limit, or give a checkpoint."),
}


class _Abandoned(Exception):
    """Carries the alarms from a `stop_point` to the loop."""


@dataclass(frozen=True)
class _Ending(Generic[S]):
    """What a rank needs to go on after a loop that the root ran for it."""

    state: S
    iterations: int
    passes: int
    earlier: Saved
    resumable: bool


class Run:
    """One solve, as a context manager: it opens the team, and on leaving frees what was sharded."""

    def __init__(
        self,
        *,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], object] | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float | None = None,
        backend: Any = "local",
        workers: int | None = None,
        **unknown: object,
    ) -> None:
        for name in unknown:
            close = get_close_matches(name, ("tol", *Options.__annotations__), 1, 0.5)
            raise InputError(f"there is no option {name}" + "".join(f"; did you mean {c}?" for c in close))
        self._began = perf_counter()
        self.iterations = 0
        self._earlier = Saved({}, 0, 0, 0.0)
        self._callback, self._progress, self._path = callback, progress, checkpoint
        self._stopped_by_callback = self._resumable = self._looping = False
        self._shards: list[Shards] = []
        self._next_save, self._solve = inf, claim_solve()
        with ExitStack() as stack:
            self._signals = stack.enter_context(stop_requests())
            self.team = stack.enter_context(open_team(backend, workers))
            stack.enter_context(self.team.thread_cap())
            with self.team.together():
                self._max_iter = None if max_iter is None else whole_number(max_iter, "max_iter")
                self._deadline = self._began + _seconds(time_limit, "time_limit", inf)
                self._interval = _seconds(checkpoint_every, "checkpoint_every", 60.0)
                if callback is not None and not callable(callback):
                    raise InputError(f"callback must be a function, not {callback!r}")
                if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
                    raise InputError(f"checkpoint must be a path, not {checkpoint!r}")
                if checkpoint is not None and self.team.is_root:
                    require_writable(checkpoint, "the checkpoint")
                    remove_leftovers(checkpoint)
            self._first_pass = self.team.passes
            self.team.share(self)
            if self._solve is not None:
                self._solve.join(self.team)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def shard(self, build: Callable[..., Any], *args: Any, keep_dtype: bool = False, work: int = 1) -> Shards:
        """`Team.shard`, for this solve only. A checkpoint is tied to the rows' content."""
        return self.shard_groups([Group(build, *args, keep_dtype=keep_dtype)], work)

    def shard_groups(self, groups: Sequence[Group], work: int = 1) -> Shards:
        """`Team.shard_groups`, for this solve only. A checkpoint is tied to the rows' content."""
        return self.use(self._stack.enter_context(self.team.shard_groups(groups, work)))

    def use(self, shards: Shards) -> Shards:
        """Tie the checkpoint to shards that outlive this solve."""
        self._shards.append(shards)
        return shards

    @property
    def passes(self) -> int:
        return self._earlier.passes + self.team.passes - self._first_pass

    @property
    def seconds(self) -> float:
        return self._earlier.seconds + perf_counter() - self._began

    def iterate(
        self,
        method: Method[S],
        settings: Mapping[str, Any],
        probe: Callable[[], Sequence[float]] = tuple,
    ) -> S:
        """Step until the state has a status, or a limit or signal gives it one. Call it once per run.

        `settings` names everything but the rows that decides the iterates, under "solver" the kind of solve.
        `probe` gives a few values of the user's functions that do not depend on the layout beyond
        rounding. Both tie a checkpoint to its problem.
        """
        team, limit = self.team, method.max_iter if self._max_iter is None else self._max_iter
        problem = fingerprints(settings) if self._path is not None or team.name == "mpi" else {}
        if team.leads:
            calls_back = team.everywhere(self._agree_on_arguments, list(settings))
        else:
            calls_back = self._agree(problem | {"max_iter": str(limit)})
        loop = Solve()
        loop.join(team)

        def lead() -> _Ending[S]:
            team.begin_lead()
            state = self._loop(method, limit, problem, probe, calls_back)
            return _Ending(state, self.iterations, self.passes, self._earlier, self._resumable)

        # In a `collective` function, the lead goes on after the loop.
        ending = lead() if loop.team is None else loop.run(lead)
        self.iterations, self._earlier, self._resumable = ending.iterations, ending.earlier, ending.resumable
        self._first_pass += self.passes - ending.passes
        return ending.state

    def _loop(
        self,
        method: Method[S],
        limit: int,
        problem: dict[str, str],
        probe: Callable[[], Sequence[float]],
        calls_back: bool,
    ) -> S:
        team, checkpoint = self.team, None
        if self._path is not None:
            problem |= fingerprints({"data": [shards.digest() for shards in self._shards]})
            checkpoint = Checkpoint(self._path, problem, probe())
        state = self._resume(method, checkpoint)

        self._next_save = perf_counter() + self._interval if checkpoint and team.is_root else inf
        team.everywhere(self._listen)
        line = ProgressLine(self.iterations) if self._progress and team.is_root else None
        self._looping = True
        try:
            alarms = team.alarms(fresh=True)
            while state.status is None and self.iterations < limit and not alarms & ~_Alarm.SAVE:
                if checkpoint and alarms & _Alarm.SAVE:
                    self._save(method, state, checkpoint)
                state = method.step(state)
                self.iterations += 1
                if line:
                    line.show(method.figures(state))
                if calls_back:
                    team.everywhere(self._call_back, self._record(method, state))
                alarms = team.alarms()
        except _Abandoned as stop:
            (alarms,) = stop.args
        finally:
            self._looping = False
            if line:
                line.close()

        saved = checkpoint is not None and self._save(method, state, checkpoint)
        if state.status is None:
            self._stop(state, alarms, limit, saved)
        return state

    def stop_point(self) -> None:
        """Abandon the current step if a signal or the time limit asks for a stop. Collective.

        For steps of very many passes. The state is saved as it stands, so it must be fit to step from.
        """
        if self._looping and (alarms := self.team.alarms()) & ~_Alarm.SAVE:
            raise _Abandoned(alarms)

    def outcome(self, state: State) -> dict[str, Any]:
        """The fields of `Result`."""
        return {
            "status": state.status,
            "message": state.message,
            "iterations": self.iterations,
            "passes": self.passes,
            "seconds": self.seconds,
            "resumable": self._resumable,
        }

    def _agree(self, mine: dict[str, str]) -> bool:
        """Refuse ranks that were given different problems. Return whether any has a callback."""
        mine = mine | {"checkpoint": str(self._path is None)}
        ranks = self.team.everyone((mine, self._callback is not None))
        if differing := sorted({name for theirs, _ in ranks for name, _ in theirs.items() ^ mine.items()}):
            raise InputError(f"every rank must give the same {', '.join(differing)}; seed any random numbers")
        return any(has_callback for _, has_callback in ranks)

    def _agree_on_arguments(self, names: Sequence[str]) -> bool:
        """`_agree` for ranks that serve. They have made no settings, so arguments of those names stand in."""
        mine = self._solve.checksums(names) if self._solve else {}
        return self._agree(mine | {"max_iter": str(self._max_iter)})

    def _listen(self) -> None:
        self.team.alarm = self._alarm
        self._stack.callback(setattr, self.team, "alarm", int)

    def _resume(self, method: Method[S], checkpoint: Checkpoint | None) -> S:
        saved = self.team.once(checkpoint.load) if checkpoint else None
        if saved is None:
            return method.start()
        state = method.restore(saved.state)
        state.status = None if state.status is None else Status(state.status)
        self._earlier = Saved({}, saved.iterations, saved.passes, saved.seconds)
        self.iterations, self._first_pass = saved.iterations, self.team.passes
        return state

    def _alarm(self) -> int:
        now = perf_counter()
        return (
            bool(self._signals) * _Alarm.SIGNAL.value
            | (now >= self._deadline) * _Alarm.TIME.value
            | self._stopped_by_callback * _Alarm.CALLBACK.value
            | (now >= self._next_save) * _Alarm.SAVE.value
        )

    def _record(self, method: Method[S], state: S) -> Progress:
        figures = {
            name: value.copy() if isinstance(value, np.ndarray) else value
            for name, value in method.figures(state).items()
        }
        return Progress(iteration=self.iterations, passes=self.passes, seconds=self.seconds, **figures)

    def _call_back(self, record: Progress) -> None:
        with self.team.together():  # its exchange also carries the callback's wish to stop
            if self._callback is not None:
                answer = self._callback(record)
                self._stopped_by_callback = answer is True or answer is np.True_

    def _save(self, method: Method[S], state: S, checkpoint: Checkpoint) -> bool:
        saved = Saved(method.save(state), self.iterations, self.passes, self.seconds)

        def write() -> bool:
            try:
                checkpoint.save(saved)
            except OSError as error:  # hours of solving are worth more than this one save
                warnings.warn(
                    f"could not write the checkpoint {checkpoint.path} ({error.strerror or error}); "
                    "the last good one is kept",
                    RuntimeWarning,
                    stacklevel=1,
                )
                return False
            finally:
                self._next_save = perf_counter() + self._interval
            return True

        return self.team.once(write)

    def _stop(self, state: State, alarms: int, limit: int, saved: bool) -> None:
        alarm = next((alarm for alarm in _STOPS if alarms & alarm), None)
        if alarm is None:
            state.status = Status.LIMIT
            state.message = f"Reached the limit of {limit} iterations. Raise max_iter, or loosen tol."
            return
        state.status, what, advice = _STOPS[alarm]
        self._resumable = saved and alarm != _Alarm.CALLBACK
        if self._path is not None:
            advice = f"Run it again to resume from {self._path}." if saved else "The last save failed."
        state.message = f"{what} {advice}".strip()


def _seconds(value: float | None, name: str, default: float) -> float:
    return default if value is None else positive(value, name, or_zero=True, or_inf=True)
