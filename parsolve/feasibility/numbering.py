"""A shard's own numbering of the unknowns, which keeps x in the cache and the indices short.

In an image, a ray that runs down the rows meets one pixel in each cache line, and lines that are a power of
two apart also compete for one cache set. Such a matrix gives itself away: many of the gaps between a row's
consecutive columns are about one stride, the image's width. Nothing else about the geometry is needed.

Columns that are a stride apart are then interleaved, eight to a cache line, and each band of eight strides is
followed by one empty line. The row's indices are stored as 16-bit steps, which adds a sixth to the memory of
float64 rows and a quarter to that of float32 ones.
"""

from typing import NamedTuple

import numpy as np

from parsolve.jit import kernel

_LINE = 8  # numbers in a cache line
_CACHED_UNKNOWNS = 4096  # so few fit the first cache in any order
_LONG_ROW = 32  # entries; shorter rows find their lines still cached from the rows before
_ENTRIES_PER_UNKNOWN = 8  # with fewer, moving x to its places costs more than it saves
_SAMPLED_ROWS = 256
_TELLING_SHARE = 0.1  # of the gaps, within two columns of the stride


class Numbering(NamedTuple):
    steps: np.ndarray
    heads: np.ndarray
    """As `kernels.py` takes them."""
    places: np.ndarray
    """Where each unknown is kept."""
    occupants: np.ndarray
    """The unknown in each place; 0 in an empty one."""


def find_stride(indptr: np.ndarray, indices: np.ndarray, n: int) -> int | None:
    """The stride of a grid of unknowns, if the rows show one and renumbering would pay."""
    m = len(indptr) - 1
    if n <= _CACHED_UNKNOWNS or len(indices) < max(_LONG_ROW * m, _ENTRIES_PER_UNKNOWN * n):
        return None
    rows = np.random.default_rng(0).integers(m, size=_SAMPLED_ROWS)
    sample = np.concatenate([indices[indptr[i] : indptr[i + 1]] for i in rows.tolist()])
    gaps = np.abs(np.diff(sample.astype(np.int64)))
    strides, counts = np.unique(gaps[gaps > 2 * _LINE], return_counts=True)
    if not len(strides):
        return None
    stride = int(strides[counts.argmax()])
    return stride if counts[np.abs(strides - stride) <= 2].sum() >= _TELLING_SHARE * len(gaps) else None


def renumber(indptr: np.ndarray, indices: np.ndarray, n: int, stride: int | None) -> Numbering | None:
    """The numbering for this stride, or the given one without it. None if a step does not fit 16 bits."""
    places = columns = np.arange(n)
    if stride is not None:
        line, across = np.divmod(columns, stride)
        places = line // _LINE * (stride + 1) * _LINE + across * _LINE + line % _LINE
    if (size := int(places.max()) + 1) > np.iinfo(np.int32).max:
        return None
    steps, heads = np.empty(len(indices), np.int16), np.zeros(len(indptr) - 1, np.int32)
    if not _fill_steps(indptr, indices, places.astype(np.int32), steps, heads):
        return None
    occupants = np.zeros(size, np.intp)
    occupants[places] = columns
    return Numbering(steps, heads, places, occupants)


@kernel
def _fill_steps(
    indptr: np.ndarray, indices: np.ndarray, places: np.ndarray, steps: np.ndarray, heads: np.ndarray
) -> bool:
    for i in range(len(heads)):
        first, last, lost = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), 0
        if first < last:
            heads[i] = before = places[indices[first]]
            for k in range(first, last):
                place = places[indices[k]]
                steps[k] = place - before
                lost |= np.int16(place - before) - (place - before)
                before = place
        if lost:
            return False
    return True
