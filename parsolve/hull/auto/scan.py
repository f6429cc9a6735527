"""The pass of the working-set method: for each of many queries, the k points with the least scores."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parsolve.backends import Least
from parsolve.hull.auto.scores import Heaps, Scoring, dense_scores, offer, sparse_scores
from parsolve.hull.auto.screening import MOST_COLUMNS, Screen
from parsolve.hull.parts import ROW, SCORE, Part
from parsolve.hull.problem import Problem

_FEW = 6  # up to this many queries, making a float32 tile costs more than it saves
_MANY = 64  # from this many queries on, it pays to find the columns that a class does not use
_GOLDEN = 0.618034  # its multiples, modulo 1, are spread evenly however many are taken


@dataclass(frozen=True)
class Allowed:
    """Which rows the queries of a pass may get."""

    skipped: np.ndarray
    """For each query, a row that it must not get, or -1."""
    classes: np.ndarray | None = None
    """For each query, the class that it is confined to."""
    among: np.ndarray | None = None
    """The only rows that any query gets."""


@dataclass(frozen=True)
class Scan:
    """What one pass asks. `k` and `ceilings` have an entry per query."""

    widths: np.ndarray
    """Of the columns."""
    scoring: Scoring
    k: np.ndarray
    ceilings: np.ndarray
    """Only scores below these are wanted."""
    allowed: Allowed


def best_rows(
    problem: Problem, scoring: Scoring, k: np.ndarray, ceilings: np.ndarray, allowed: Allowed
) -> tuple[np.ndarray, np.ndarray]:
    """Make a pass. Return each query's least score, and its k rows padded with -1."""
    return ranked(problem, Scan(problem.box.widths, scoring, k, ceilings, allowed), least_scores)


def ranked(
    problem: Problem, scan: Scan, scores: Callable[..., tuple[np.ndarray]], *args: object
) -> tuple[np.ndarray, np.ndarray]:
    """`best_rows`, from the records of `scores(part, scan, *args)`."""
    k, most = scan.k, int(scan.k.max())
    (records,) = problem.shards.reduce(scores, scan, *args, into=(Least(most, 2, len(k)),))
    wanted = np.isfinite(records[..., ROW]) & (np.arange(most) < k[:, None])
    rows = np.where(wanted, records[..., ROW], -1).astype(np.int64)
    return np.minimum(records[:, 0, SCORE], scan.ceilings), rows


def least_scores(part: Part, scan: Scan) -> tuple[np.ndarray]:
    """Records (score, row), k for each query and padded with infinity. Of copies only one is kept."""
    records, (centre, scale, slopes, bends) = np.full((len(scan.k), scan.k.max(), 2), np.inf), scan.scoring
    for chosen, rows, widths in _groups(part, scan):
        heaps = Heaps.empty(scan.k[chosen], scan.ceilings[chosen], scan.allowed.skipped[chosen] - part.start)
        _fill(heaps, part, rows, Scoring(centre, scale, slopes[chosen], bends[chosen]), widths)
        records[chosen, : heaps.scores.shape[1]] = heaps.records(part.start)
    return (records,)


def _groups(part: Part, scan: Scan) -> Iterator[tuple[slice | np.ndarray, np.ndarray | None, np.ndarray]]:
    """The queries that may get the same local rows, those rows or None for all, and the columns' widths.

    A column in which these rows all equal the centre adds nothing to a score, and gets a width of zero.
    """
    allowed = scan.allowed
    if allowed.classes is not None:
        for code in np.intersect1d(allowed.classes, list(part.classes)):
            chosen = np.flatnonzero(allowed.classes == code)
            pays = len(chosen) >= _MANY and isinstance(part.block, np.ndarray)
            used = part.used_columns(code, scan.scoring.centre) if pays else True
            yield chosen, part.classes[code], scan.widths * used
    elif allowed.among is not None:
        yield slice(None), allowed.among[part.own(allowed.among)] - part.start, scan.widths
    else:
        yield slice(None), None, scan.widths


def _fill(heaps: Heaps, part: Part, rows: np.ndarray | None, scoring: Scoring, widths: np.ndarray) -> None:
    count = len(scoring.slopes)
    if not isinstance(part.block, np.ndarray):
        scoring = scoring._replace(slopes=np.asfortranarray(scoring.slopes))
        for tile in _tiles(part, rows, part.tile_rows(count)):
            offer(heaps, tile, sparse_scores(part.block, tile, scoring), part.marks)
    elif count <= _FEW or part.dimension >= MOST_COLUMNS:
        for tile in _tiles(part, rows, 8 * part.tile_rows(count)):
            offer(heaps, tile, dense_scores(part.block, tile, scoring), part.block)
    else:
        screen = Screen(scoring, widths, heaps)
        for tile in _tiles(part, rows, screen.tile_rows):
            screen.offer(part.block, tile)


def _tiles(part: Part, rows: np.ndarray | None, size: int) -> Iterator[np.ndarray]:
    """Runs of `rows`, out of order: on sorted points, every row would displace the one before it."""
    count = part.size if rows is None else len(rows)
    firsts = np.arange(0, count, size)
    for first in firsts[np.argsort(np.arange(len(firsts)) * _GOLDEN % 1)]:
        yield np.arange(first, min(first + size, count)) if rows is None else rows[first : first + size]
