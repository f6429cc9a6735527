"""The front door: `minimize` and its result."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Unpack, cast

import numpy as np

from parsolve.barrier.functions import Cost, LinearCost, SmoothCost
from parsolve.barrier.hall import VERSIONS, Hall
from parsolve.barrier.path import PathFollowing, inside
from parsolve.barrier.problem import Program
from parsolve.barrier.verdicts import Candidate
from parsolve.constraints import Checked, CheckedLinear, CheckedSmooth, check_constraints
from parsolve.data import Rows
from parsolve.errors import InputError, one_of, positive
from parsolve.run import Method, Options, Result, Run, Status, collective

TOL = 1e-8
MOST_UNKNOWNS = 5000
METHODS = ("auto", *VERSIONS)


@dataclass(frozen=True, kw_only=True, eq=False)
class Minimum(Result):
    """The result of `minimize`. docs/minimize.md defines the evidence."""

    x: np.ndarray
    fun: float
    max_violation: float
    """The largest amount by which x breaks a constraint, in the caller's units. It meets the bounds."""
    gap: float = np.inf
    """How far `fun` can be from the minimum, according to the multipliers; infinite if they fail."""
    dual_residual: float = np.inf
    multipliers: np.ndarray | None = None
    """One per row, through all constraints in order: positive at an upper side, negative at a lower."""
    bound_multipliers: np.ndarray | None = None
    certificate: np.ndarray | None = None
    """If infeasible: weights of the rows, signed like the multipliers, that add up to a contradiction."""
    ray: np.ndarray | None = None
    """If unbounded: a direction from x in which the cost falls and all constraints hold for ever."""


@collective
def minimize(
    cost: Any,
    constraints: Any = None,
    x0: Any = None,
    bounds: Any = None,
    *,
    jac: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    method: str = "auto",
    tol: float | None = None,
    **options: Unpack[Options],
) -> Minimum:
    """Minimize a convex cost of up to 5,000 unknowns under any number of constraints.

    `cost` is a vector c, for c·x, or a function of x with the gradient `jac` and optionally the Hessian
    `hess`. `constraints` and `bounds` are those of `feasible_point`. `x0` need not be feasible. `tol` bounds
    the relative violation, dual residual and gap, 1e-8 by default. See docs/minimize.md.
    """
    with Run(**options) as run, ExitStack() as stack:
        team = run.team
        with team.together():
            one_of(method, "method", METHODS)
            tol = TOL if tol is None else positive(tol, "tol")
            _check_functions(cost, jac, hess)
        given_cost = None if callable(cost) else cost
        checked = check_constraints(
            team, [] if constraints is None else constraints, bounds, cost=given_cost, x0=x0
        )
        blocks, limits = checked.blocks, np.array([checked.lo, checked.hi])
        c, given = checked.vectors["cost"], checked.vectors["x0"]
        _require_suitable(blocks, len(c))
        start = inside(given, limits, 1.0)
        objective: Cost
        if jac is None:
            objective = LinearCost(c)
        else:
            objective = SmoothCost(team, team.mirrored(cost), team.mirrored(jac), team.mirrored(hess), limits)
            objective.check(start)
        program = Program(run, objective, blocks, limits, start)
        start = inside(given, limits, program.units)
        solver: PathFollowing | Hall = (
            PathFollowing(program, given, x0 is None, tol, stack)
            if method == "auto"
            else Hall(program, start, method, tol)
        )
        settings = {
            "solver": "minimize",
            "method": method,
            "tol": tol,
            "cost": c,
            "x0": given,
            "bounds": limits,
            "sides": checked.unsharded_sides(),
        }
        state: Candidate = run.iterate(cast(Method[Any], solver), settings, lambda: program.probe(start))

        if state.best:
            return Minimum(**run.outcome(state), **state.best)
        x = solver.program.given_point(state.x)
        return Minimum(
            **run.outcome(state),
            x=x,
            fun=objective.value(x),
            max_violation=float(program.audit(x).violation),
            certificate=state.certificate,
            ray=state.ray if state.status == Status.UNBOUNDED else None,
        )


def _check_functions(cost: Any, jac: Any, hess: Any) -> None:
    if not callable(cost) and (jac is not None or hess is not None):
        raise InputError("jac and hess are for a cost that is a function; a vector needs neither")
    if callable(cost) and not callable(jac):
        raise InputError(
            f"a cost that is a function needs jac, a function that gives its gradient, not {jac!r}"
        )
    if hess is not None and not callable(hess):
        raise InputError(f"hess must be a function or None, not {hess!r}")


def _require_suitable(blocks: list[Checked], n: int) -> None:
    for block in blocks:
        if isinstance(block, CheckedLinear) and not isinstance(block.A, Rows):
            raise InputError(f"minimize needs the entries of {block.name}; give a matrix, not an operator")
        if isinstance(block, CheckedSmooth) and block.exact and not block.data:
            raise InputError(
                f"minimize needs smooth constraints, which {block.name} does not give; use Convex"
            )
    if n > MOST_UNKNOWNS:
        raise InputError(
            f"minimize takes at most {MOST_UNKNOWNS} unknowns, not {n}: every step factors a dense matrix of "
            "that order. Use a sparse solver, or feasible_point with the cost as one more row"
        )
