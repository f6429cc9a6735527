"""Small problems that the least-squares tests share."""

import numpy as np

METHODS = ["auto", "lm", "mdiis", "diis"]
SOLVERS = ["gram", "tsqr", "cg"]
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)

T = np.linspace(0, 4, 50)
Y = (2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.sin(37 * T)).round(4)
START = [1.0, 1.0, 0.0]


def decay(x, t, y):
    return x[0] * np.exp(-x[1] * t) + x[2] - y


def decay_jacobian(x, t, y):
    return np.column_stack((np.exp(-x[1] * t), -t * x[0] * np.exp(-x[1] * t), np.ones(len(t))))


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def rosenbrock_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


def linear(x, A, b):
    return A @ x - b


def linear_jacobian(x, A, b):
    return A


def conditioned(m, n, condition, seed=0):
    """A matrix with the given condition number, which scaling its columns does not mend."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (m, n))
    return left * np.geomspace(1, 1 / condition, n) @ right
