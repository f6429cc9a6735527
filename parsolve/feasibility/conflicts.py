"""A certificate in the caller's terms: which blocks and rows conflict, and by how much they are missed."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parsolve.run.summary import Names

MOST_LISTED = 8
_NUMBERING = re.compile(r"[\W_]*\d[\d\W_]*$|[(\[].*$")  # the end of names such as core_12 and flow[a,b]


class Conflict(NamedTuple):
    """One block's part in a proof of infeasibility."""

    name: str
    rows: np.ndarray
    """Its rows in the certificate, counted from the block's first, with the heaviest first."""
    multipliers: np.ndarray
    """Of these rows: positive where the upper side is at fault."""
    violations: np.ndarray
    """By how much `x` breaks each of them."""
    missed_by: float
    """The most by which `x` breaks any row of the block."""
    least_easing: float
    """If only this block gives way, its sides must move by at least this much."""


class Share(NamedTuple):
    """A line of a report, or a bar of a plot."""

    label: str
    share: float
    """Of the multipliers' sizes."""
    missed_by: float


def shares_of(conflict: Sequence[Conflict], names: Names, block_count: int) -> list[Share]:
    """The heaviest first. A model is one block, so there rows whose names differ by a number form a group."""
    total = sum(np.abs(block.multipliers).sum() for block in conflict)
    if block_count > 1:
        shares = [
            Share(_counted(block.name, block.rows), np.abs(block.multipliers).sum() / total, block.missed_by)
            for block in conflict
        ]
        return sorted(shares, key=lambda share: -share.share)
    (block,), shares = conflict, []
    labels = [names.row(row) for row in block.rows]
    stems = [_NUMBERING.sub("", label) or "row" for label in labels]
    if len(labels) <= MOST_LISTED or len(set(stems)) == 1:
        stems = labels
    for side, on_side in ("upper", block.multipliers > 0), ("lower", block.multipliers < 0):
        groups: dict[str, list[int]] = {}
        for place in np.flatnonzero(on_side).tolist():
            groups.setdefault(stems[place], []).append(place)
        for stem, places in groups.items():
            what = labels[places[0]] if len(places) == 1 else _counted(stem, block.rows[places])
            weight = np.abs(block.multipliers[places]).sum()
            shares.append(Share(f"{what}, {side} side", weight / total, block.violations[places].max()))
    return sorted(shares, key=lambda share: -share.share)


def _counted(name: str, rows: np.ndarray) -> str:
    return f"{name} ({len(rows)} row{'s' * (len(rows) > 1)})"
