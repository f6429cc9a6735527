# One machine without a batch system: --submit runs the command at once.
#   parsolve launch laptop --submit -- parsolve demo
scheduler: local
backend: mpi          # mpi; dask for worker processes on loopback; local for threads
tasks_per_node: 2     # ranks or workers. For local, remove this and give `threads`
# launcher: mpirun --bind-to core
