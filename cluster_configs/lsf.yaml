# IBM Spectrum LSF. The script follows the manual, but has not run on a real LSF.
scheduler: lsf
backend: mpi          # or dask, dask-jobqueue, local
# account: my-project
# queue: normal

nodes: 1
tasks_per_node: 2     # ranks or workers on each node
threads: 1            # cores for each of them
# memory: 16G         # reserved for each node, or for each task if the site counts that way

time: "01:00:00"      # rounded up to minutes
# warning: "00:05:00" # the solve saves and stops this long before the end
requeues: 10          # how often the job may go back into the queue to resume

launcher: mpirun      # the one that belongs to the MPI library in use
# directives:         # more #BSUB lines
#   - -x
# setup:              # shell commands that run first
#   - module load mpich
