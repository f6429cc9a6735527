"""The front door: `feasible_point` and its result."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from parsolve.constraints import check_constraints
from parsolve.errors import InputError, callers_level, one_of, positive
from parsolve.feasibility.method import METHODS, Feasibility
from parsolve.feasibility.problem import System
from parsolve.feasibility.superiorization import Superiorization
from parsolve.run import Options, Result, Run, Status, collective

TOL = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class FeasibilityResult(Result):
    """Rows are numbered from 0, through the constraint blocks in order."""

    x: np.ndarray
    """Inside the bounds. Unless it is feasible or within the discrepancy, the least violating point found."""
    max_violation: float
    """The largest amount by which `x` breaks a constraint, in the caller's units."""
    worst_rows: np.ndarray
    """Up to five rows that `x` breaks by more than `tol`, the worst first."""
    worst_violations: np.ndarray
    certificate: np.ndarray | None = None
    """If infeasible, the Farkas multipliers y: positive ones weigh `upper`, negative ones `lower`."""
    cut_points: np.ndarray | None = None
    """If the proof involves functions: the points, one per row, where they were linearized."""
    cut_weights: np.ndarray | None = None
    """The multipliers of the linearizations at each of those points. They add up to `certificate`."""


@collective
def feasible_point(
    constraints: Any,
    x0: Any = None,
    *,
    bounds: Any = None,
    method: str = "auto",
    tol: float | None = None,
    relaxation: float = 1.0,
    weights: Any = None,
    superiorize: Any = None,
    discrepancy: float | None = None,
    **options: Unpack[Options],
) -> FeasibilityResult:
    """Find a point that meets all constraints, or prove that there is none.

    constraints: a `Linear`, `Convex`, `Ball`, `Quadratic` or `Projection`, one of SciPy's, or a list.
    x0: the start; zero by default. It is moved inside the bounds.
    bounds: (lo, hi), each None, a number or a vector; or SciPy's `Bounds`. They hold exactly.
    method: "auto"; the parallel "pps", "ppsa", "sirt", "cav", "drop"; or the cyclic "pcs", "pcsa", "pos".
    tol: the violation that is allowed, in the constraints' own units; 1e-6 by default.
    relaxation: the factor on a projection step, between 0 and 2.
    weights: a positive weight for each row.
    superiorize: "tv", a `TotalVariation` or a pair (function, gradient), to be lowered along the way.
    discrepancy: for noisy data, end "converged" once the Euclidean norm of the violations is this small.
    options: max_iter, time_limit, callback, progress, checkpoint, checkpoint_every, backend, workers.
    """
    with Run(**options) as run:
        checked = check_constraints(run.team, constraints, bounds, x0=x0)
        blocks, lo, hi = checked.blocks, checked.lo, checked.hi
        with run.team.together():
            method = one_of(method, "method", METHODS)
            tol = TOL if tol is None else positive(tol, "tol", or_zero=True)
            if (relaxation := positive(relaxation, "relaxation")) >= 2:
                raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
            discrepancy = None if discrepancy is None else positive(discrepancy, "discrepancy")
        x0 = np.clip(checked.vectors["x0"], lo, hi)
        if isinstance(superiorize, tuple | list):
            superiorize = [run.team.mirrored(function) for function in superiorize]
        system = System(run, blocks, (lo, hi), x0, checked.paired_weights(run.team, weights))
        steering = None if superiorize is None else Superiorization(system, superiorize)
        solver = Feasibility(system, method, tol, relaxation, steering, discrepancy)
        settings = {
            "solver": "feasibility",
            "method": method,
            "tol": tol,
            "relaxation": relaxation,
            "discrepancy": discrepancy,
            "weights": system.weights,
            "x0": x0,
            "bounds": (lo, hi),
            "blocks": system.starts,
            "sides": checked.unsharded_sides(),
        }
        state = run.iterate(solver, settings, lambda: system.probe(steering.merit if steering else None))
        if state.status is Status.LIMIT and not run.outcome(state)["resumable"]:
            solver.conclude(state)

        rows, violations = system.worst_rows(state.best_x)
        if state.status is Status.FEASIBLE and not (violations <= tol).all():
            # A checkpoint knows the caller's functions by a few values only.
            state.status = Status.STALLED
            state.message = "The checkpoint's point does not meet these functions. Delete it to start afresh."
        if state.status is Status.FEASIBLE and len(violations):
            state.message += _warn_of_tiny_sides(system, tol)
        points, multipliers = state.linearizations or (None, None)
        return FeasibilityResult(
            **run.outcome(state),
            x=state.best_x,
            max_violation=float(violations.max(initial=0)),
            worst_rows=rows[violations > tol],
            worst_violations=violations[violations > tol],
            certificate=state.certificate,
            cut_points=points,
            cut_weights=multipliers,
        )


def _warn_of_tiny_sides(system: System, tol: float) -> str:
    """Warn of a block that `tol` swallows whole, and return the warning for the message."""
    for block, size in zip(system.blocks, system.largest_sides(), strict=True):
        if 0 < size <= tol:
            warning = (
                f"The sides of {block.name} are at most {size:.2g} in size, and tol={tol:g} is absolute, so "
                f'"feasible" says little about them. Give tol={TOL * size:.0e}, or change their units.'
            )
            warnings.warn(warning, RuntimeWarning, stacklevel=callers_level())
            return f" {warning}"
    return ""
