"""Array types, and the norms that the iteration takes too often to afford NumPy's overhead."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)

# scatter(indices, values, size) adds each value at its index to a vector of zeros.
scatter = cast("Callable[[Indices, Array, int], Array]", np.bincount)


def largest(vector: Array, default: float = 0.0) -> float:
    """The largest entry, NaN if there is one, or `default` if there are no entries."""
    return float(vector[vector.argmax()]) if vector.size else default


def smallest(vector: Array, default: float = 0.0) -> float:
    """The smallest entry, NaN if there is one, or `default` if there are no entries."""
    return float(vector[vector.argmin()]) if vector.size else default


def max_norm(vector: Array) -> float:
    """The largest magnitude; 0 for an empty vector."""
    if not vector.size:
        return 0.0
    magnitudes = abs(vector)
    return float(magnitudes[magnitudes.argmax()])


def one_norm(vector: Array) -> float:
    """The sum of magnitudes."""
    return float(np.add.reduce(abs(vector))) if vector.size else 0.0


def all_finite(values: Array) -> bool:
    """Whether no entry is NaN or infinite."""
    return isfinite(np.add.reduce(values, None)) or bool(np.isfinite(values).all())


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value lies above its upper limit (positive) or below its lower (negative)."""
    return values - np.minimum(np.maximum(values, lower), upper)


def power_of_two(values: Array) -> Array:
    """The nearest powers of two, by which scaling is exact."""
    return np.exp2(np.rint(np.log2(values)))


def irregular(count: int) -> Array:
    """Fixed numbers in [0.5, 1) with no pattern, for probes that symmetry must not fool."""
    return 0.5 + 0.5 * (np.arange(1.0, count + 1) * 0.6180339887498949 % 1.0)
