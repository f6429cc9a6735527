"""The loop that every solver runs in: resume, step, report, save and stop."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from time import perf_counter
from typing import Generic

import numpy as np

from parsolve.backends import Spread, Team
from parsolve.run.checkpoint import Checkpoint, Saved
from parsolve.run.method import Method, S, State
from parsolve.run.progress import Progress, ProgressLine
from parsolve.run.rescue import MOST_BYTES, Rescue
from parsolve.run.results import Status
from parsolve.run.signals import on_stopping_signal
from parsolve.run.watch import STOPS, Alarm, Watch


class _Abandoned(Exception):
    """Carries the alarms from a `stop_point` to the loop."""


@dataclass(frozen=True)
class Ending(Generic[S]):
    """What a rank needs to go on after a loop that the root ran for it."""

    state: S
    iterations: int
    passes: int
    earlier_seconds: float
    resumable: bool


class Loop:
    """One solve's loop. Its counts include those of the runs that it resumed."""

    def __init__(self, team: Team, watch: Watch, progress: bool) -> None:
        self._team, self._watch, self._progress = team, watch, progress
        self.iterations, self._first_pass, self._earlier_seconds = 0, team.passes, 0.0
        self.resumable = self._looping = False
        team.wants_stop = self._wants_stop
        self._rescue = Rescue()
        team.share(self)

    @property
    def passes(self) -> int:
        return self._team.passes - self._first_pass

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + perf_counter() - self._watch.began

    def run(
        self, method: Method[S], limit: int, checkpoint: Checkpoint | None, calls_back: bool
    ) -> Ending[S]:
        """Step until the state has a status. `calls_back` says whether any rank has a callback."""
        team, state = self._team, self._resume(method, checkpoint)
        writes = checkpoint is not None and team.is_root
        if writes:
            self._watch.schedule_save()
            self._watch.schedule_copy(0)
        team.everywhere(self._listen)
        with on_stopping_signal(self._rescue.write) if writes else nullcontext():
            state, alarms = self._iterate(method, state, limit, checkpoint, calls_back)
        saved = checkpoint is not None and self._save(method, state, checkpoint)
        if state.status is None:
            self._stop(state, alarms, limit, checkpoint, saved)
        return Ending(state, self.iterations, self.passes, self._earlier_seconds, self.resumable)

    def adopt(self, ending: Ending[S]) -> S:
        """Take over the counts of the loop, on whichever rank it ran."""
        self._count_from(ending.iterations, ending.passes, ending.earlier_seconds)
        self.resumable = ending.resumable
        return ending.state

    def stop_point(self) -> None:
        if self._looping and (alarms := self._team.alarms()) & Alarm.STOP:
            raise _Abandoned(alarms)

    def close(self) -> None:
        """Stop listening, since the team may serve other solves."""
        if self._team.alarm == self._watch.alarm:
            self._team.alarm = None
        if self._team.wants_stop == self._wants_stop:
            self._team.wants_stop = None

    def _wants_stop(self) -> bool:
        return bool(self._watch.alarm() & Alarm.STOP)

    def _iterate(
        self, method: Method[S], state: S, limit: int, checkpoint: Checkpoint | None, calls_back: bool
    ) -> tuple[S, int]:
        """The last state, and the alarms that were raised at the end."""
        team = self._team
        line = ProgressLine(self.iterations) if self._progress and team.is_root else None
        self._looping = True
        try:
            alarms = team.alarms(fresh=True)
            while state.status is None and self.iterations < limit and not alarms & Alarm.STOP:
                if checkpoint and alarms & Alarm.SAVE:
                    self._save(method, state, checkpoint)
                state = method.step(state)
                self.iterations += 1
                if line:
                    line.show(method.figures(state))
                alarms = team.alarms()
                if checkpoint and alarms & Alarm.COPY and state.status is None:
                    self._copy(method, state, checkpoint)
                if calls_back:
                    team.everywhere(self._call_back, self._record(method, state))
                    alarms = team.alarms()
        except _Abandoned as stop:
            (alarms,) = stop.args
        finally:
            self._looping = False
            if line:
                line.close()
        return state, alarms

    def _listen(self) -> None:
        self._team.alarm = self._watch.alarm

    def _count_from(self, iterations: int, passes: int, seconds: float) -> None:
        self.iterations, self._earlier_seconds = iterations, seconds
        self._first_pass = self._team.passes - passes

    def _resume(self, method: Method[S], checkpoint: Checkpoint | None) -> S:
        saved = checkpoint.load(self._team, method.space) if checkpoint else None
        if saved is None:
            return method.start()
        state = method.restore(saved.state)
        state.status = None if state.status is None else Status(state.status)
        self._count_from(saved.iterations, saved.passes, saved.seconds)
        return state

    def _record(self, method: Method[S], state: S) -> Progress:
        figures = dict(method.figures(state))
        for name, value in figures.items():
            if isinstance(value, Spread) and method.space is not None:
                figures[name] = method.space.whole(value.owned.copy())
            elif isinstance(value, np.ndarray):
                figures[name] = value.copy()
        return Progress(iteration=self.iterations, passes=self.passes, seconds=self.seconds, **figures)

    def _call_back(self, record: Progress) -> None:
        with self._team.together():  # its exchange also carries the callback's wish to stop
            self._watch.call_back(record)

    def _saved(self, method: Method[S], state: S) -> Saved:
        return Saved(method.save(state), self.iterations, self.passes, self.seconds)

    def _copy(self, method: Method[S], state: S, checkpoint: Checkpoint) -> None:
        began = perf_counter()
        write = checkpoint.copy(self._saved(method, state), self._team, method.space, MOST_BYTES)
        if write is not None:
            self._rescue.keep(write)
        if self._team.is_root:
            self._watch.schedule_copy(perf_counter() - began)

    def _save(self, method: Method[S], state: S, checkpoint: Checkpoint) -> bool:
        saved = self._saved(method, state)
        self._rescue.keep(None)
        try:
            checkpoint.save(saved, self._team, method.space)
            is_saved = True
        except OSError as error:  # hours of solving are worth more than this one save
            is_saved = False
            warnings.warn(
                f"could not write the checkpoint {checkpoint.path} ({error.strerror or error}); "
                "the last good one is kept",
                RuntimeWarning,
                stacklevel=1,
            )
        if self._team.is_root:
            self._watch.schedule_save()
        return self._team.once(lambda: is_saved)

    def _stop(
        self, state: State, alarms: int, limit: int, checkpoint: Checkpoint | None, saved: bool
    ) -> None:
        alarm = next((alarm for alarm in STOPS if alarms & alarm), None)
        if alarm is None:
            state.status = Status.LIMIT
            state.message = f"Reached the limit of {limit} iterations. Raise max_iter, or loosen tol."
            return
        state.status, what, advice = STOPS[alarm]
        self.resumable = saved and alarm != Alarm.CALLBACK
        if checkpoint:
            advice = f"Run it again to resume from {checkpoint.path}." if saved else "The last save failed."
        state.message = f"{what} {advice}".strip()
