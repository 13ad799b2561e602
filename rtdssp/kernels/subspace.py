"""Subspace tracking and the small decompositions that it needs. Vectors are the rows of their arrays."""

import numpy as np

from rtdssp.arrays import TINY, FloatArray
from rtdssp.kernels.jit import kernel

_ROUNDING = 3 * np.finfo(float).eps
_DEPENDENT = 1e-13  # of a row's energy: less than this is rounding error
_NOTHING = 1e-140  # a squared length whose square would underflow
_MAX_SWEEPS = 40


@kernel
def dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _rotate(a: FloatArray, b: FloatArray, cos: float, sin: float) -> None:
    for i in range(len(a)):
        a[i], b[i] = cos * a[i] - sin * b[i], sin * a[i] + cos * b[i]


@kernel
def jacobi_svd(matrix: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return ``left, values, right`` with ``matrix = left.T @ diag(values) @ right``, largest first.

    Rows are rotated in pairs until they are orthogonal. That takes few sweeps when they nearly are already,
    as they are for a matrix written in the previous refresh's basis. ``left`` is square; rows of ``right``
    whose value is zero are zero.
    """
    count, width = matrix.shape
    scale = TINY
    for i in range(count):
        for k in range(width):
            scale = max(scale, abs(matrix[i, k]))
    rows = matrix / scale
    left = np.zeros((count, count))
    norms = np.empty(count)
    for i in range(count):
        left[i, i] = 1.0
    for _ in range(_MAX_SWEEPS):
        for i in range(count):
            norms[i] = dot(rows[i], rows[i])
        largest = 0.0
        for i in range(count):
            for j in range(i + 1, count):
                inner, size = dot(rows[i], rows[j]), np.sqrt(norms[i] * norms[j])
                if min(norms[i], norms[j]) < _NOTHING or abs(inner) <= _ROUNDING * size:
                    continue
                largest = max(largest, abs(inner) / size)
                ratio = (norms[j] - norms[i]) / (2 * inner)
                tan = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
                cos = 1 / np.sqrt(1 + tan * tan)
                _rotate(rows[i], rows[j], cos, cos * tan)
                _rotate(left[i], left[j], cos, cos * tan)
                norms[i], norms[j] = dot(rows[i], rows[i]), dot(rows[j], rows[j])
        if largest < _DEPENDENT:
            break
    turns, values, right = np.empty((count, count)), np.zeros(count), np.zeros((count, width))
    for place in range(count):  # a selection sort compiles far faster than argsort
        best = 0
        for i in range(count):
            if norms[i] > norms[best]:
                best = i
        length = np.sqrt(max(norms[best], 0.0))
        for k in range(count):
            turns[place, k] = left[best, k]
        if norms[best] > _NOTHING:
            values[place] = length * scale
            for k in range(width):
                right[place, k] = rows[best, k] / length
        norms[best] = -1.0
    return turns, values, right


@kernel
def whitener(gram: FloatArray) -> FloatArray:
    """Return ``T`` with ``T @ gram @ T.T = I``, by a Cholesky factorisation that skips dependent rows."""
    count = len(gram)
    basis, images = np.zeros((count, count)), np.zeros((count, count))
    kept = 0
    for j in range(count):
        row, image = basis[kept], images[kept]
        for k in range(count):
            row[k], image[k] = 0.0, gram[j, k]
        row[j] = 1.0
        for i in range(kept):
            overlap = images[i, j]
            for k in range(count):
                row[k] -= overlap * basis[i, k]
                image[k] -= overlap * images[i, k]
        if image[j] > _DEPENDENT * gram[j, j] and image[j] > 0:
            length = np.sqrt(image[j])
            for k in range(count):
                row[k] /= length
                image[k] /= length
            kept += 1
    return basis[:kept]


@kernel
def orthonormal(rows: FloatArray) -> FloatArray:
    """Return an orthonormal basis of the span of ``rows``."""
    return np.dot(whitener(np.dot(rows, rows.T)), rows)


@kernel
def white_patterns(filters: FloatArray, responses: FloatArray) -> FloatArray:
    """Return the patterns of uncorrelated time courses of unit variance. ``responses`` is ``filters @ C``."""
    return np.dot(whitener(np.dot(filters, responses.T)), responses)


@kernel
def diagonalise(patterns: FloatArray, weighted: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Rotate ``patterns`` to be orthogonal in a metric, in which ``weighted`` is ``patterns @ metric``.

    Returns their energies in it, largest first, the patterns, and filters with ``filters @ patterns.T = I``.
    """
    turns, values, _ = jacobi_svd(np.dot(patterns, weighted.T))
    patterns, weighted = np.dot(turns, patterns), np.dot(turns, weighted)
    for j in range(len(values)):
        factor = 1 / values[j] if values[j] > 0 else 0.0
        for i in range(weighted.shape[1]):
            weighted[j, i] *= factor
    return values, patterns, weighted
