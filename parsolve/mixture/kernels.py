"""Products with the matrix B of likelihoods, B[i, j] = l_i(points[j]), which is never stored.

Each l_i peaks at 1, at the observation's centre, and counts as zero below exp(-`DEPTH`). The observations
come in tiles of close neighbours and the points are sorted, so a tile meets one window of the points. That
makes Bᵀ diag(d) B a band matrix; it is held as band[j, k] = entry (j, j + k).

At a distance d from the centre c, with the scale s and E(r) = log|1 + r| - r, the product s² log l is

    normal     -d² / 2
    poisson    E(d / c) c² / 2 - d² / 4
    binomial   2 (S² E(h + sin(d/2) C / S) + C² E(h - sin(d/2) S / C) + h)

where S = sin(c/2), C = cos(c/2) and h = cos(d/2) - 1. No term is positive, so none cancels another, however
many events there are. The elementary functions are written out, since the C library's do not vectorize.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from parsolve.jit import inline, kernel

NORMAL, POISSON, BINOMIAL = range(3)
DEPTH = 46.0
# Taylor series, highest power first, and long enough to be exact to rounding where they are used.
_EXP = tuple(1 / factorial(k) for k in range(12, -1, -1))
_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(11, -1, -1))
_COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(11, -1, -1))
_ARTANH = tuple(1 / (2 * k + 1) for k in range(10, 0, -1))
_LOG2 = np.log(2.0)
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


class Tiles(NamedTuple):
    """Tile t is the rows `starts[t]` to `starts[t + 1]`; they vanish outside [`lows[t]`, `highs[t]`]."""

    family: int
    centres: np.ndarray
    inverse_scales: np.ndarray
    starts: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    sines: np.ndarray
    cosines: np.ndarray
    """The `half_angles` of the centres; both are empty unless the family is binomial."""


@kernel
def half_angles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sin(u/2) and cos(u/2), which are exactly 0 at u = 0 and at u = π."""
    sines, cosines = np.empty(len(points)), np.empty(len(points))
    for i in range(len(points)):
        sines[i], cosines[i] = np.sin(points[i] / 2), np.sin((np.pi - points[i]) / 2)
    return sines, cosines


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = 0.0
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


@inline
def _exp(x: float) -> float:
    """exp(x) for x ≤ 0, cut off at `DEPTH`."""
    kept = x if x > -DEPTH else -DEPTH
    twos = np.rint(kept * (1 / _LOG2))
    value = _polynomial(_EXP, kept - twos * _LOG2)
    power = np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)
    return value * power if x > -DEPTH else 0.0


@inline
def _excess(r: float) -> float:
    """log|1 + r| - r, from |1 + r| = 2^twos·m and log m = 2 artanh z, where z = (m - 1) / (m + 1)."""
    bits = np.float64(abs(1 + r)).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    m = np.int64(bits - (twos << 52)).view(np.float64)
    is_small = abs(r) < 0.25  # then m is 1 + r, but for the rounding of that sum
    z = (r if is_small else m - 1) / (m + 1)
    leading = -r * z if is_small else np.int32(twos) * _LOG2 + 2 * z - r
    return leading + 2 * z * z * z * _polynomial(_ARTANH, z * z) if r != -1 else -np.inf


@inline
def _half_turn(d: float) -> tuple[float, float]:
    """sin(d/2) and cos(d/2) - 1, for |d| ≤ 8, which is the widest binomial panel."""
    x = d / 4
    sine = x * _polynomial(_SINE, x * x)
    return 2 * sine * _polynomial(_COSINE, x * x), -2 * sine * sine


@inline
def _poisson(centre: float, d: float) -> float:
    """s² log l."""
    return (centre * centre / 2 * _excess(d / centre) if centre > 0 else 0.0) - d * d / 4


@inline
def _binomial(sine: float, cosine: float, d: float) -> float:
    """s² log l, given the `half_angles` of the centre."""
    turn, h = _half_turn(d)
    successes = sine * sine * _excess(h + turn * cosine / sine)
    failures = cosine * cosine * _excess(h - turn * sine / cosine)
    return 2 * ((successes if sine > 0 else 0.0) + (failures if cosine > 0 else 0.0) + h)


@kernel
def exponents(family: int, centres: np.ndarray, inverse_scales: np.ndarray, points: np.ndarray) -> np.ndarray:
    """log B with no cut-off, for the Poisson or the binomial family."""
    out = np.empty((len(centres), len(points)))
    sines, cosines = half_angles(centres)
    for i in range(len(centres)):
        for j in range(len(points)):
            d = points[j] - centres[i]
            exponent = _poisson(centres[i], d) if family == POISSON else _binomial(sines[i], cosines[i], d)
            out[i, j] = inverse_scales[i] ** 2 * exponent
    return out


@kernel
def _block(tiles: Tiles, t: int, origins: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """out[j, i] = l_i(origins[j] + offsets[j]) for tile t. That sum could round, so it is not formed."""
    start, stop = tiles.starts[t], tiles.starts[t + 1]
    centres, inverse_scales = tiles.centres[start:stop], tiles.inverse_scales[start:stop]
    sines, cosines = tiles.sines[start:stop], tiles.cosines[start:stop]
    distances = np.empty(len(centres))
    for j in range(len(origins)):
        row, offset = out[j], offsets[j]
        if j == 0 or origins[j] != origins[j - 1]:
            for i in range(len(centres)):
                distances[i] = origins[j] - centres[i]
        if tiles.family == POISSON:
            for i in range(len(centres)):
                row[i] = _exp(inverse_scales[i] ** 2 * _poisson(centres[i], distances[i] + offset))
        elif tiles.family == BINOMIAL:
            for i in range(len(centres)):
                row[i] = _exp(inverse_scales[i] ** 2 * _binomial(sines[i], cosines[i], distances[i] + offset))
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
def _log_derivatives(tiles: Tiles, t: int, atom: float, rises: np.ndarray, bends: np.ndarray) -> None:
    """s² (log l)′ and -s² (log l)″ at `atom`, for the rows of tile t."""
    start, stop = tiles.starts[t], tiles.starts[t + 1]
    centres, sines, cosines = tiles.centres[start:stop], tiles.sines[start:stop], tiles.cosines[start:stop]
    if tiles.family == POISSON:
        for i in range(len(centres)):
            ratio = centres[i] / atom
            rises[i], bends[i] = (centres[i] - atom) * (ratio + 1) / 2, (ratio * ratio + 1) / 2
    elif tiles.family == BINOMIAL:
        sine, cosine = np.sin(atom / 2), np.sin((np.pi - atom) / 2)
        for i in range(len(centres)):
            ratio, other = sines[i] / sine, cosines[i] / cosine
            turn, _ = _half_turn(centres[i] - atom)
            rises[i], bends[i] = turn * (ratio + other), (ratio * ratio + other * other) / 2
    else:
        for i in range(len(centres)):
            rises[i], bends[i] = centres[i] - atom, 1.0


@kernel
def newton_terms(
    tiles: Tiles, counts: np.ndarray, atoms: np.ndarray, weights: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """z = Bw; Σ y_i (l_i, l_i', l_i'', l_i / scale_i²) at each atom, for y = counts / z; and a Gram band.

    The Gram matrix is of the columns l(atom 0), l'(atom 0), l(atom 1), …, with row weights counts / z².
    No atom may be at an end of the range, where the derivatives of log l are infinite.
    """
    fitted, sums = np.zeros(len(counts)), np.zeros((len(atoms), 4))
    band = np.zeros((2 * len(atoms), 2 * width))
    for t in range(len(tiles.lows)):
        start, stop = tiles.starts[t], tiles.starts[t + 1]
        inverse_scales = tiles.inverse_scales[start:stop]
        first, block = _window(tiles, t, atoms)
        _add_times(block, weights[first:], fitted[start:])
        y, roots = np.empty(stop - start), np.empty(stop - start)
        rises, bends = np.empty(stop - start), np.empty(stop - start)
        pairs = np.empty((2 * len(block), stop - start))
        for i in range(stop - start):
            y[i] = counts[start + i] / fitted[start + i]
            roots[i] = np.sqrt(counts[start + i]) / fitted[start + i]
        for j in range(len(block)):
            _log_derivatives(tiles, t, atoms[first + j], rises, bends)
            row, plain, derived = block[j], pairs[2 * j], pairs[2 * j + 1]
            value = slope = curvature = sharpness = 0.0
            for i in range(stop - start):
                precision = inverse_scales[i] * inverse_scales[i]
                rise, bend = rises[i] * precision, bends[i] * precision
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
