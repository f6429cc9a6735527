# A small job runs the Dask scheduler and the command, and dask-jobqueue submits the workers as jobs of
# their own. Compute nodes must be allowed to submit. It works with `scheduler: pbs` and `lsf` too.
scheduler: slurm
backend: dask-jobqueue
# account: my-project
# queue: compute

nodes: 2              # worker jobs
tasks_per_node: 1     # worker processes in each
threads: 1
memory: 4G            # for each job
time: "01:00:00"
wait: "00:10:00"      # then start with the workers that have come

# interface: ib0      # the network for Dask
tls: true             # with a new key for each job. Without TLS, whoever reaches a port can run code as you
