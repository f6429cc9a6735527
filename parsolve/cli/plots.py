"""What the commands' plots share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import islice
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 40  # more would overlap
_LONGEST_LABEL = 24  # characters; longer ones would leave no room for the plot


def label_places(axes: Axes, places: Iterable[int], name: Callable[[int], str]) -> None:
    """Name these places on the horizontal axis, if there is room for all."""
    if len(ticks := list(islice(places, _MOST_LABELS + 1))) <= _MOST_LABELS:
        texts = (name(tick) for tick in ticks)
        labels = [text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…" for text in texts]
        axes.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
