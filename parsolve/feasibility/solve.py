"""The front door: `feasible_point` and its result."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from parsolve.constraints import BoundsLike, CheckedLinear, ConstraintLike, ModelLike, check_constraints
from parsolve.data import RowsLike
from parsolve.errors import InputError, callers_level, one_of, positive
from parsolve.feasibility.allowances import ProblemWithAllowances
from parsolve.feasibility.method import METHODS, Feasibility
from parsolve.feasibility.problem import Problem
from parsolve.feasibility.results import FeasibilityResult
from parsolve.feasibility.superiorization import Function, Superiorization, TotalVariation
from parsolve.feasibility.verdicts import violations_in
from parsolve.run import Options, Run, Status, collective

TOL = 1e-6
_AUTO_VECTORS, _PLAIN_VECTORS = 7, 3
"""The fewest vectors of the unknowns that "auto" spreads, and any other method. A hard problem takes more."""
_WITH_ALLOWANCES = "auto", "pps", "ppsa"
_BLOCKS_NAMED = 6


@collective
def feasible_point(
    constraints: ConstraintLike | ModelLike | Sequence[ConstraintLike | ModelLike],
    x0: ArrayLike | None = None,
    *,
    bounds: BoundsLike = None,
    method: str = "auto",
    tol: float | None = None,
    relaxation: float = 1.0,
    weights: RowsLike | None = None,
    superiorize: str | TotalVariation | Sequence[Function] | None = None,
    discrepancy: float | None = None,
    **options: Unpack[Options],
) -> FeasibilityResult:
    """Find a point that meets all constraints, or prove that there is none.

    Args:
        constraints: a `Linear`, `Convex`, `Ball`, `Quadratic` or `Projection`, one of SciPy's, or a list. A
            model (the path of an MPS or LP file, or what `read_lp` gives) brings its rows and its bounds.
        x0: the start; zero by default. It is moved inside the bounds.
        bounds: (lo, hi), each None, a number or a vector; or SciPy's `Bounds`. They hold exactly.
        method: "auto"; the parallel "pps", "ppsa", "sirt", "cav", "drop"; or the cyclic "pcs", "pcsa", "pos".
        tol: the violation that is allowed, in the constraints' own units; 1e-6 by default.
        relaxation: the factor on a projection step, between 0 and 2.
        weights: a positive weight for each row.
        superiorize: "tv", a `TotalVariation` or a pair (function, gradient), to be lowered along the way.
        discrepancy: for noisy data, end "converged" once the Euclidean norm of the violations is this small.
        options: max_iter, time_limit, callback, progress, checkpoint, checkpoint_every, backend, workers.

    >>> r = ps.feasible_point(ps.Linear([[1, 1], [1, -1]], equal=[3, 1]))
    >>> r.status, r.x.round(3).tolist()
    ('feasible', [2.0, 1.0])
    >>> ps.feasible_point(ps.Linear([[1, 1]], lower=3), bounds=(0, 1)).status
    'infeasible'
    """
    with Run(**options) as run:
        checked = check_constraints(run.team, constraints, bounds, x0=x0)
        blocks, lo, hi = checked.blocks, checked.lo, checked.hi
        with run.team.together():
            method = one_of(method, "method", METHODS)
            checked.require_room(run.team, _AUTO_VECTORS if method == "auto" else _PLAIN_VECTORS)
            tol = TOL if tol is None else positive(tol, "tol", or_zero=True)
            if (relaxation := positive(relaxation, "relaxation")) >= 2:
                raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
            discrepancy = None if discrepancy is None else positive(discrepancy, "discrepancy")
            may_fail = [block.may_fail if isinstance(block, CheckedLinear) else 0 for block in blocks]
            if any(may_fail):
                one_of(method, "with may_fail, method", _WITH_ALLOWANCES)
        x0 = checked.vectors["x0"]
        x0 = np.clip(x0, lo, hi) if (x0 < lo).any() or (x0 > hi).any() else x0  # a number stays one
        if isinstance(superiorize, tuple | list):
            superiorize = [run.team.mirrored(function) for function in superiorize]
        kind = ProblemWithAllowances if any(may_fail) else Problem
        may_spread = superiorize is None and not any(may_fail)
        problem = kind(run, blocks, (lo, hi), x0, checked.paired_weights(run.team, weights), may_spread)
        steering = None if superiorize is None else Superiorization(problem, superiorize)
        solver = Feasibility(problem, method, tol, relaxation, steering, discrepancy)
        settings = {
            "solver": "feasibility",
            "method": method,
            "tol": tol,
            "relaxation": relaxation,
            "discrepancy": discrepancy,
            "weights": problem.weights,
            "x0": x0,
            "bounds": (lo, hi),
            "blocks": problem.starts,
            "sides": checked.unsharded_sides(),
        }
        if any(may_fail):
            settings["may_fail"] = may_fail
        state = run.iterate(solver, settings, lambda: problem.probe(steering.merit if steering else None))
        if state.status is Status.LIMIT and not run.outcome(state)["resumable"]:
            solver.conclude(state)

        rows, violations, by_block, norm = problem.worst_rows(state.best_x)
        if state.status is Status.FEASIBLE and not (violations <= tol).all():
            # A checkpoint knows the caller's functions by a few values only.
            state.status = Status.STALLED
            state.message = "The checkpoint's point does not meet these functions. Delete it to start afresh."
        if state.status is Status.FEASIBLE and len(violations):
            state.message += _warn_of_tiny_sides(problem, tol)
        state.memory = None  # to make room for the whole x
        x, y = (
            problem.space.whole(state.best_x),
            state.certificate if state.status is Status.INFEASIBLE else None,
        )
        points, multipliers = state.linearizations or (None, None)
        result = FeasibilityResult(
            **run.outcome(state),
            x=x,
            max_violation=float(violations.max(initial=0)),
            worst_rows=rows[violations > tol],
            worst_violations=violations[violations > tol],
            block_names=tuple(checked.labels),
            block_starts=problem.starts,
            block_violations=by_block,
            certificate=y,
            certificate_gap=None if y is None else float(state.proof_gap),
            certificate_violations=None if y is None else violations_in(problem, y, x),
            cut_points=points,
            cut_weights=multipliers,
            _names=checked.names,
        )
        remarks = [result.message, *_name_blocks(result, tol)]
        if state.status in (Status.INFEASIBLE, Status.STALLED, Status.LIMIT) and 0 < norm < np.inf:
            remarks += _speak_of_noise(problem, norm, discrepancy, y is not None)
        return replace(result, message=" ".join(remarks))


def _name_blocks(result: FeasibilityResult, tol: float) -> list[str]:
    """A sentence on the blocks that conflict, or on those that are missed, if there are several blocks."""
    if len(result.block_names) < 2 or result.success:
        return []
    opening = "In conflict"
    named = [f"{c.name} ({len(c.rows)} of its rows, missed by {c.missed_by:.3g})" for c in result.conflict]
    if not named:
        opening, misses = "Missed", zip(result.block_names, result.block_violations, strict=True)
        named = [f"{name} by {miss:.3g}" for name, miss in misses if miss > tol]
    listed = named[:_BLOCKS_NAMED] + [f"and {len(named) - _BLOCKS_NAMED} more"] * (len(named) > _BLOCKS_NAMED)
    return [f"{opening}: {', '.join(listed)}."] if named else []


def _speak_of_noise(problem: Problem, norm: float, discrepancy: float | None, is_proved: bool) -> list[str]:
    if discrepancy is not None:
        return [f"The violations' norm at x is {norm:.4g}, for a discrepancy of {discrepancy:g}."] * is_proved
    if problem.allowances or problem.functions:
        return []
    return [f"If the sides are noisy data, give a discrepancy: the violations' norm at x is {norm:.4g}."]


def _warn_of_tiny_sides(problem: Problem, tol: float) -> str:
    """Warn of a block that `tol` swallows whole, and return the warning for the message."""
    for block, size in zip(problem.blocks, problem.largest_sides(), strict=True):
        if 0 < size <= tol:
            warning = (
                f"The sides of {block.name} are at most {size:.2g} in size, and tol={tol:g} is absolute, so "
                f'"feasible" says little about them. Give tol={TOL * size:.0e}, or change their units.'
            )
            warnings.warn(warning, RuntimeWarning, stacklevel=callers_level())
            return f" {warning}"
    return ""
