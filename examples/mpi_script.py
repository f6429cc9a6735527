"""A batch job: each rank makes its own rows, and a stopped run resumes from its checkpoint.

mpirun -n 2 python mpi_script.py
parsolve launch slurm --submit -- python mpi_script.py
"""

import sys

import numpy as np
from mpi4py import MPI

import parsolve as ps

comm = MPI.COMM_WORLD
planted = np.linspace(0, 1, 20)
# Seeding by batch, and not by rank, keeps the problem the same on any number of ranks.
batches = np.array_split(np.arange(100), comm.size)[comm.rank]
A = np.reshape([np.random.default_rng(batch).standard_normal((1000, 20)) for batch in batches], (-1, 20))
upper = A @ planted + 0.01

rows = ps.Linear(ps.local_rows(A), upper=ps.local_rows(upper))
r = ps.feasible_point(rows, bounds=(0, 1), backend=comm, checkpoint="mpi_script.checkpoint")

if comm.rank == 0:  # every rank holds the same result
    print(f"{r.status} after {r.passes} passes, {np.abs(r.x - planted).max():.4f} from the planted point")
sys.exit(75 if r.resumable else 0)
