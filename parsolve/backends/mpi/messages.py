"""MPI's collectives on packed buffers. Importing this module starts MPI."""

import io
from typing import Any

import numpy as np

from parsolve.backends.fields import Layout, Sum
from parsolve.backends.shards import Numbered
from parsolve.errors import InputError

try:
    from mpi4py import MPI
    from mpi4py.util import pkl5
except (ImportError, RuntimeError) as error:  # mpi4py raises RuntimeError when it finds no library
    raise InputError(
        "the MPI backend needs an MPI library, and none could be loaded. On a cluster, load the site's MPI "
        f"module; elsewhere run `pip install mpich`. (mpi4py said: {str(error).splitlines()[0]})"
    ) from None

__all__ = ["MPI", "allgather_arrays", "allreduce", "pkl5"]

PACKED_NUMBERS = 2**18
"""Up to here a reduction is one message. Above, bandwidth matters more than latency."""
MESSAGE_BYTES = 2**30
"""Longer messages are split: many MPI libraries count bytes in 32 bits."""


def allreduce(comm: MPI.Intracomm, layout: Layout, buffer: np.ndarray) -> None:
    """Merge `buffer` over the ranks, in place, leaving the same bits on all of them."""
    if buffer.size <= PACKED_NUMBERS:
        _allreduce_packed(comm, layout, buffer)
        return
    for field, values in layout.views(buffer):
        for kind, piece in field.split(values, MESSAGE_BYTES // 8):
            if isinstance(kind, Sum):  # a native Allreduce need not round alike on every rank
                sent, received = (MPI.IN_PLACE, piece) if comm.rank == 0 else (piece, None)
                comm.Reduce(sent, received, op=MPI.SUM)
                comm.Bcast(piece)
            else:
                _allreduce_packed(comm, Layout([kind]), piece)


def _allreduce_packed(comm: MPI.Intracomm, layout: Layout, buffer: np.ndarray) -> None:
    def merge(other: Any, target: Any, _: MPI.Datatype) -> None:  # MPI may call it on a thread of its own
        layout.merge(np.frombuffer(target), np.frombuffer(other))

    # As one element of its own type, the buffer reaches the operation whole. Declaring that non-commutative
    # makes MPI merge in rank order, on every rank.
    whole = MPI.DOUBLE.Create_contiguous(buffer.size).Commit()
    operation = MPI.Op.Create(merge, commute=False)
    try:
        comm.Allreduce(MPI.IN_PLACE, [buffer, 1, whole], op=operation)
    finally:
        operation.Free()
        whole.Free()


def allgather_arrays(comm: MPI.Intracomm, numbered: Numbered) -> Numbered:
    """Every rank's list of (number, arrays), sent as a stream of .npy records."""
    stream = io.BytesIO()
    for number, arrays in numbered:
        for array in (np.array([number, len(arrays)]), *arrays):
            np.save(stream, array, allow_pickle=False)
    mine = np.frombuffer(stream.getbuffer(), dtype=np.uint8)
    sizes = np.empty(comm.size, dtype=np.int64)
    comm.Allgather(np.array([mine.size], dtype=np.int64), sizes)
    total, starts = int(sizes.sum()), np.cumsum(sizes) - sizes

    stream = io.BytesIO(bytes(total))
    everything = np.frombuffer(stream.getbuffer(), dtype=np.uint8)
    for low in range(0, total, MESSAGE_BYTES):
        window = everything[low : low + MESSAGE_BYTES]
        begin, end = (np.clip(edge - low, 0, window.size) for edge in (starts, starts + sizes))
        skip = max(0, low - starts[comm.rank])
        counts = end - begin
        comm.Allgatherv(mine[skip : skip + counts[comm.rank]], [window, counts, begin, MPI.BYTE])

    gathered = []
    while stream.tell() < total:
        number, count = np.load(stream).tolist()
        gathered.append((number, tuple(np.load(stream) for _ in range(count))))
    return gathered
