# MPI ranks under Slurm.
#   parsolve launch slurm --show-profile > site.yaml
#   parsolve launch site.yaml --submit -- parsolve doctor
scheduler: slurm
backend: mpi
# account: my-project
# queue: compute      # the partition

nodes: 1
tasks_per_node: 2     # ranks on each node: one for each core is best
threads: 1            # cores for each rank
# memory: 16G         # for each node

time: "01:00:00"
# warning: "00:05:00" # the solve saves and stops this long before the end. Allow an iteration and a save
requeues: 10          # how often the job may go back into the queue to resume

pmi: pmi2             # pmi2 for MPICH and Intel MPI, pmix for Open MPI. `srun --mpi=list` shows the choice
# launcher: mpirun    # instead of srun

# directives:         # more #SBATCH lines
#   - --exclusive
#   - --array=0-9
# setup:              # shell commands that run first
#   - module load mpich
# environment:
#   UCX_TLS: rc,sm
#   I_MPI_PMI_LIBRARY: /usr/lib64/libpmi2.so   # Slurm's own, for an older Intel MPI under srun
