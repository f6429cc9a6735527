"""Compiled kernels on disk, in folders that many jobs on unlike nodes may use at once.

A file's name says all that decides its content, it is written by rename, and it carries a checksum. There is
no index that two writers could garble. So nothing here depends on file locks, which only spare double work.
"""

import hashlib
import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_LONGEST_WAIT = 120.0  # seconds, after which the process that compiles is taken to be stuck
_KEEP_OUTDATED = 30 * 86400  # seconds: until then, another installation may be using an older kernel
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@dataclass(frozen=True)
class Entry:
    """One kernel's machine code for one processor and one set of argument types."""

    source: str
    """The file that defines the kernel."""
    kernel: str
    code: str
    """A digest of the kernel's source and of the compiler's version."""
    variant: str
    """A digest of the argument types, the processor and the compiler's settings."""

    @property
    def name(self) -> str:
        return f"{self.kernel}-{self.code}-{self.variant}.kernel"

    def read(self) -> bytes | None:
        """The content, if it is whole. Folders that cannot be written are searched too."""
        for folder in _folders(self.source):
            with suppress(OSError):
                stored = (folder / self.name).read_bytes()
                if self._checksum(content := stored[_CHECKSUM_BYTES:]) == stored[:_CHECKSUM_BYTES]:
                    return content
            if _is_writable(folder):
                break
        return None

    def write(self, content: bytes) -> None:
        """Store `content` if there is room."""
        if (folder := writable_folder(self.source)) is None:
            return
        draft = folder / f"{self.name}.{secrets.token_hex(4)}.part"
        with suppress(OSError):
            try:
                draft.write_bytes(self._checksum(content) + content)
                draft.replace(folder / self.name)
            finally:
                draft.unlink(missing_ok=True)
            for other in folder.glob(f"{self.kernel}-*.kernel*"):
                if self.code not in other.name and other.stat().st_mtime < time.time() - _KEEP_OUTDATED:
                    other.unlink()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait for a process that is compiling this entry, and have others wait. Without locks, go on."""
        with ExitStack() as stack:
            with suppress(ImportError, OSError):
                self._lock(stack)
            yield

    def _lock(self, stack: ExitStack) -> None:
        import fcntl

        if (folder := writable_folder(self.source)) is None:
            return
        path, deadline = folder / f"{self.name}.lock", time.monotonic() + _LONGEST_WAIT
        file = stack.enter_context(path.open("a"))
        stack.callback(_remove, path)
        while time.monotonic() < deadline:
            with suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            time.sleep(0.02)

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self.name.encode() + content).digest()


def writable_folder(source: str) -> Path | None:
    """Where new kernels of the file `source` are kept."""
    return next(filter(_is_writable, _folders(source)), None)


def _folders(source: str) -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "parsolve")
    if os.path.isfile(source):
        yield Path(source).parent / "__pycache__"
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        yield Path(home, "parsolve")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
