"""The numerics that solvers share. `evidence` uses none of them, so that it checks them independently."""
