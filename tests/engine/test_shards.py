"""The verbs of `Shards` equal their serial expressions, on every backend."""

import os
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import parsolve as ps
from parsolve.backends import Group, Least, Max, Min, Sum, open_team
from parsolve.backends.local import LocalTeam

A = np.random.default_rng(0).normal(size=(11, 3))


def keep(start, block):
    return start, block.toarray() if sp.issparse(block) else block


def summary(part, x):
    start, block = part
    scores = block @ x
    records = np.column_stack((scores, start + np.arange(len(block)), block))
    return block.sum(axis=0), scores.max(), block.min(axis=0), records


def products(part, x):
    return (part[1] @ x,)


def square(item):
    return (item**2, np.arange(item.size))


def verbs(matrix, **options):
    x = np.arange(1.0, 4.0)
    with open_team(**options) as team, team.shard(keep, team.rows(matrix, "A")) as shards:
        return (
            shards.reduce(summary, x, into=(Sum(3), Max(), Min(3), Least(4, 5))),
            shards.collect(products, x)[0],
            shards.fetch(np.array([0, matrix.shape[0] - 1, 0])),
            team.map(square, [np.arange(k) for k in range(5)]),
            shards.digest(),
        )


def all_verbs(**options):
    return [verbs(matrix, **options) for matrix in (A, sp.csr_array(A), A[:1])]


def test_verbs_equal_serial_expressions(on_backend):
    x = np.arange(1.0, 4.0)
    for matrix, found in zip((A, A, A[:1]), on_backend(all_verbs), strict=True):
        (total, most, least, best), collected, fetched, mapped, digest = found
        order = np.argsort(matrix @ x)[:4]
        np.testing.assert_allclose(total, matrix.sum(axis=0))
        np.testing.assert_allclose(most, (matrix @ x).max())
        np.testing.assert_array_equal(least, matrix.min(axis=0))
        np.testing.assert_array_equal(best[: len(order), 1:], np.column_stack((order, matrix[order])))
        assert np.isinf(best[len(order) :]).all()
        np.testing.assert_allclose(collected, matrix @ x)
        np.testing.assert_array_equal(fetched, matrix[[0, -1, 0]])
        assert [arrays[0].tolist() for arrays in mapped] == [[i * i for i in range(k)] for k in range(5)]
        assert digest == verbs(matrix, backend="local")[-1]


def test_digest_tells_content_apart():
    changed, swapped = A.copy(), A[[1, 0, *range(2, 11)]]
    changed[7, 1] = np.nextafter(changed[7, 1], 9)
    assert len({str(verbs(matrix, backend="local")[-1]) for matrix in (A, changed, swapped)}) == 3


def fail_on_last_row(part):
    if part[0] + len(part[1]) == len(A):
        raise ZeroDivisionError("the last shard")
    return (1,)


def count_parts(parts):
    return (len(parts), 1)


def errors_and_groups(**options):
    with open_team(**options) as team:
        shards = team.shard(keep, team.rows(A, "A"))
        with pytest.raises(ZeroDivisionError, match="the last shard"):
            shards.reduce(fail_on_last_row, into=[Sum()])
        with pytest.raises(ps.InputError, match="b has 3 rows but A has 11"):
            team.shard(keep, team.rows(A, "A"), team.rows(A[:3], "b"))
        several = team.shard_groups([Group(keep, team.rows(A, "A")), Group(keep, A)])
        return several.count, several.reduce(count_parts, into=(Sum(), Sum()), as_list=True)


def test_a_team_outlives_an_error_and_joins_groups(on_backend):
    count, (parts, calls) = on_backend(errors_and_groups)
    assert count > 1
    assert (parts, calls) == (count + 1, count)


def test_a_dask_array_is_used_in_its_chunks(client):
    import dask.array as da

    found = verbs(da.from_array(A, chunks=(3, 2)), backend=client)
    np.testing.assert_allclose(found[1], A @ np.arange(1.0, 4.0))
    assert found[-1] == verbs(A, backend="local")[-1]


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_the_pool_keeps_off_one_core_and_leaves_the_caller_free():
    cores = os.sched_getaffinity(0)
    with LocalTeam(2) as team:
        masks = [team.in_threads(os.sched_getaffinity, [0, 0]) for _ in range(2)]
    callers, pools = masks[-1]
    assert callers == cores and len(cores - pools) == 1
