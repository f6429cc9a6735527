"""Telling the user how a solve is going: the callback's record and the line on standard error."""

import sys
from collections.abc import Mapping
from types import SimpleNamespace


class Progress(SimpleNamespace):
    """What a callback gets after each iteration. The solver adds its own figures, such as `x`."""

    iteration: int
    passes: int
    seconds: float


class _Log:
    """Standard error, with a line for each update instead of carriage returns."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)


class ProgressLine:
    """A live line on a terminal; a line every few seconds in a log."""

    def __init__(self, iteration: int) -> None:
        from tqdm import tqdm

        live = sys.stderr.isatty()
        self._bar = tqdm(
            initial=iteration,
            file=sys.stderr if live else _Log(),
            mininterval=0.1 if live else 5.0,
            miniters=1,
            bar_format="iteration {n} [{elapsed}]{postfix}",
        )

    def show(self, figures: Mapping[str, object]) -> None:
        numbers = {name: value for name, value in figures.items() if isinstance(value, int | float | str)}
        self._bar.set_postfix(numbers, refresh=False)
        self._bar.update()

    def close(self) -> None:
        self._bar.close()
