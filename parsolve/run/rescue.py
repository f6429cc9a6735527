"""Saving in the middle of a slow iteration, for launchers that kill soon after they have sent a signal.

A step changes its state in place, so the loop keeps a copy from between two steps. When a stopping signal
comes, a thread writes that copy at once. If the process lives to end its step, the usual save follows.
"""

import threading
from collections.abc import Callable
from contextlib import suppress

MOST_BYTES = 2**26
"""A larger state is not copied: it would cost real memory, and take longer to write than a launcher waits."""


class Rescue:
    """The last complete state, as long as it is newer than the checkpoint."""

    def __init__(self) -> None:
        self._write: Callable[[], None] | None = None
        self._writing = threading.Lock()

    def keep(self, write: Callable[[], None] | None) -> None:
        """Hold a copy, as the function that writes it. With None, nothing is written from now on."""
        with self._writing:
            self._write = write

    def write(self) -> None:
        with self._writing, suppress(OSError):  # the usual save will warn of it
            write, self._write = self._write, None
            if write is not None:
                write()
