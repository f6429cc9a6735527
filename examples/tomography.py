"""Reconstruct an image from 24 noisy X-ray views, with and without a preference for flat regions.

Noisy equations have no exact solution, so the solve stops once the misfit is as small as the noise.
"""

import numpy as np

import parsolve as ps
from parsolve.problems.tomography import phantom, ray_matrix

size, noise = 64, 0.05
truth, A = phantom(size).ravel(), ray_matrix(size, 24)  # A may also be an ASTRA or PyLops operator
data = A @ truth + noise * np.random.default_rng(0).standard_normal(A.shape[0])

for name, steering in (("plain", None), ("total variation", ps.TotalVariation((size, size)))):
    r = ps.feasible_point(
        ps.Linear(A, data, data), bounds=(0, 1), discrepancy=noise * len(data) ** 0.5, superiorize=steering
    )
    error = np.linalg.norm(r.x - truth) / np.linalg.norm(truth)
    print(f"{name}: {r.status} after {r.passes} passes, error {error:.1%}")
