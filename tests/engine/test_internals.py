"""The private parts of Numba and distributed that parsolve relies on.

Some uses fall back silently, and others fail far from their cause. A failure here names the part that a new
version has changed, and the one module to mend.
"""

import asyncio
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import version

import numba
import numpy as np
import pytest
from distributed import get_worker

MODULES = {"numba": "parsolve.jit.internals", "distributed": "parsolve.backends.dask.internals"}
compiled = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="kernels are interpreted")


@contextmanager
def relying_on(library, part):
    """Gives parsolve's module for `library`. Any failure in the block is put down to `part`."""
    try:
        yield import_module(MODULES[library])
    except Exception as error:
        pytest.fail(f"{library} {version(library)} has changed {part}; mend {MODULES[library]} ({error!r})")


def double(x):
    return 2 * x


def new_kernel(internals):
    internals.attach_cache(kernel := numba.njit(double))
    return kernel


@compiled
def test_numba_keeps_and_loads_kernels_through_our_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with relying_on("numba", "Dispatcher._cache, Codegen.magic_tuple or CompileResult._reduce") as jit:
        assert new_kernel(jit)(1.5) == 3 and list(tmp_path.rglob("*.kernel"))
    with relying_on("numba", "Dispatcher.compile, which no longer ends a turn at compiling"):
        assert not list(tmp_path.rglob("*.lock"))
    with relying_on("numba", "CompileResult._rebuild or rtsys.initialize, so kernels load slowly"):
        again = new_kernel(jit)
        monkeypatch.setattr(again.targetctx, "refresh", None)
        assert again(1.5) == 3 and again.stats.cache_hits and not again.stats.cache_misses
    with relying_on("numba", "the names of its settings"):
        assert all(hasattr(numba.config, name) for name in jit._SETTINGS)


@compiled
def test_numba_emits_a_prefetch():
    with relying_on("numba", "BaseContext.make_array, or llvmlite's declare_intrinsic") as jit:
        prefetch = jit.prefetch

        @numba.njit
        def first(array):
            prefetch(array, 1000)
            return array[0]

        assert first(np.ones(2)) == 1 and "llvm.prefetch" in first.inspect_llvm(first.signatures[0])


def test_the_scheduler_reports_heartbeats(client):
    with relying_on("distributed", "the scheduler's `identity`, or its facts about a worker") as dask:
        beats = dask.heartbeats(client, 30)
        assert {worker: beat.threads for worker, beat in beats.items()} == client.nthreads()
        assert all(beat.time > 0 and not beat.paused for beat in beats.values())
    with relying_on("distributed", "the scheduler's `processing`"):
        assert dask.assigned_tasks(client, 30).keys() == beats.keys()


def test_a_connection_leaves_both_event_loops(client):
    def greet_callers(dask_worker):
        from parsolve.backends.dask.internals import accept_sockets

        def greet(key, connection):
            with connection:
                connection.sendall(key.encode())

        dask_worker.usual_handlers = dict(dask_worker.handlers)
        accept_sockets(dask_worker, greet)

    worker = min(client.nthreads())
    with relying_on("distributed", "Worker.handlers, `connection_args` or the stream of a TCP comm") as dask:
        client.run(greet_callers, workers=[worker])
        try:
            with client.sync(dask.open_socket, client, worker, "abc", callback_timeout=30) as connection:
                connection.settimeout(30)
                assert [connection.recv(9), connection.recv(9)] == [b"abc", b""]
        finally:
            client.run(
                lambda dask_worker: dask_worker.handlers.update(dask_worker.usual_handlers), workers=[worker]
            )


def test_actors_answer_direct_and_relayed_calls(client):
    class Echo:
        async def reverse(self, message):
            return message[::-1]

        async def fail(self, message):
            raise KeyError(message)

        async def ask_itself(self, key):
            from parsolve.backends.dask import internals as dask

            worker, key = get_worker(), key.decode()
            assert dask.actor_on(worker, key) is self and dask.threads_of(worker) == 1
            return await dask.call_actor(dask.direct(worker, worker.address), key, "reverse", b"abc")

    def call(connection, method, message):
        answer = dask.call_actor(connection, actor.key, method, message)
        return asyncio.run_coroutine_threadsafe(answer, loop).result(30)

    worker = min(client.nthreads())
    actor = client.submit(Echo, actor=True, workers=[worker], pure=False)
    actor.result(30)
    with relying_on("distributed", "Client.loop") as dask:
        assert (loop := dask.event_loop(client)).is_running()
    with relying_on("distributed", "Client.rpc, or the worker's `identity` or `actor_execute`"):
        dask.ping(client, worker, 30)
        assert call(dask.direct(client, worker), "reverse", b"abc") == b"cba"
        assert isinstance(call(dask.direct(client, worker), "fail", b""), KeyError)
    with relying_on("distributed", "ProxyRPC"):
        assert call(dask.relayed(client, worker), "reverse", b"abc") == b"cba"
    with relying_on("distributed", "Worker.rpc, or `actors` or `nthreads` of Worker.state"):
        assert call(dask.direct(client, worker), "ask_itself", actor.key.encode()) == b"cba"
