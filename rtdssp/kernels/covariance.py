"""Sums of outer products, which fill a lower triangle, and products with symmetric matrices."""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from rtdssp.arrays import FloatArray
from rtdssp.kernels.jit import kernel
from rtdssp.kernels.subspace import dot

# Numba has no syrk, which does half the work of a general product. Bound by name, it can be cached.
add_symbol("rtdssp_dsyrk", get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"))
_dsyrk: Any = types.ExternalFunction("rtdssp_dsyrk", types.void(*[types.voidptr] * 10))
# BLAS takes everything by reference, and sees our lower triangle as its upper one.
_UPPER, _PLAIN = (np.frombuffer(flag, dtype=np.uint8) for flag in (b"U", b"N"))
_ONE = np.ones(1)
_TILE, _PANEL = 8, 64


@kernel
def add_outer_products(total: FloatArray, samples: FloatArray, shape: np.ndarray) -> None:
    """Add the products of ``samples`` (n_times, n_channels) to ``total``. ``shape`` is room for two int32."""
    shape[0], shape[1] = samples.shape
    n_times, n, one = shape.ctypes, shape[1:].ctypes, _ONE.ctypes
    _dsyrk(_UPPER.ctypes, _PLAIN.ctypes, n, n_times, one, samples.ctypes, n, one, total.ctypes, n)


@kernel
def high_pass(samples: FloatArray, pole: float, low: FloatArray, out: FloatArray) -> None:
    """Filter each column with one pole, to a gain of 1 at the highest frequency. ``low`` is the state."""
    gain, rate = (1 + pole) / 2, 1 - pole
    for t in range(len(samples)):
        for i in range(len(low)):
            step = samples[t, i] - low[i]
            out[t, i] = gain * step
            low[i] += rate * step


@kernel
def add_responses(responses: FloatArray, filters: FloatArray, samples: FloatArray) -> None:
    """Add ``filters @ samples.T @ samples``. Four samples at a time, this takes half as long as BLAS."""
    n, whole = samples.shape[1], len(samples) // 4 * 4
    for t in range(0, whole, 4):
        first, second, third, fourth = samples[t], samples[t + 1], samples[t + 2], samples[t + 3]
        for j in range(len(filters)):
            a = b = c = d = 0.0
            for i in range(n):
                a += filters[j, i] * first[i]
                b += filters[j, i] * second[i]
                c += filters[j, i] * third[i]
                d += filters[j, i] * fourth[i]
            for i in range(n):
                responses[j, i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]
    for t in range(whole, len(samples)):
        for j in range(len(filters)):
            course = dot(filters[j], samples[t])
            for i in range(n):
                responses[j, i] += course * samples[t, i]


@kernel
def mirror(matrix: FloatArray) -> None:
    """Copy the lower triangle of ``matrix`` to its upper one."""
    n = len(matrix)
    for start in range(0, n, _TILE):
        for j in range(min(start + _TILE, n)):
            for i in range(max(start, j + 1), min(start + _TILE, n)):
                matrix[j, i] = matrix[i, j]


@kernel
def symmetric_product(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """Return ``rows @ matrix`` for a few rows and a symmetric matrix.

    In panels, BLAS takes its path for small matrices, which is twice as fast since it does not repack them.
    """
    columns, out = np.ascontiguousarray(rows.T), np.empty((len(matrix), len(rows)))
    if len(rows):
        for start in range(0, len(matrix), _PANEL):
            np.dot(matrix[start : start + _PANEL], columns, out[start : start + _PANEL])
    return np.ascontiguousarray(out.T)


@kernel
def close_block(total: FloatArray, closed: FloatArray, blocks: FloatArray, oldest: int) -> None:
    """Replace the oldest block by what ``total`` has gained over ``closed``, and sum both afresh."""
    for i in range(len(total)):
        for j in range(i + 1):
            blocks[oldest, i, j] = total[i, j] - closed[i, j]
            closed[i, j] = 0.0
        for block in range(len(blocks)):
            for j in range(i + 1):
                closed[i, j] += blocks[block, i, j]
        for j in range(i + 1):
            total[i, j] = closed[i, j]
