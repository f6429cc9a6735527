"""One solve at a time for each checkpoint, by a lock that the system drops when its owner dies."""

import errno
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parsolve.errors import InputError

_PATIENCE = 1.0  # seconds, for an owner that has just ended its solve, or is dying
_mine: set[Path] = set()
"""The locks of this process. A POSIX lock does not keep out its own process, but no fork inherits it."""
_mine_changes = threading.Lock()


@contextmanager
def owning(checkpoint: str | os.PathLike[str]) -> Iterator[None]:
    """Refuse `checkpoint` if another solve has it. On a file system without locks, nobody is refused."""
    target = Path(checkpoint).resolve()
    lock = target.with_name(f".{target.name[:200]}.lock")
    with _mine_changes:
        if lock in _mine:
            raise _refusal(checkpoint, "in this process")
        _mine.add(lock)
    descriptor = None
    try:
        with suppress(OSError):
            descriptor = _acquire(lock, checkpoint)
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                lock.unlink()
            with suppress(OSError):
                os.close(descriptor)
        _mine.remove(lock)


def _acquire(lock: Path, checkpoint: object) -> int:
    """The open, locked file, which names its owner."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if _locks(descriptor, lock):
                with suppress(OSError):  # a full disk
                    os.ftruncate(descriptor, 0)
                    os.write(descriptor, f"in process {os.getpid()} on {socket.gethostname()}".encode())
                return descriptor
            if time.monotonic() > deadline:
                raise _refusal(checkpoint, os.read(descriptor, 200).decode(errors="replace") or "elsewhere")
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
        time.sleep(0.05)


def _locks(descriptor: int, lock: Path) -> bool:
    """Try to lock the open file. That counts only if the last owner has not removed it meanwhile."""
    try:
        os.lockf(descriptor, os.F_TLOCK, 0)
        return os.path.samestat(os.fstat(descriptor), lock.stat())
    except (AttributeError, OSError) as error:
        busy = (errno.EACCES, errno.EAGAIN, errno.ENOENT, errno.ESTALE)
        return getattr(error, "errno", None) not in busy  # any other error: there are no locks here


def _refusal(checkpoint: object, where: str) -> InputError:
    return InputError(
        f"the checkpoint {checkpoint} is in use by another solve, {where}. Give each solve, and each task "
        "of a job array, a checkpoint of its own"
    )
