# PBS Professional or OpenPBS (not Torque). The script follows the manual, but has not run on a real PBS.
scheduler: pbs
backend: mpi          # or dask, dask-jobqueue, local
# account: my-project
# queue: workq

nodes: 1
tasks_per_node: 2     # ranks or workers on each node
threads: 1            # cores for each of them
# memory: 16G         # for each node

time: "01:00:00"
# warning: "00:05:00" # the solve saves and stops this long before the end
requeues: 10          # how many successors may be submitted. Use 0 where compute nodes cannot run qsub

launcher: mpiexec     # the one that belongs to the MPI library in use
# directives:         # more #PBS lines
#   - -m ae
# setup:              # shell commands that run first
#   - module load mpich
