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
body = (np.hypot(x, y) < 0.9) & ~tumour & ~cord

for cord_limit, may_fail in ((55, 0), (5, 0), (52, 0.3)):
    prescription = [
        ps.Linear(D[tumour], 60, 66, name="tumour"),
        ps.Linear(D[cord], upper=cord_limit, may_fail=may_fail, name="cord"),
        ps.Linear(D[body], upper=62, name="body"),
    ]
    r = ps.feasible_point(prescription, bounds=(0, None))
    print(f"{1 - may_fail:.0%} of the cord at most {cord_limit} Gy: {r.status}")
    for organ in prescription if r else ():
        dose = organ.A @ r.x
        print(f"  {organ.name}: {dose.min():.2f} to {dose.max():.2f} Gy")
    for organ in r.conflict:
        print(f"  {organ.name}: {len(organ.rows)} voxels in conflict, missed by {organ.missed_by:.2f} Gy")
