"""Fingerprints that tell whether two processes round alike, and whether they hold the same numbers."""

import dataclasses
import os
import platform
import sys
import zlib
from functools import cache

import numpy as np
import scipy
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

_CODE_VARIABLES = (
    "NUMBA_CPU_NAME",
    "NUMBA_CPU_FEATURES",
    "NUMBA_ENABLE_AVX",
    "NUMBA_OPT",
    "NUMBA_DISABLE_JIT",
    "MKL_CBWR",
    "MKL_ENABLE_INSTRUCTIONS",
    "GLIBC_TUNABLES",
)


def arithmetic() -> int:
    """A number that is equal in two processes only if, as far as can be told, they round alike.

    It covers the processor, the libraries, the code that they chose for it, and BLAS's present threads.
    """
    blas = sorted(
        str([library.get(fact) for fact in ("internal_api", "version", "architecture", "num_threads")])
        for library in _blas().info()
    )
    return crc([blas, _platform(), [os.environ.get(name) for name in _CODE_VARIABLES]])


def crc(value: object, running: int = 0) -> int:
    """A checksum of the numbers and text in `value`, through containers and dataclasses.

    A function counts by its name, and any other object by its type.
    """
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return zlib.crc32(np.ravel(value).view(np.uint8).data, zlib.crc32(b"%d" % value.size, running))
    if value is None or isinstance(value, str | int | float | np.generic):
        return zlib.crc32(repr(value).encode(), running)
    if isinstance(value, list | tuple):
        for item in value:
            running = crc(item, running)
        return running
    if isinstance(value, dict):
        return crc(list(value.items()), running)
    if dataclasses.is_dataclass(value):
        return crc([getattr(value, field.name, None) for field in dataclasses.fields(value)], running)
    if sp.issparse(value):
        rows = sp.csr_array(value)
        return crc((rows.indptr, rows.indices, rows.data), running)
    return crc(getattr(value, "__name__", type(value).__name__), running)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own)

    return ThreadpoolController().select(user_api="blas")


@cache
def _platform() -> int:
    from parsolve.jit import compiler  # Numba is slow to import, and only MPI asks

    simd = getattr(sys.modules.get("numpy._core._multiarray_umath"), "__cpu_features__", None)
    versions = [platform.python_version(), np.__version__, scipy.__version__]
    libc = platform.libc_ver() if sys.platform == "linux" else None
    return crc([platform.machine(), compiler(), simd, versions, libc, _probe()])


def _probe() -> list[np.ndarray]:
    """Results that show how BLAS, LAPACK and the elementary functions round, whatever they call themselves.

    The sizes are too small for BLAS to use threads.
    """
    from scipy.linalg import cholesky

    values = 1 / np.arange(1.0, 37 * 23 + 1) + np.arange(37 * 23) % 7 / 7
    matrix = values.reshape(37, 23)
    gram = matrix.T @ matrix + np.eye(23)
    elementary = [function(values) for function in (np.exp, np.log, np.sin, np.tanh, np.cbrt)]
    return [gram, matrix @ matrix[0], values @ values, cholesky(gram), np.linalg.inv(gram), *elementary]
