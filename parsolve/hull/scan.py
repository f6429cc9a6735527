"""The pass of the working-set method: for each of many queries, the k points with the least keys."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parsolve.hull.frame import Frame
from parsolve.hull.heaps import Heaps, offer
from parsolve.hull.keys import Ranking, dense_keys, sparse_keys
from parsolve.hull.parts import Points
from parsolve.hull.sieve import MOST_COLUMNS, Sieve

_FEW = 6  # up to this many queries, making a float32 tile costs more than it saves


@dataclass(frozen=True)
class Scan:
    """What one pass asks. The arrays but `hidden` have an entry per query."""

    frame: Frame
    ranking: Ranking
    k: np.ndarray
    ceilings: np.ndarray
    """Only keys below these are wanted."""
    skipped: np.ndarray
    """A row that the query must not get, or -1."""
    classes: np.ndarray | None = None
    """The class that the query is confined to."""
    hidden: np.ndarray | None = None
    """Rows that no query gets."""


def least_keys(points: Points, scan: Scan) -> tuple[np.ndarray]:
    """Records (key, row), k for each query and padded with infinity. Of equal keys only one is kept."""
    records, (centre, scale, slopes, bends) = np.full((len(scan.k), scan.k.max(), 2), np.inf), scan.ranking
    for chosen, rows in _groups(points, scan):
        heaps = Heaps.empty(scan.k[chosen], scan.ceilings[chosen], scan.skipped[chosen] - points.start)
        _fill(heaps, points, rows, Ranking(centre, scale, slopes[chosen], bends[chosen]), scan.frame)
        records[chosen, : heaps.keys.shape[1]] = heaps.records(points.start)
    return (records,)


def _groups(points: Points, scan: Scan) -> Iterator[tuple[slice | np.ndarray, np.ndarray | None]]:
    """The queries that may get the same local rows, and those rows; None stands for all."""
    if scan.classes is not None:
        for code in np.intersect1d(scan.classes, list(points.classes)):
            yield np.flatnonzero(scan.classes == code), points.classes[code]
    elif scan.hidden is not None:
        hidden = scan.hidden[points.own(scan.hidden)] - points.start
        yield slice(None), np.delete(np.arange(points.size), hidden)
    else:
        yield slice(None), None


def _fill(heaps: Heaps, points: Points, rows: np.ndarray | None, ranking: Ranking, frame: Frame) -> None:
    count = len(ranking.slopes)
    if points.sparse:
        ranking = ranking._replace(slopes=np.asfortranarray(ranking.slopes))
        for tile in _tiles(points, rows, points.tile_rows(count)):
            offer(heaps, tile, sparse_keys(points.block, tile, ranking))
    elif count <= _FEW or points.dimension >= MOST_COLUMNS:
        for tile in _tiles(points, rows, 8 * points.tile_rows(count)):
            offer(heaps, tile, dense_keys(points.block, tile, ranking))
    else:
        sieve = Sieve(ranking, frame.high - frame.low, heaps)
        for tile in _tiles(points, rows, sieve.tile_rows):
            sieve.offer(points.block, tile)


def _tiles(points: Points, rows: np.ndarray | None, size: int) -> Iterator[np.ndarray]:
    """Runs of `rows`, out of order: on sorted points, every row would displace the one before it."""
    count = points.size if rows is None else len(rows)
    firsts = np.arange(0, count, size)
    for first in firsts[np.argsort(np.arange(len(firsts)) * 0.618034 % 1)]:
        yield np.arange(first, min(first + size, count)) if rows is None else rows[first : first + size]
