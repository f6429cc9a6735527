"""Products with the matrix B of likelihoods, B[i, j] = l_i(points[j]), which is never stored.

Each l_i peaks at 1, at the observation's centre, and counts as zero below exp(-`DEPTH`). The observations
come in tiles of close neighbours and the points are sorted, so a tile meets one window of the points. That
makes Bᵀ diag(d) B a band matrix; it is held as band[j, k] = entry (j, j + k).
"""

from typing import NamedTuple

import numpy as np

from parsolve.jit import inline, kernel

DEPTH = 46.0
_TAYLOR = tuple(1 / np.cumprod(np.arange(13.0).clip(1))[::-1])
_LOG2 = np.log(2.0)
_NEAR_ZERO = 1e-8  # a Poisson kernel's derivatives at 0 are limits


class Tiles(NamedTuple):
    """Tile t is the rows `starts[t]` to `starts[t + 1]`; they vanish outside [`lows[t]`, `highs[t]`]."""

    poisson: bool
    centres: np.ndarray
    inverse_scales: np.ndarray
    starts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


@inline
def _exp(x: float) -> float:
    """exp(x) for x ≤ 0, cut off at `DEPTH`. Unlike the C library's, it vectorizes."""
    kept = x if x > -DEPTH else -DEPTH
    twos = np.rint(kept * (1 / _LOG2))
    rest, value = kept - twos * _LOG2, 0.0
    for coefficient in _TAYLOR:
        value = value * rest + coefficient
    power = np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
    return value * power if x > -DEPTH else 0.0


@kernel
def poisson_exponent(centre: float, distance: float) -> float:
    """log l at u = centre + distance, where u = 2√mean and centre = 2√value, without cancellation."""
    if centre == 0:
        return -distance * distance / 4
    r = distance / centre
    if abs(r) < 0.01:
        excess = 0.0
        for k in range(9, 1, -1):
            excess = -excess * r - 1 / k
        excess *= r * r
    else:
        excess = np.log1p(max(r, -1.0)) - r
    return centre * centre / 2 * excess - distance * distance / 4


@kernel
def _block(tiles: Tiles, t: int, origins: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """out[j, i] = l_i(origins[j] + offsets[j]) for tile t. That sum could round, so it is not formed."""
    centres = tiles.centres[tiles.starts[t] : tiles.starts[t + 1]]
    inverse_scales = tiles.inverse_scales[tiles.starts[t] : tiles.starts[t + 1]]
    distances = np.empty(len(centres))
    for j in range(len(origins)):
        row, offset = out[j], offsets[j]
        if j == 0 or origins[j] != origins[j - 1]:
            for i in range(len(centres)):
                distances[i] = origins[j] - centres[i]
        if tiles.poisson:
            for i in range(len(centres)):
                row[i] = _exp(poisson_exponent(centres[i], distances[i] + offset))
        else:
            for i in range(len(centres)):
                r = (distances[i] + offset) * inverse_scales[i]
                row[i] = _exp(-0.5 * r * r)


@kernel
def _window(tiles: Tiles, t: int, points: np.ndarray) -> tuple[int, np.ndarray]:
    """The first point that tile t meets, and the tile's part of Bᵀ from there."""
    first, last = np.searchsorted(points, tiles.lows[t]), np.searchsorted(points, tiles.highs[t], "right")
    block = np.empty((last - first, tiles.starts[t + 1] - tiles.starts[t]))
    _block(tiles, t, points[first:last], np.zeros(last - first), block)
    return first, block


@kernel
def _add_times(block: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(block)):
        row, factor = block[j], x[j]
        for i in range(len(row)):
            out[i] += factor * row[i]


@kernel
def _add_transposed(block: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(block)):
        row, total = block[j], 0.0
        for i in range(len(row)):
            total += row[i] * y[i]
        out[j] += total


@kernel
def _add_gram(block: np.ndarray, factors: np.ndarray, band: np.ndarray) -> None:
    """Scale the columns of `block` in place, and add its product with its transpose to `band`."""
    for j in range(len(block)):
        row = block[j]
        for i in range(len(row)):
            row[i] *= factors[i]
    if len(block):
        square = np.dot(block, block.T)
        for j in range(len(block)):
            target, source = band[j], square[j, j:]
            for k in range(len(source)):
                target[k] += source[k]


@kernel
def times(tiles: Tiles, points: np.ndarray, x: np.ndarray) -> np.ndarray:
    """B x."""
    out = np.zeros(len(tiles.centres))
    for t in range(len(tiles.lows)):
        first, block = _window(tiles, t, points)
        _add_times(block, x[first:], out[tiles.starts[t] :])
    return out


@kernel
def transposed(tiles: Tiles, points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bᵀy."""
    out = np.zeros(len(points))
    for t in range(len(tiles.lows)):
        first, block = _window(tiles, t, points)
        _add_transposed(block, y[tiles.starts[t] :], out[first:])
    return out


@kernel
def gram(tiles: Tiles, points: np.ndarray, roots: np.ndarray, width: int) -> np.ndarray:
    """The band of Bᵀ diag(roots²) B."""
    band = np.zeros((len(points), width))
    for t in range(len(tiles.lows)):
        first, block = _window(tiles, t, points)
        _add_gram(block, roots[tiles.starts[t] :], band[first:])
    return band


@kernel
def on_panels(
    tiles: Tiles, y: np.ndarray, firsts: np.ndarray, lasts: np.ndarray, lefts: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Σ y_i l_i at lefts[p] + nodes[p], where tile t adds to the panels `firsts[t]` to `lasts[t]` only."""
    out = np.zeros(nodes.shape)
    for t in range(len(tiles.lows)):
        block = np.empty((nodes.shape[1], tiles.starts[t + 1] - tiles.starts[t]))
        for p in range(firsts[t], lasts[t]):
            _block(tiles, t, np.full(len(block), lefts[p]), nodes[p], block)
            _add_transposed(block, y[tiles.starts[t] :], out[p])
    return out


@kernel
def newton_terms(
    tiles: Tiles, counts: np.ndarray, atoms: np.ndarray, weights: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """z = Bw; Σ y_i (l_i, l_i', l_i'', l_i / scale_i²) at each atom, for y = counts / z; and a Gram band.

    The Gram matrix is of the columns l(atom 0), l'(atom 0), l(atom 1), …, with row weights counts / z².
    """
    if tiles.poisson:
        atoms = np.maximum(atoms, _NEAR_ZERO)
    fitted, sums = np.zeros(len(counts)), np.zeros((len(atoms), 4))
    band = np.zeros((2 * len(atoms), 2 * width))
    for t in range(len(tiles.lows)):
        start, stop = tiles.starts[t], tiles.starts[t + 1]
        centres, inverse_scales = tiles.centres[start:stop], tiles.inverse_scales[start:stop]
        first, block = _window(tiles, t, atoms)
        _add_times(block, weights[first:], fitted[start:])
        y, roots = np.empty(stop - start), np.empty(stop - start)
        pairs = np.empty((2 * len(block), stop - start))
        for i in range(stop - start):
            y[i] = counts[start + i] / fitted[start + i]
            roots[i] = np.sqrt(counts[start + i]) / fitted[start + i]
        for j in range(len(block)):
            atom = atoms[first + j]
            row, plain, derived = block[j], pairs[2 * j], pairs[2 * j + 1]
            value = slope = curvature = sharpness = 0.0
            for i in range(stop - start):
                precision = inverse_scales[i] * inverse_scales[i]
                if tiles.poisson:
                    ratio = centres[i] / atom
                    rise, bend = (centres[i] - atom) * (ratio + 1) / 2, (ratio * ratio + 1) / 2
                else:
                    rise, bend = (centres[i] - atom) * precision, precision
                plain[i], derived[i] = row[i], row[i] * rise
                term = y[i] * row[i]
                value += term
                slope += term * rise
                curvature += term * (rise * rise - bend)
                sharpness += term * precision
            for k, total in enumerate((value, slope, curvature, sharpness)):
                sums[first + j, k] += total
        _add_gram(pairs, roots, band[2 * first :])
    return fitted, sums, band
