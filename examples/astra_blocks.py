"""Tomography without a matrix: each rank makes ASTRA projectors for its own groups of angles.

pip install astra-toolbox
mpirun -n 2 python astra_blocks.py [SIZE]
"""

import sys

import astra
import numpy as np
from mpi4py import MPI

import parsolve as ps
from parsolve.problems.tomography import phantom

comm, size = MPI.COMM_WORLD, int(sys.argv[1]) if len(sys.argv) > 1 else 128
groups, views, rays, noise = 8, 12, int(1.42 * size), 0.05
# Every group has angles from all around, so that all cost the same.
angles = np.linspace(0, np.pi, groups * views, endpoint=False).reshape(views, groups).T


def projector(group):
    geometry = astra.create_proj_geom("parallel", 1.0, rays, angles[group].copy())
    return astra.OpTomo(astra.create_projector("line", geometry, astra.create_vol_geom(size, size)))


# A stand-in for the scanner. Data are given for all rows, in the order of the groups.
truth = phantom(size).ravel()
sinogram = np.zeros((groups, views * rays))
for group in range(comm.rank, groups, comm.size):
    sinogram[group] = projector(group).matvec(truth)
comm.Allreduce(MPI.IN_PLACE, sinogram)
data = sinogram.ravel() + noise * np.random.default_rng(0).standard_normal(sinogram.size)

# Equal norms weigh all rays alike, as equal noise asks, and save the 32 products that estimate them.
rows = ps.Linear(ps.row_blocks(projector, groups), data, data, row_norms=1)
r = ps.feasible_point(rows, bounds=(0, 1), discrepancy=noise * len(data) ** 0.5, backend=comm)

if comm.rank == 0:
    error = np.linalg.norm(r.x - truth) / np.linalg.norm(truth)
    print(f"{r.status} after {r.passes} passes on {comm.size} ranks, error {error:.1%}")
