"""When a loop must stop or save: the user's limits, signals and callback, as alarms that all ranks hear."""

import signal
from collections.abc import Callable
from enum import IntFlag, auto
from math import inf
from time import perf_counter

import numpy as np

from parsolve.errors import InputError, positive, whole_number
from parsolve.run.job_folder import JobFolder
from parsolve.run.progress import Progress
from parsolve.run.results import Status

_SAVE_EVERY = 60.0  # seconds: little work to lose, and long beside the time that a save takes
_WORK_PER_COPY = 50  # so that copying the state for a rescue takes at most 2% of the time
_LOOK_EVERY = 0.5  # seconds between looks into the job's folder, which may be on a busy file system


class Alarm(IntFlag):
    SIGNAL = auto()
    TIME = auto()
    CALLBACK = auto()
    SAVE = auto()
    COPY = auto()
    STOP = SIGNAL | TIME | CALLBACK


STOPS = {
    Alarm.SIGNAL: (Status.INTERRUPTED, "Stopped by a signal.", "Give a checkpoint to be able to resume."),
    Alarm.CALLBACK: (Status.INTERRUPTED, "Stopped by the callback.", ""),
    Alarm.TIME: (Status.LIMIT, "Reached the time limit.", "Raise time_limit, or give a checkpoint."),
}
"""For each alarm that stops a solve, the weightiest first: the status, the reason and the advice."""


class Watch:
    """This process's view of one solve's limits. It checks them, and its clock starts at `began`."""

    def __init__(
        self,
        began: float,
        signals: list[int],
        job: JobFolder | None,
        max_iter: int | None,
        time_limit: float | None,
        save_every: float | None,
        callback: Callable[[Progress], object] | None,
    ) -> None:
        self.began, self._signals, self.callback = began, signals, callback
        self.max_iter = None if max_iter is None else whole_number(max_iter, "max_iter")
        self.deadline = began + _seconds(time_limit, "time_limit", inf)
        self._save_every = _seconds(save_every, "checkpoint_every", _SAVE_EVERY)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        self._next_save = self._next_copy = inf
        self._stopped_by_callback = False
        self._job, self._next_look, self.warned = job, began, False

    def alarm(self) -> int:
        now = perf_counter()
        if self._job is not None and not self.warned and now >= self._next_look:
            self.warned, self._next_look = self._job.stop_is_asked(), now + _LOOK_EVERY
        raised = 0
        if self.warned or self._signals:
            raised |= Alarm.SIGNAL
        if now >= self.deadline:
            raised |= Alarm.TIME
        if self._stopped_by_callback:
            raised |= Alarm.CALLBACK
        if now >= self._next_save:
            raised |= Alarm.SAVE
        if now >= self._next_copy:
            raised |= Alarm.COPY
        return int(raised)

    def deliver_warning(self) -> None:
        """Count the job's warning as the signal that it stands for, which the program may handle too."""
        if signal.SIGUSR1 not in self._signals:
            self._signals.append(signal.SIGUSR1)

    def schedule_save(self) -> None:
        self._next_save = perf_counter() + self._save_every

    def schedule_copy(self, last_took: float) -> None:
        self._next_copy = perf_counter() + _WORK_PER_COPY * last_took

    def call_back(self, record: Progress) -> None:
        if self.callback is not None:
            answer = self.callback(record)
            self._stopped_by_callback = answer is True or answer is np.True_


def _seconds(value: float | None, name: str, default: float) -> float:
    return default if value is None else positive(value, name, or_zero=True, or_inf=True)
