"""`least_squares`: the front door."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from parsolve.data import (
    RowsLike,
    as_header,
    bounds_in_column_order,
    box,
    entry_names,
    in_column_order,
    require_same_order,
    vector,
)
from parsolve.errors import InputError, one_of, positive
from parsolve.lsq.acceleration import DEPTH, diis, mdiis
from parsolve.lsq.damping import ON_FACES, RULES
from parsolve.lsq.faces import OnFaces
from parsolve.lsq.losses import LOSSES, Loss
from parsolve.lsq.marquardt import Marquardt
from parsolve.lsq.models import MODELS
from parsolve.lsq.parts import Functions, Part
from parsolve.lsq.problem import Problem
from parsolve.lsq.results import LeastSquaresResult, covariance_at
from parsolve.lsq.sparsity import Pattern
from parsolve.run import Options, Run, collective
from parsolve.run.summary import Names

TOL = 1e-8
_ACCELERATIONS = {"lm": None, "mdiis": mdiis, "diis": diis}
_REMEMBERED = {"auto": 1, "lm": 3, "mdiis": DEPTH + 3, "diis": 3}  # residual vectors that a shard keeps
_MOST_FACTORED = 2500  # unknowns; beyond, B takes too long to send and to factor
_FROM_SCIPY = {
    **dict.fromkeys(("ftol", "xtol", "gtol"), "use tol"),
    "max_nfev": "use max_iter",
    "verbose": "use progress=True",
    **dict.fromkeys(("tr_solver", "tr_options"), "use solver"),
    "diff_step": "the steps of differences are chosen automatically",
}


@collective
def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., RowsLike] | str | None = None,
    bounds: Any = None,
    method: str = "auto",
    *,
    data: RowsLike = None,
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    tol: float | None = None,
    x_scale: RowsLike = "jac",
    loss: str = "linear",
    f_scale: float = 1.0,
    jac_sparsity: RowsLike = None,
    solver: str = "auto",
    damping: str = "auto",
    covariance: bool = False,
    **options: Unpack[Options],
) -> LeastSquaresResult:
    """Minimize ½‖fun(x)‖² within `bounds`, from `x0` clipped to them. See docs/least-squares.md.

    Args:
        fun: `fun(x, *rows, *args, **kwargs)` gives the residuals of a block of the rows of `data`.
        jac: A function like `fun` that gives an array, a sparse matrix or a linear operator, with a row
            for each residual. Or the kind of differences: "2-point" (the default), "3-point" or "cs".
        bounds: A pair (lo, hi) of numbers or vectors, or SciPy's `Bounds`.
        method: "auto", a trust region; or the method on faces of Medeiros (2008): "lm", "mdiis" or "diis".
        data: An array, a path or a tuple of them, whose rows are sharded.
        tol: The largest cosine between the residuals and a column of the Jacobian that counts as zero: 1e-8.
        x_scale: The unknowns' typical sizes, or "jac" to take them from the Jacobian's columns.
        loss: "linear", or a robust loss as in SciPy: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: The size of a residual beyond which the loss gives it less weight.
        jac_sparsity: A matrix that is nonzero wherever the Jacobian may be. It makes differences sparse.
        solver: How a step is solved for: "gram", "tsqr", "cg" (matrix-free) or "auto".
        damping: "auto", or one of the rules "e1" to "e10".
        covariance: Whether to compute the covariance of the estimate.

    >>> t = np.linspace(0, 4, 50)
    >>> y = 3 * np.exp(-0.5 * t)
    >>> r = ps.least_squares(lambda x, t, y: x[0] * np.exp(-x[1] * t) - y, [1, 1], data=(t, y))
    >>> r.status, r.x.round(6).tolist()
    ('converged', [3.0, 0.5])
    """
    for name in options:
        if name in _FROM_SCIPY:
            raise InputError(f"least_squares takes no {name}: {_FROM_SCIPY[name]}")
    with Run(**options) as run:
        with run.team.together():
            if not callable(fun):
                raise InputError(f"fun must be a function, not {type(fun).__name__}")
            kind = _differences(jac)
            tol = TOL if tol is None else positive(tol, "tol")
            if method in ("trf", "dogbox"):
                raise InputError(
                    f'method="{method}" is SciPy\'s; leave it out, as the default takes its place'
                )
            one_of(method, "method", ("auto", *_ACCELERATIONS))
            one_of(solver, "solver", ("auto", *MODELS))
            one_of(damping, "damping", ("auto", *RULES))
            one_of(loss, "loss", ("linear", *LOSSES))
            f_scale = positive(f_scale, "f_scale")
            if covariance and loss != "linear":
                raise InputError('the covariance is defined for loss="linear" only; drop one of the two')
            if isinstance(data, list) and any(getattr(item, "shape", ()) for item in data):
                raise InputError("data is a list of arrays; write a tuple, as in data=(t, y), or one array")
            if not isinstance(args, tuple | list) or not isinstance(kwargs, Mapping | None):
                raise InputError("args must be a tuple, such as (value,), and kwargs a dict")
            unknowns = as_header(entry_names(x0))
            bounds = bounds_in_column_order(unknowns, bounds)
            x_scale = x_scale if isinstance(x_scale, str) else in_column_order(unknowns, x_scale, "x_scale")
            require_same_order([], bounds, x0=x0)
            if not (n := len(x0 := vector(x0, "x0"))):
                raise InputError("x0 is empty; give a start for each unknown")
            lo, hi = box(bounds, n)
            x0, scale = np.clip(x0, lo, hi), _scale(x_scale, n)
            pattern = None if jac_sparsity is None or callable(jac) else Pattern.of(jac_sparsity, n)
        settings = {"solver": "least_squares", "x0": x0, "bounds": (lo, hi), "jac": kind, "tol": tol}
        settings |= {"method": method, "damping": damping, "x_scale": scale, "step solver": solver}
        settings |= {"loss": (loss, f_scale), "jac_sparsity": pattern and pattern.entries}

        rows = run.team.data(data)
        functions = Functions(
            fun=fun,
            jac=jac if callable(jac) else None,
            pattern=pattern,
            loss=None if loss == "linear" else Loss(loss, f_scale),
            args=tuple(args),
            kwargs=dict(kwargs or {}),
            x0=x0,
            names=tuple(source.name for source in rows),
            remembered=_REMEMBERED[method],
        )
        shards = run.shard(Part, functions, *rows, keep_dtype=True, work=max(10, n))
        first_solver = solver if solver != "auto" else "gram" if n <= _MOST_FACTORED else "cg"
        problem = Problem(run, shards, x0, (lo, hi), kind, first_solver)
        if pattern and (height := pattern.entries.shape[0]) != problem.m:
            raise InputError(f"jac_sparsity has {height} rows, but there are {problem.m} residuals")
        rule, may_switch = RULES.get(damping), solver == "auto"
        if method == "auto":
            fitter = Marquardt(problem, tol, rule, scale, may_switch)
        else:
            fitter = OnFaces(problem, tol, rule or ON_FACES, scale, may_switch, _ACCELERATIONS[method])
        state = run.iterate(fitter, settings, problem.probe)

        point = state.point
        (residuals,) = (None,) if rows else shards.collect(Part.residuals_at, point.x)
        return LeastSquaresResult(
            **fitter.figures(state),
            active_mask=problem.face(point.x),
            covariance=covariance_at(problem, point) if covariance else None,
            fun=residuals,
            nfev=state.sampling.nfev,
            njev=state.sampling.njev,
            solver=point.solver,
            _names=Names(unknowns),
            **run.outcome(state),
        )


def _differences(jac: object) -> str | None:
    if callable(jac):
        return None
    if jac is None or (isinstance(jac, str) and jac in ("2-point", "3-point", "cs")):
        return jac or "2-point"
    shown = repr(jac) if isinstance(jac, str) else type(jac).__name__
    raise InputError(f'jac must be a function, "2-point", "3-point" or "cs", not {shown}')


def _scale(x_scale: RowsLike, n: int) -> np.ndarray | None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    if isinstance(x_scale, str) or not ((sizes := vector(x_scale, "x_scale", n)) > 0).all():
        raise InputError('x_scale must be "jac", a positive number or one for each unknown')
    return 1 / sizes
