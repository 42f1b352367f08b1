"""Array types, and the norms that the iteration takes too often to afford NumPy's overhead."""

from __future__ import annotations

from math import isfinite, nan, sqrt
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dasum, ddot, idamax

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300  # Added to a length, this keeps 0 / 0 from being NaN.
# Arithmetic on numbers near 1 can leave this much where the exact result is 0.
ROUND_OFF = 100 * EPSILON
# Shorter vectors go straight to BLAS, which is several times as quick to call as NumPy. On longer
# ones its sums depend on their alignment in memory, and results would not repeat.
_BLAS_BELOW = 128
_PYTHON_SUM_UP_TO = 40  # Python sums this many entries in less time than a NumPy call takes.
_DOT_UP_TO = 10_000  # A longer inner product would wake OpenBLAS's threads, which then spin.


def scatter(indices: Indices, values: Array, size: int) -> Array:
    """Add each value at its index to a vector of zeros."""
    # With nothing to add, `bincount` would return integers.
    return cast("Array", np.bincount(indices, values, size)) if indices.size else np.zeros(size)


def squared(value: float) -> float:
    """The square, which is infinite where Python's `**` would raise OverflowError."""
    return value * value


def quotient(numerator: float, denominator: float) -> float:
    """Division as NumPy does it, where Python would raise: by zero it gives an infinity or NaN."""
    return numerator / denominator if denominator else float(np.divide(numerator, denominator))


def largest(vector: Array, default: float = 0.0) -> float:
    """The largest entry, NaN if there is one, or `default` if there are no entries."""
    return vector.item(vector.argmax()) if vector.size else default


def smallest(vector: Array, default: float = 0.0) -> float:
    """The smallest entry, NaN if there is one, or `default` if there are no entries."""
    return vector.item(vector.argmin()) if vector.size else default


def max_norm(vector: Array) -> float:
    """The largest magnitude, or NaN if there is one; 0 for an empty vector."""
    if 0 < vector.size < _BLAS_BELOW:
        total = dasum(vector)
        return abs(vector.item(idamax(vector))) if total == total else nan
    return largest(abs(vector))


def one_norm(vector: Array) -> float:
    """The sum of magnitudes."""
    total: float = (
        dasum(vector) if 0 < vector.size < _BLAS_BELOW else float(np.add.reduce(abs(vector)))
    )
    return total


def total(vector: Array) -> float:
    """The sum."""
    return float(np.add.reduce(vector)) if vector.size > _PYTHON_SUM_UP_TO else sum(vector.tolist())


def dot(left: Array, right: Array) -> float:
    """The inner product of two vectors."""
    if 0 < left.size < _BLAS_BELOW:
        product: float = ddot(left, right)
        return product
    return float(left.dot(right) if left.size <= _DOT_UP_TO else np.einsum("i,i", left, right))


def two_norm(vector: Array) -> float:
    """The Euclidean length."""
    return sqrt(ddot(vector, vector) if 0 < vector.size < _BLAS_BELOW else dot(vector, vector))


def all_finite(values: Array) -> bool:
    """Whether no entry is NaN or infinite."""
    flat = values.ravel("K")
    return isfinite(ddot(flat, flat) if 0 < flat.size < _BLAS_BELOW else dot(flat, flat)) or bool(
        np.isfinite(flat).all()
    )


def advanced(values: Array, alpha: float, changes: Array) -> Array:
    """`values + alpha * changes`."""
    return values + changes if alpha == 1 else values + alpha * changes


def join(parts: list[Array]) -> Array:
    """The vectors end to end, which is the vector itself if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts) if parts else np.zeros(0)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value lies above its upper limit (positive) or below its lower (negative)."""
    return values - np.minimum(np.maximum(values, lower), upper)


def power_of_two(values: Array) -> Array:
    """The nearest powers of two, by which scaling is exact."""
    return np.exp2(np.rint(np.log2(values)))


def irregular(count: int) -> Array:
    """Fixed numbers in [0.5, 1) with no pattern, for probes that symmetry must not fool."""
    return 0.5 + 0.5 * (np.arange(1.0, count + 1) * 0.6180339887498949 % 1.0)
