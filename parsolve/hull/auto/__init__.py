"""The default method: working_set.py, its passes and subproblems, and the questions built on it."""
