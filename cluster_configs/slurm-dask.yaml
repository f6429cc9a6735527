# A Dask cluster inside one Slurm allocation: a worker for each task, and the scheduler on the first node.
# The nodes must share the folder that you submit from. slurm.yaml explains the other keys.
scheduler: slurm
backend: dask
# account: my-project
# queue: compute

nodes: 1
tasks_per_node: 2     # worker processes on each node
threads: 1            # cores for each worker
time: "01:00:00"

# interface: ib0      # the network for Dask
tls: true             # with a new key for each job. Without TLS, whoever reaches a port can run code as you
