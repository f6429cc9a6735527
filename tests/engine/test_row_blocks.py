"""`row_blocks`: matrices and operators that are built where they live."""

import os
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import parsolve as ps
from parsolve.backends import open_team

A = np.random.default_rng(0).normal(size=(120, 5))
PLANTED = np.arange(5.0)
UPPER = A @ PLANTED + 0.01
EDGES = [0, 7, 7, 50, 61, 120]  # one block is empty


def blocks(array, kind=np.asarray, edges=EDGES):
    return ps.row_blocks(lambda i: kind(array[edges[i] : edges[i + 1]]), len(edges) - 1)


def every_solver(**options):
    values, query = A[:, 0] * 3, np.full(5, 3.0)
    with ps.Hull(blocks(A), **options) as hull:
        nearest = hull.project(query).point
    data = blocks(A), A @ PLANTED
    balls = ps.Ball(blocks(A), blocks(np.linalg.norm(A - 1, axis=1) + 0.01))
    return {
        "point": ps.feasible_point(ps.Linear(blocks(A, sp.csr_array), None, UPPER), **options).x,
        "in balls": ps.feasible_point(balls, **options).x,
        "nearest": nearest,
        "fit": ps.least_squares(lambda x, a, b: a @ x - b, np.zeros(5), data=data, **options).x,
        "least": ps.minimize(np.ones(5), ps.Linear(blocks(A), None, blocks(UPPER)), **options).fun,
        "likelihood": ps.fit_mixture(blocks(values), **options).log_likelihood,
    }


def test_matrix_blocks_serve_every_solver(on_backend):
    found = on_backend(every_solver)
    assert (A @ found["point"] <= UPPER + 1e-6).all()
    assert (np.linalg.norm(A - found["in balls"], axis=1) <= np.linalg.norm(A - 1, axis=1) + 0.010001).all()
    weights, _ = nnls(np.vstack((A.T, np.full(len(A), 1e5))), [*[3] * 5, 1e5])
    np.testing.assert_allclose(found["nearest"], weights @ A, atol=1e-5)
    np.testing.assert_allclose(found["fit"], PLANTED, atol=1e-7)
    assert found["least"] == pytest.approx(linprog(np.ones(5), A, UPPER, bounds=(None, None)).fun, abs=1e-6)
    assert found["likelihood"] == pytest.approx(ps.fit_mixture(A[:, 0] * 3).log_likelihood, abs=1e-5)


def test_a_classifier_takes_blocks():
    labels = A[:, 0] > 0
    classifier = ps.NearestHullClassifier().fit(blocks(A), labels)
    np.testing.assert_array_equal(classifier.predict(A[:9]), labels[:9])


def with_operators(folder, **options):
    def build(i):
        with open(Path(folder, f"{i}"), "a") as log:
            print(os.getpid(), file=log)
        return aslinearoperator(A[EDGES[i] : EDGES[i + 1]])

    norms, both = np.linalg.norm(A, axis=1), blocks(np.vstack((A, A)), aslinearoperator, [0, 99, 150, 240])
    estimated = ps.feasible_point(ps.Linear(ps.row_blocks(build, 5), None, UPPER), **options)
    given = ps.Linear(blocks(A, aslinearoperator), None, UPPER, row_norms=norms)
    apart = np.append(UPPER - 1, UPPER + 1)
    return (
        estimated.x,
        ps.feasible_point(given, method="ppsa", max_iter=20, **options).x,
        ps.feasible_point(ps.Linear(both, apart, apart), **options).certificate,
    )


def test_operator_blocks_are_built_once_and_act_as_their_matrix(on_backend, tmp_path, request):
    x, twentieth, y = on_backend(with_operators, tmp_path)
    assert (A @ x <= UPPER + 1e-6).all()
    plain = ps.feasible_point(ps.Linear(A, None, UPPER), method="ppsa", max_iter=20)
    np.testing.assert_allclose(twentieth, plain.x, rtol=1e-10)
    assert np.abs(y @ np.vstack((A, A))).max() < 1e-9 and y @ np.append(UPPER - 1, UPPER + 1) < -1
    builders = [int((tmp_path / f"{i}").read_text()) for i in range(5)]  # two lines would be no number
    if "threads" not in request.node.name:
        assert len(set(builders) - {os.getpid()}) == 2


def checkpointed(path, max_iter, factor=1, **options):
    wide = np.random.default_rng(1).normal(size=(120, 40))  # so that the norms are estimated
    rows = ps.Linear(blocks(factor * wide, aslinearoperator), *[wide @ np.ones(40)] * 2)
    return ps.feasible_point(rows, method="ppsa", max_iter=max_iter, checkpoint=path, **options).x


def test_a_checkpoint_of_operators_moves_between_layouts_and_knows_them(on_backend, tmp_path):
    on_backend(checkpointed, tmp_path / "ck", 5)
    with pytest.raises(ps.InputError, match="from another solve"):
        checkpointed(tmp_path / "ck", 10, factor=2)
    np.testing.assert_allclose(
        checkpointed(tmp_path / "ck", 10, workers=1), checkpointed(None, 10), rtol=1e-10
    )


def test_a_checkpoint_of_matrix_blocks_is_that_of_their_matrix(tmp_path):
    options = {"checkpoint": tmp_path / "ck", "method": "pps"}
    ps.feasible_point(ps.Linear(blocks(A), None, UPPER), max_iter=3, **options)
    assert ps.feasible_point(ps.Linear(A, None, UPPER), max_iter=1, **options).iterations == 3


def refusals(**options):
    def refusal(last, kind=np.asarray, solve=lambda rows: ps.feasible_point(ps.Linear(rows, 0), **options)):
        with pytest.raises(ps.InputError) as caught:
            solve(ps.row_blocks(lambda i: last() if i == 3 else kind(A[:4]), 4))
        return str(caught.value)

    def fit(rows):
        other = blocks(np.ones(16), edges=[0, 1, 8, 12, 16])
        ps.least_squares(lambda x, a, b: a @ x - b, np.zeros(5), data=(rows, other), **options)

    short = LinearOperator((4, 5), lambda x: x[:4], dtype=float)
    return [
        refusal(lambda: {}["angle"]),
        refusal(lambda: None),
        refusal(lambda: (A[0], A[1])),
        refusal(lambda: A[:, :4]),
        refusal(lambda: sp.csr_array(A)),
        refusal(lambda: A * np.nan),
        refusal(lambda: short, aslinearoperator),
        refusal(lambda: short, aslinearoperator, lambda rows: ps.Hull(rows, **options)),
        refusal(
            lambda: short, aslinearoperator, lambda rows: ps.minimize(A[0], ps.Linear(rows, 0), **options)
        ),
        refusal(lambda: A[:4], solve=lambda rows: ps.feasible_point(ps.Linear(rows, np.ones(15)), **options)),
        refusal(lambda: A[:4], solve=fit),
    ]


REFUSALS = [
    "block 3 of A could not be built: KeyError: 'angle'",
    "block 3 of A is None",
    "block 3 of A is a tuple",
    "block 3 of A is dense with shape (120, 4)",
    "block 3 of A is sparse",
    "A has nan in row 12",
    "block 3 of A needs an rmatvec",
    "the blocks of points are operators",
    "minimize needs the entries of A",
    "lower has 15 rows but A has 16",
    "data[0] and data[1] must have equally many blocks",
]


def test_a_bad_block_is_named(on_backend):
    for message, wanted in zip(on_backend(refusals), REFUSALS, strict=True):
        assert wanted in message


def on_unequal_ranks(backend):
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    with pytest.raises(ps.InputError, match="row_blocks with one count"):
        ps.feasible_point(ps.Linear(ps.row_blocks(lambda i: A, 2 + rank), 0), backend=backend)
    os.environ["PARSOLVE_MPI_LEAD"] = "1"
    try:
        rows = [
            ps.Linear(blocks(A, kind, [0, 50, 120]), None, UPPER) for kind in (np.asarray, aslinearoperator)
        ]
        least = ps.minimize(np.ones(5), rows[0], backend=backend).fun
        return refusals(backend=backend)[0], ps.feasible_point(rows, backend=backend).x, least
    finally:
        del os.environ["PARSOLVE_MPI_LEAD"]


def test_more_ranks_than_blocks_with_the_root_leading(on_ranks):
    for refusal, x, least in on_ranks(3, on_unequal_ranks):
        assert refusal == REFUSALS[0] and (A @ x <= UPPER + 1e-6).all()
        assert least == pytest.approx(linprog(np.ones(5), A, UPPER, bounds=(None, None)).fun, abs=1e-6)


def test_mistakes_in_the_call_and_in_the_headers():
    with pytest.raises(ps.InputError, match="build must be a function"):
        ps.row_blocks([A], 1)
    with pytest.raises(ps.InputError, match="count must be a whole number of at least 1"):
        ps.row_blocks(print, 0)
    with pytest.raises(ps.InputError, match="queries .* cannot be row_blocks"), ps.Hull(A) as hull:
        hull.contains(blocks(A))
    frames = [pd.DataFrame(A, columns=list(names)) for names in ("abcde", "abced")]
    with pytest.raises(ps.InputError, match="block 1 of points names its columns differently"):
        ps.Hull(ps.row_blocks(frames.__getitem__, 2))


@pytest.mark.parametrize("seed", range(4))
def test_stacks_hold_the_blocks_rows_in_order(seed):
    rng = np.random.default_rng(seed)
    edges = [0, *np.sort(rng.integers(121, size=9)), 120]
    whole, kinds = (
        np.round(A),
        [sp.coo_array, sp.csc_matrix] if seed % 2 else [np.asfortranarray, pd.DataFrame],
    )
    parts = [kinds[i % 2](whole[a:b].astype("if"[i % 2])) for i, (a, b) in enumerate(pairwise(edges))]
    with open_team("local", 1 + seed) as team:
        shards = team.shard(slice, team.rows(ps.row_blocks(parts.__getitem__, 10), "A"))
        np.testing.assert_array_equal(shards.fetch(np.arange(120)), whole)
