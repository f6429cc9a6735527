"""Distributed solvers: the rows stay where they are, and only small sums travel."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Under a launcher, an uncaught error on one rank must end the job from now on, not from the first solve.
if not os.environ.keys().isdisjoint(("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK", "PALS_RANKID")):
    import_module("parsolve.backends")

# Each name is imported on first use, so that `import parsolve` loads neither NumPy nor Numba.
_HOMES = {
    "BackendError": "errors",
    "Ball": "constraints",
    "Convex": "constraints",
    "Hull": "hull",
    "InputError": "errors",
    "Linear": "constraints",
    "NearestHullClassifier": "hull.classifier",
    "Projection": "constraints",
    "Quadratic": "constraints",
    "Status": "run",
    "TotalVariation": "feasibility",
    "feasible_point": "feasibility",
    "fit_mixture": "mixture",
    "least_squares": "lsq",
    "local_rows": "data",
    "minimize": "barrier",
    "read_lp": "constraints",
    "row_blocks": "data",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parsolve' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"parsolve.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if TYPE_CHECKING:
    from parsolve.barrier import minimize as minimize
    from parsolve.constraints import Ball as Ball
    from parsolve.constraints import Convex as Convex
    from parsolve.constraints import Linear as Linear
    from parsolve.constraints import Projection as Projection
    from parsolve.constraints import Quadratic as Quadratic
    from parsolve.constraints import read_lp as read_lp
    from parsolve.data import local_rows as local_rows
    from parsolve.data import row_blocks as row_blocks
    from parsolve.errors import BackendError as BackendError
    from parsolve.errors import InputError as InputError
    from parsolve.feasibility import TotalVariation as TotalVariation
    from parsolve.feasibility import feasible_point as feasible_point
    from parsolve.hull import Hull as Hull
    from parsolve.hull.classifier import NearestHullClassifier as NearestHullClassifier
    from parsolve.lsq import least_squares as least_squares
    from parsolve.mixture import fit_mixture as fit_mixture
    from parsolve.run import Status as Status
