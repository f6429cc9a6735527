"""The MPI backend. Importing `messages`, as `team` does, starts MPI; importing this package does not."""
