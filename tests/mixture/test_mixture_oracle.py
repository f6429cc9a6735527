import numpy as np
import pytest
from mixture_cases import densities

from parsolve.evidence.mixture import _highest, _normal
from parsolve.mixture import kernels
from parsolve.mixture.families import FAMILIES
from parsolve.mixture.panels import Panels
from parsolve.mixture.parts import Part


def peaks_of(centres, scales, y):
    part = Part(0, FAMILIES["normal"], centres, scales, y)
    panels = Panels(*part.spans())
    return panels.peaks(part.on_panels(panels, part.counts))


def heights_at(points, centres, scales, y):
    return np.exp(-0.5 * ((points[:, None] - centres) / scales) ** 2) @ y


@pytest.mark.parametrize("seed", range(8))
def test_the_oracle_and_the_check_find_what_a_dense_scan_finds(seed):
    rng = np.random.default_rng(seed)
    centres, scales, y = rng.uniform(-9, 9, 25), 10 ** rng.uniform(-seed / 2, 1, 25), rng.uniform(0.5, 2, 25)
    scan = np.unique(centres + np.linspace(-1, 1, 801)[:, None] * scales)
    scanned, peaks = heights_at(scan, centres, scales, y), peaks_of(centres, scales, y)
    assert len(peaks.points) == ((scanned[1:-1] > scanned[:-2]) & (scanned[1:-1] >= scanned[2:])).sum()
    assert peaks.heights == pytest.approx(heights_at(peaks.points, centres, scales, y), rel=1e-12)
    assert scanned.max() <= peaks.heights.max() * (1 + 1e-13)
    assert _highest(_normal, centres, scales, y) == pytest.approx(peaks.heights.max(), rel=1e-12)


def test_two_peaks_a_fiftieth_of_a_scale_apart_and_one_on_a_border():
    half = 1 + 1e-4 / 6  # the peaks are at ±√(6 (half - 1))
    assert peaks_of(np.array([-half, half]), np.ones(2), np.ones(2)).points == pytest.approx(
        [-0.01, 0.01], abs=1e-6
    )
    assert peaks_of(np.array([8.0]), np.ones(1), np.ones(1)).points == pytest.approx([8])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_banded_products_equal_dense_ones(family):
    rng, kind = np.random.default_rng(0), FAMILIES[family]
    noise = {"normal": 0.005, "poisson": 4000.5, "binomial": 4000}[family] * rng.integers(2, 4, 700)
    values = rng.random(700) if family == "normal" else rng.integers(0, noise + 1)
    part = Part(0, kind, *kind.bumps(values, noise), np.ones(700))
    means, x, y = np.linspace(0, 1, 50), rng.random(50), rng.random(700)
    points = kind.coordinates(means)
    B = np.exp(kind.exponents(part.centres, part.scales, points))
    peaks = np.exp(kind.log_peaks(kind.bumps(values, noise)))
    expected = densities(values, means, family, **{kind.noise: noise})
    assert B[part.places] * peaks[:, None] == pytest.approx(expected, rel=1e-9)
    assert kernels.times(part.tiles, points, x) == pytest.approx(B @ x, rel=1e-13)
    assert kernels.transposed(part.tiles, points, y) == pytest.approx(y @ B, rel=1e-13)
    band, square = kernels.gram(part.tiles, points, y, 20), (B.T * y**2) @ B
    for k in range(20):
        assert band[: 50 - k, k] == pytest.approx(square.diagonal(k), abs=1e-12)
