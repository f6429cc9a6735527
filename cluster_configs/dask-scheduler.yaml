# A Dask cluster that is running already. Its workers need the same parsolve and Python as this machine.
#   parsolve launch dask-scheduler --set address=HOST:8786 --submit -- parsolve doctor
scheduler: local      # the command runs here; slurm, pbs or lsf would run it in a job of one task
backend: dask
address: 127.0.0.1:8786   # or the path of a scheduler file

# An address off this machine means TLS. Give the files here, or in Dask's own settings.
# tls_ca: ~/.dask/ca.pem
# tls_cert: ~/.dask/client.pem
# tls_key: ~/.dask/client.key
# tls: false          # allow plain TCP, on a network that you trust
