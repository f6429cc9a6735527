"""Treatment planning on a toy slice: find beam intensities that meet a prescription, or learn why none do.

Row i of D is the dose that voxel i gets from each beamlet at unit intensity.
"""

import numpy as np
import scipy.sparse as sp

import parsolve as ps
from parsolve.problems.tomography import ray_matrix

size = 48
D = sp.csr_array(ray_matrix(size, 7).T)
y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j].reshape(2, -1)
cord = np.hypot(x - 0.1, y) < 0.1
tumour = (np.hypot(x, y) < 0.35) & ~cord
organs = {"tumour": tumour, "cord": cord, "body": (np.hypot(x, y) < 0.9) & ~tumour & ~cord}

for cord_limit in (55, 5):
    gray = {"tumour": (60, 66), "cord": (None, cord_limit), "body": (None, 62)}
    r = ps.feasible_point([ps.Linear(D[organs[name]], *gray[name]) for name in organs], bounds=(0, None))
    print(f"cord at most {cord_limit} Gy: {r.status}")
    if r.status == "feasible":
        for name, voxels in organs.items():
            dose = D[voxels] @ r.x
            print(f"  {name}: {dose.min():.2f} to {dose.max():.2f} Gy")
    elif r.status == "infeasible":  # the certificate weighs the voxels whose limits contradict each other
        owners = np.repeat(list(organs), [voxels.sum() for voxels in organs.values()])
        for name in organs:
            share = np.abs(r.certificate[owners == name]).sum() / np.abs(r.certificate).sum()
            print(f"  {name}: {share:.0%} of the conflict")
