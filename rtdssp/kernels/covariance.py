"""Sums of outer products."""

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from rtdssp.arrays import FloatArray
from rtdssp.kernels.jit import kernel

# Numba has no syrk, which does half the work of a general product. Bound by name, it can be cached.
add_symbol("rtdssp_dsyrk", get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"))
_dsyrk = types.ExternalFunction("rtdssp_dsyrk", types.void(*[types.voidptr] * 10))
_FLAGS = np.frombuffer(b"UN", dtype=np.uint8)
_ONE = np.ones(1)
_TILE = 16


@kernel
def add_outer_products(total: FloatArray, samples: FloatArray, shape: np.ndarray) -> None:
    """Add the products of ``samples`` (n_times, n_channels) to the lower triangle of ``total``.

    ``shape`` is scratch space for two int32, since BLAS takes its sizes by reference.
    """
    shape[0], shape[1] = samples.shape
    n_times, n, one = shape.ctypes, shape[1:].ctypes, _ONE.ctypes
    _dsyrk(_FLAGS.ctypes, _FLAGS[1:].ctypes, n, n_times, one, samples.ctypes, n, one, total.ctypes, n)


@kernel
def sum_triangles(lower: FloatArray, out: FloatArray) -> None:
    """Write the sum of the lower triangles in ``lower`` (count, n, n) to that of ``out``."""
    for i in range(len(out)):
        row = out[i, : i + 1]
        row[:] = 0.0
        for matrix in lower:
            part = matrix[i, : i + 1]
            for j in range(i + 1):
                row[j] += part[j]


@kernel
def mirror(matrix: FloatArray) -> None:
    """Copy the lower triangle of ``matrix`` to its upper one."""
    n = len(matrix)
    for start in range(0, n, _TILE):
        for j in range(min(start + _TILE, n)):
            for i in range(max(start, j + 1), min(start + _TILE, n)):
                matrix[j, i] = matrix[i, j]
