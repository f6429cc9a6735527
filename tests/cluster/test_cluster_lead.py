"""Ranks in step, and a root that leads them. Every rank imports this module, so its imports are few."""

import os
import threading
import weakref
from unittest import mock

import descent
import numpy as np
import pytest

import parsolve as ps
from parsolve.backends import Sum, open_team
from parsolve.engine import Run, collective


def values(part, x):
    return (part[0] @ x,)


def total(part, x):
    return (values(part, x)[0].sum(),)


def passes_one_bit_apart(backend):
    with open_team(backend) as team, team.shard(descent.keep, team.rows(descent.A, "a")) as shards:
        x = np.ones(6)
        x[3] = 1 if team.is_root else np.nextafter(1, 2)
        with pytest.raises(ps.BackendError, match="out of step"):
            shards.reduce(total, x, into=[Sum()])
        with pytest.raises(ps.BackendError, match="out of step"):
            shards.collect(values, x)
        return team.alike, shards.reduce(total, np.ones(6), into=[Sum()])[0]


def test_like_ranks_stay_in_step_and_refuse_a_pass_at_different_points(on_ranks):
    assert on_ranks(2, passes_one_bit_apart) == [(True, pytest.approx(descent.A.sum()))] * 2


ALIVE = weakref.WeakSet()


class Counted:
    def __init__(self, start, block):
        self.rows = len(block)
        ALIVE.add(self)


@collective
def placing_again(extra, **options):
    """Shards a rank's own rows three times. All but the first come after the root has taken the lead."""
    with Run(**options) as run:
        rows, found = run.team.rows(ps.local_rows(np.ones((2 + run.team.is_root, 1))), "rows"), []
        for shards in (run.shard(Counted, rows) for _ in range(3)):
            found.append(shards.reduce(census, extra, into=[Sum(2)])[0].tolist())
            if len(found) > 1:
                shards.close()
        return found, run.team.leads


def census(part, extra):
    return ([part.rows, len(ALIVE)],)


def led_on_request(backend):
    with mock.patch.dict(os.environ, PARSOLVE_MPI_LEAD="1"):
        with pytest.raises(ps.BackendError, match="cannot pickle"):
            placing_again(threading.Lock(), backend=backend)
        return placing_again(None, backend=backend), len(ALIVE)


def test_a_leading_root_places_and_frees_shards_on_all_ranks(on_ranks):
    assert on_ranks(3, led_on_request) == [(([[7, 3], [7, 6], [7, 6]], True), 0)] * 3
