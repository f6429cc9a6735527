"""MPI on real ranks: failures end the whole job, and odd layouts and long messages work."""

import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import support
from descent import A, B, assert_right, gradient, keep, solve
from ranks import Ranks

import parsolve as ps
from parsolve.backends import Least, Max, Sum, open_team
from parsolve.backends.fields import Layout


@pytest.fixture(
    scope="module", params=["mpich", pytest.param("openmpi", marks=pytest.mark.xdist_group("openmpi"))]
)
def on_three(request, on_ranks):
    """`on_ranks(3, ...)`, with each library."""
    if request.param == "mpich":
        yield partial(on_ranks, 3)
    else:
        with closing(Ranks(3, **support.mpi_library(request.param))) as ranks:
            yield ranks


def library_name(backend):
    from mpi4py import MPI

    return MPI.get_vendor()[0].replace(" ", "").lower()


def test_the_ranks_run_on_the_library_that_was_asked_for(on_three, request):
    assert on_three(library_name) == [request.node.callspec.params["on_three"]] * 3


# Rank 1 fails, and rank 0 would wait for it for ever.
FAILURES = {
    "before MPI has started": """
        if rank == 1: fail()
        descent.solve(backend="mpi")""",
    "before any use of parsolve": """
        from mpi4py import MPI
        if rank == 1: fail()
        MPI.COMM_WORLD.Barrier()""",
    "in a function of the user's": """
        descent.solve(gradient=fail if rank == 1 else descent.gradient, backend="mpi")""",
    "in a communicator of its own": """
        from mpi4py import MPI
        descent.solve(gradient=fail if rank == 1 else descent.gradient, backend=MPI.COMM_SELF)
        MPI.COMM_WORLD.Barrier()""",
}


@pytest.mark.parametrize(
    ("where", "wheel"), [*((where, "mpich") for where in FAILURES), ("before any use of parsolve", "openmpi")]
)
def test_an_error_on_one_rank_ends_the_job(where, wheel):
    script = f"""
        import os, sys
        import parsolve
        rank = int(os.environ.get("PMI_RANK") or os.environ["PMIX_RANK"])
        def fail(*_): raise ZeroDivisionError("planted " + "fault")
        sys.path.append({str(Path(__file__).parent)!r})
        {"import descent" if "descent" in FAILURES[where] else ""}{FAILURES[where]}"""
    done = support.run(
        [sys.executable, "-c", textwrap.dedent(script)], ranks=2, timeout=60, env=support.mpi_library(wheel)
    )
    assert done.returncode != 0 and "ZeroDivisionError: planted fault" in done.stderr


class Unreadable:
    def __array__(self, *args, **kwargs):
        raise OSError("planted fault")


def failures_on_the_last_rank(folder, **options):
    from mpi4py import MPI

    last = MPI.COMM_WORLD.rank == 2

    class Unpicklable(Exception):
        pass

    def fail(kind):
        def function(*_):
            raise kind("planted fault")

        return function if last else None

    cases = {
        "loading": {"a": Unreadable() if last else A},
        "function": {"gradient": fail(KeyError) or gradient},
        "unpicklable": {"gradient": fail(Unpicklable) or gradient},
        "callback": {"callback": fail(ZeroDivisionError)},
        "option": {"max_iter": -1 if last else None},
        "missing file": {"a": ps.local_rows(folder / "absent.npy" if last else A[:45])},
        "other data": {"a": A + last},
        "other settings": {"steps": 5 + last},
        "checkpoint": {"checkpoint": folder / "absent" / "ck"},
    }
    raised = {}
    for name, case in cases.items():
        with pytest.raises(Exception) as caught:
            solve(**case, **options)
        raised[name] = f"{caught.typename}: {caught.value}"
    return raised, solve(steps=5, **options)


def test_every_rank_raises_the_error_of_one_and_can_go_on(tmp_path, on_three):
    (raised, after), *others = on_three(failures_on_the_last_rank, tmp_path)
    expected = {
        "loading": "OSError: planted fault",
        "function": "KeyError: 'planted fault'",
        "unpicklable": "Unpicklable: planted fault",
        "callback": "ZeroDivisionError: planted fault",
        "option": "InputError: max_iter",
        "missing file": "absent.npy",
        "other data": "InputError: a differs between the ranks",
        "other settings": "InputError: every rank must give the same steps",
        "checkpoint": "InputError: the checkpoint",
    }
    for name, text in expected.items():
        assert all(text in theirs[name] for theirs in (raised, others[0][0], others[1][0])), raised[name]
    assert_right(after, steps=5)


def test_bad_input_in_one_ranks_rows_is_one_line_and_exit_code_2(tmp_path):
    spoilt = A.copy()
    spoilt[88, 3] = np.nan
    np.save(tmp_path / "a.npy", spoilt)
    done = support.parsolve("feasible", tmp_path / "a.npy", "--upper", 1, ranks=2, timeout=120)
    assert (done.returncode, done.stdout) == (2, "")
    assert len(done.stderr.splitlines()) == 1 and "row 88" in done.stderr


def test_the_wrong_launcher_is_caught_before_anything_is_written(tmp_path):
    np.save(tmp_path / "a.npy", A)
    command = ["feasible", "a.npy", "--upper", 1, "--out", "r.npz"]
    done = support.parsolve(*command, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 3})
    assert done.returncode == 2 and "started 4 tasks, but MPI sees 1" in done.stderr
    assert not (tmp_path / "r.npz").exists()


def test_without_an_mpi_library_the_backend_says_what_to_install(tmp_path):
    none = {"MPI4PY_LIBMPI": tmp_path}
    asked = support.parsolve("doctor", "--backend", "mpi", env=none)
    assert asked.returncode == 2 and "pip install mpich" in asked.stderr and "Traceback" not in asked.stderr
    found = support.parsolve_json("doctor", "--workers", 1, env=none)
    assert (found["mpi_library"], found["backend"], found["workers"]) == (None, "local", 1)


def odd_layouts(backend):
    from mpi4py import MPI

    world, results = MPI.COMM_WORLD, []
    for edges in ([0, 0, 50, 90], [0, 90, 90, 90], [0, 1, 1, 90]):
        mine = slice(*edges[world.rank : world.rank + 2])
        for a in (A[mine], sp.csr_array(A)[mine], A[mine] if len(A[mine]) else np.empty((0, 0))):
            results.append(solve(ps.local_rows(a), ps.local_rows(B[mine]), steps=4, backend=backend))
    results.append(solve(ps.local_rows(A[mine]), B, steps=4, backend=backend))
    # Two solves at once, of different lengths, on ranks (2, 0) and on rank 1.
    half = world.Split(world.rank % 2, -world.rank)
    return results, solve(steps=5 + world.rank % 2, backend=half), solve(A[:2], B[:2], 4, backend=backend)


def test_empty_parts_sub_communicators_and_more_ranks_than_rows(on_three):
    for rank, (results, half, tiny) in enumerate(on_three(odd_layouts)):
        for result in results:
            assert_right(result, steps=4)
        assert_right(half, steps=5 + rank % 2)
        assert half["team"] == 2 - rank % 2
        assert_right(tiny, A[:2], B[:2], 4)


WIDE = np.random.default_rng(2).normal(size=(9, 700)).astype(np.float32)


def columns(part):
    block = part[0].astype(np.float64)
    records = np.stack((block.T, np.zeros(block.T.shape)), axis=-1)
    return block.sum(axis=0), block.max(axis=0), records


def in_short_messages(backend):
    """Long messages are split at 1 GB; here at 1,000 bytes, on a communicator that refuses any longer."""
    from mpi4py import MPI

    from parsolve.backends.mpi import messages

    class Strict:
        def __getattr__(self, name):
            def checked(*args, **options):
                buffers = [arg[0] if isinstance(arg, list) else arg for arg in args]
                assert all(getattr(buffer, "nbytes", 0) <= 1000 for buffer in buffers)
                return attribute(*args, **options)

            attribute = getattr(comm, name)
            return checked if callable(attribute) else attribute

    with open_team(MPI.COMM_WORLD) as team, team.shard(keep, team.rows(WIDE, "wide")) as shards:
        fields = Sum(700), Max(700), Least(2, batch=700)
        whole = shards.reduce(columns, into=fields)
        comm, team.comm = team.comm, Strict()
        with mock.patch.multiple(messages, PACKED_NUMBERS=100, MESSAGE_BYTES=1000):
            return whole, shards.reduce(columns, into=fields), shards.collect(tuple)[0]


def test_split_messages_are_right_and_all_ranks_get_the_same_bits(on_three):
    ranks = on_three(in_short_messages)
    for *reductions, collected in ranks:
        np.testing.assert_array_equal(collected, WIDE)
        for (total, most, least), of_rank_0 in zip(reductions, ranks[0], strict=False):
            np.testing.assert_allclose(total, WIDE.sum(axis=0, dtype=np.float64), rtol=0, atol=1e-14)
            np.testing.assert_array_equal(total, of_rank_0[0])
            np.testing.assert_array_equal(most, WIDE.max(axis=0))
            np.testing.assert_array_equal(least[:, :, 0].T, np.sort(WIDE, axis=0)[:2])


def merged_on_another_thread(backend):
    """More reductions than mpi4py has operations, each made by a thread that is not the caller's."""
    from parsolve.backends.mpi.messages import MPI, allreduce

    world, found = MPI.COMM_WORLD, set()
    with ThreadPoolExecutor(1) as progress:
        comm = SimpleNamespace(
            Allreduce=lambda *args, op: progress.submit(world.Allreduce, *args, op).result()
        )
        for _ in range(40):
            allreduce(comm, Layout([Sum(), Max()]), buffer := np.full(2, world.rank + 1.0))
            found.add(tuple(buffer))
    return found


def test_mpi_may_merge_on_a_progress_thread(on_three):
    assert on_three(merged_on_another_thread) == [{(6, 3)}] * 3
