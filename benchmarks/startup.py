"""Seconds from a new process to its end, once the kernels are compiled; and what compiling takes."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import report, timed


def seconds(*words: str | Path, repeats: int = 5, **variables: str) -> float:
    def run() -> None:
        subprocess.run(
            [sys.executable, *words], check=True, stdout=subprocess.DEVNULL, env=os.environ | variables
        )

    return timed(run, repeats)[0]


def main() -> None:
    report("import parsolve, s", seconds("-c", "import parsolve"), at_most=0.3)
    report("parsolve --help, s", seconds("-m", "parsolve", "--help"), at_most=0.3)
    with tempfile.TemporaryDirectory() as folder:
        rows, query, cache = (f"{folder}/{name}" for name in ("rows.npy", "query.npy", "cache"))
        np.save(rows, np.random.default_rng(0).random((200, 10)))
        np.save(query, np.full((1, 10), 0.5))
        for command in (("feasible", rows, "--lower", "1"), ("hull", rows, query)):
            words = "-m", "parsolve", *command
            first = seconds(*words, repeats=1, NUMBA_CACHE_DIR=cache)
            report(f"a small `{command[0]}`, compiling first, s", first)
            report(f"a small `{command[0]}`, s", seconds(*words, NUMBA_CACHE_DIR=cache), at_most=1.5)


if __name__ == "__main__":
    main()
