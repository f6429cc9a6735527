"""Signals that ask a solve to stop after its current iteration."""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
_watching: list[int] | None = None


@contextmanager
def stop_requests() -> Iterator[list[int]]:
    """Yield a list to which stopping signals are added. A second Ctrl-C raises `KeyboardInterrupt`.

    Nested uses share one list, and an ignored signal stays ignored. A handler of the program's own is called
    afterwards, since it may exit before anything is saved, as the one that dask-jobqueue installs does.
    Only the main thread can watch signals; on another the list stays empty.
    """
    global _watching
    if threading.current_thread() is not threading.main_thread():
        yield []
        return
    if _watching is not None:
        yield _watching
        return
    received: list[int] = []
    before = {number: signal.getsignal(number) for number in _STOPPING}

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        if number == signal.SIGINT and os.isatty(2):
            os.write(2, b"\nStopping after this iteration. Press Ctrl-C again to abort.\n")
        received.append(number)

    watched = [number for number in _STOPPING if before[number] is not signal.SIG_IGN]
    for number in watched:
        signal.signal(number, note)
    _watching = received
    try:
        yield received
    finally:
        _watching = None
        for number in watched:  # None: a handler from C, such as an MPI library's, which cannot be put back
            signal.signal(number, signal.SIG_DFL if before[number] is None else before[number])
    for number in received:
        if callable(handler := before[number]) and handler is not signal.default_int_handler:
            handler(number, None)


@contextmanager
def on_stopping_signal(action: Callable[[], None]) -> Iterator[None]:
    """Run `action` on a thread as soon as a stopping signal comes. For use inside `stop_requests`.

    A handler would have to wait until the main thread is back from its kernel or its reduction.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def listen() -> None:
        while numbers := hearing.recv(64):
            if before != -1:  # an event loop's, as in a notebook
                with suppress(OSError):
                    os.write(before, numbers)
            if any(number in _STOPPING for number in numbers):
                action()

    hearing, telling = socket.socketpair()
    with hearing, telling:
        hearing.setblocking(True)  # whatever the program's default timeout is
        telling.setblocking(False)
        listener = threading.Thread(target=listen, name="parsolve-signals", daemon=True)
        before = signal.set_wakeup_fd(telling.fileno(), warn_on_full_buffer=False)
        try:
            listener.start()
            yield
        finally:
            signal.set_wakeup_fd(before)
            telling.shutdown(socket.SHUT_WR)
            if listener.is_alive():
                listener.join()
