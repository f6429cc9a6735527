"""How a job script and its solve talk past the launcher: by files in a folder that the script names.

A signal is no safe way to give the time warning: some launchers die of it, and leave their ranks running.
Scripts that users have kept rely on the names here.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self


@dataclass(frozen=True)
class JobFolder:
    VARIABLE = "PARSOLVE_JOB_FOLDER"

    path: Path

    @classmethod
    def of_this_job(cls) -> Self | None:
        path = os.environ.get(cls.VARIABLE)
        return cls(Path(path)) if path else None

    def ask_to_stop(self) -> None:
        self._leave("stop")

    def stop_is_asked(self) -> bool:
        return os.path.exists(self.path / "stop")

    def report_saved(self) -> None:
        """Say that a solve has stopped with a checkpoint, so that the job is worth requeueing."""
        self._leave("saved")

    def _leave(self, name: str) -> None:
        with suppress(OSError):  # the job is over
            (self.path / name).touch()
