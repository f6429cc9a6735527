"""The Dask backend: the client runs the method, and actors on the workers keep the shards."""
