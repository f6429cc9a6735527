"""What a path may name: a file, an array or column in it, or the parts of a table in a folder or glob."""

import glob
import os
import re
from pathlib import Path

_WILDCARD = re.compile(r"[*?\[]")


def split_path(path: str) -> tuple[str, str | None]:
    """A path and what follows its colon, unless a file has that whole name."""
    container = path
    while container and not is_present(container):
        container = container.rpartition(":")[0]
    return (container, path[len(container) + 1 :] or None) if container else (path, None)


def is_present(path: str) -> bool:
    """Whether `path` exists, or is a glob that matches something."""
    return os.path.exists(path) or (
        is_glob(path) and next(glob.iglob(path, recursive=True), None) is not None
    )


def is_glob(path: str) -> bool:
    return _WILDCARD.search(path) is not None and not os.path.exists(path)


def parts_of(path: str) -> list[str]:
    """The files of a folder or glob, with part 2 before part 10. A file is its own one part.

    As in Spark and Dask, names that start with `_` or `.` are notes and unfinished work, and no parts.
    """
    if os.path.isfile(path):
        return [path]
    matches = map(Path, glob.glob(path, recursive=True)) if is_glob(path) else Path(path).iterdir()
    parts = (parts_of(str(match)) for match in matches if not match.name.startswith(("_", ".")))
    return sorted({part for some in parts for part in some}, key=_natural_order)


def _natural_order(path: str) -> tuple[list[str | int], str]:
    return [int(word) if i % 2 else word for i, word in enumerate(re.split(r"(\d+)", path))], path
