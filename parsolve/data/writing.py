"""Writing files so that a reader sees the old content or the new, never a part."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parsolve.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write; it becomes `path` if the block succeeds, and goes if not."""
    target = Path(path).resolve()
    temporary = _beside(target)
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def require_writable(path: str | os.PathLike[str], name: str) -> None:
    """Find out now, not after hours of solving, that `replacing(path)` cannot work."""
    target = Path(path).resolve()
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{name} {path} is a folder or a device; name a file")
        probe = _beside(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{name} {path} cannot be written: {error.strerror}; choose another path") from None


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the temporary files of processes that were killed while they were replacing `path`."""
    target = Path(path).resolve()
    for leftover in target.parent.glob(f".{glob.escape(target.name[:200])}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError):
            leftover.unlink()


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:200]}.{secrets.token_hex(4)}.part")
