"""Which predictions are extrapolations? Those outside the convex hull of the training inputs.

Temperature and pressure rise together in the training set. So a new case can be within the range of each
column and still be unlike anything that the model has seen.
"""

import numpy as np

import parsolve as ps

rng = np.random.default_rng(0)


def cases(count, scatter):
    """Temperature in K, pressure in Pa and a mass fraction: units that differ by orders of magnitude."""
    load = rng.random(count)
    pressure = 1e5 + 4e6 * np.clip(load + scatter * rng.uniform(-1, 1, count), 0, 1)
    return np.column_stack((300 + 200 * load, pressure, 1e-3 * rng.random(count)))


def true_yield(x):
    return 50 * np.exp(-(((x[:, 0] - 300) / 200 - x[:, 1] / 4e6) ** 2) * 8) + 1e4 * x[:, 2]


train, new = cases(5000, scatter=0.15), cases(500, scatter=0.4)
coefficients = np.linalg.lstsq(np.insert(train, 0, 1, axis=1), true_yield(train))[0]
error = np.abs(np.insert(new, 0, 1, axis=1) @ coefficients - true_yield(new))

with ps.Hull(train) as hull:
    check = hull.contains(new)

in_range = np.all((train.min(axis=0) <= new) & (new <= train.max(axis=0)), axis=1)
print(f"{in_range.sum()} of {len(new)} new cases are in every column's range. {check.message}")
print(f"Mean error inside: {error[check.inside].mean():.2f}, outside: {error[~check.inside].mean():.2f}")

# The evidence: a linear rule that every training case obeys and the worst prediction breaks.
worst = error.argmax()
normal, offset = check.normal[worst], check.offset[worst]
print(f"Training cases have {normal} @ x <= {offset:.6g}; case {worst} has {normal @ new[worst]:.6g}")
assert (train @ normal).max() <= offset < normal @ new[worst]
