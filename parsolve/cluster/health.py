"""What `parsolve doctor` finds out about a team."""

import socket
from collections import Counter
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from parsolve.backends import Shards, Sum, Team

_SIZES = (1, 100_000)
_REPEATS = 21


def examine(team: Team) -> dict[str, Any]:
    """Where the team's members run, with how many BLAS threads, and how long they take to add vectors."""
    members = team.rows(np.zeros((team.size, 1)), "members")
    with team.thread_cap(), team.shard(_member, members, work=10**9) as shards:  # a shard for every thread
        hosts, threads = shards.collect(_describe)
        seconds = {str(size): _reduction_seconds(shards, size) for size in _SIZES}
    return {
        "backend": team.name,
        "workers": team.size,
        "hosts": dict(Counter(hosts.tolist())),
        "blas_threads": int(threads.max()),
        "reduction_seconds": seconds,
    }


def _member(start: int, rows: np.ndarray) -> int:
    return start


def _describe(member: int) -> tuple[np.ndarray, np.ndarray]:
    threads = [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
    return np.array([socket.gethostname()]), np.array([max(threads, default=1)])


def _echo(member: int, x: np.ndarray) -> tuple[np.ndarray]:
    return (x,)


def _reduction_seconds(shards: Shards, size: int) -> float:
    x, seconds = np.ones(size), []
    for _ in range(_REPEATS):
        began = perf_counter()
        shards.reduce(_echo, x, into=[Sum(size)])
        seconds.append(perf_counter() - began)
    return median(seconds)
