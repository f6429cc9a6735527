"""Parallel-beam tomography of the head phantom of Shepp and Logan (1974)."""

import numpy as np
import scipy.sparse as sp

# Intensity (in the high-contrast version of Toft, 1996), half-axes, centre and tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def phantom(size: int) -> np.ndarray:
    """The phantom as a `size` × `size` image with values in [0, 1].

    >>> from parsolve.problems.tomography import phantom
    >>> phantom(64).shape
    (64, 64)
    """
    centres = (2 * np.arange(size) + 1) / size - 1
    points = centres - 1j * centres[:, None]
    image = np.zeros((size, size))
    for intensity, a, b, x, y, tilt in _ELLIPSES:
        local = (points - complex(x, y)) * np.exp(-1j * np.radians(tilt))
        image += intensity * ((local.real / a) ** 2 + (local.imag / b) ** 2 <= 1)
    return image.clip(0, 1)


def ray_matrix(size: int, angles: int) -> sp.csr_array:
    """The length of each ray in each pixel (Siddon, 1985), with rays one pixel apart across the diagonal.

    Rays that miss the image are zero rows.

    >>> from parsolve.problems.tomography import ray_matrix
    >>> ray_matrix(2, angles=2) @ np.ones(4)  # two views of four rays, of which two cross the image
    array([0., 2., 2., 0., 0., 2., 2., 0.])
    """
    rays = size + 2 * int(np.ceil(size * (np.sqrt(2) - 1) / 2))
    offsets, edges = (np.arange(rays) - (rays - 1) / 2)[:, None], np.arange(size + 1) - size / 2
    views = []
    for angle in np.arange(angles) * np.pi / angles:
        cos, sin = np.cos(angle), np.sin(angle)
        # A ray is offset·(cos, sin) + t·(−sin, cos). Between two crossings of the grid it is in one pixel.
        with np.errstate(divide="ignore"):
            crossings = np.hstack(((offsets * cos - edges) / sin, (edges - offsets * sin) / cos))
        t = np.sort(crossings.clip(-size, size), axis=1)
        lengths, middles = np.diff(t, axis=1), (t[:, 1:] + t[:, :-1]) / 2
        column = np.floor(size / 2 + offsets * cos - middles * sin).astype(np.int32)
        row = np.floor(size / 2 - offsets * sin - middles * cos).astype(np.int32)
        hit = (lengths > 1e-9) & (np.minimum(row, column) >= 0) & (np.maximum(row, column) < size)
        places = np.nonzero(hit)[0].astype(np.int32), (row * size + column)[hit]
        views.append(sp.csr_array((lengths[hit], places), shape=(rays, size * size)))
    return sp.vstack(views, format="csr")
