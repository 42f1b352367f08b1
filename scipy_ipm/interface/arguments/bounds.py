"""Reads every form of `bounds` into two vectors."""

from __future__ import annotations

from math import inf
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ...arrays import ROUND_OFF, Array
from ..evaluation.coerce import as_floats, plain

_WRONG_LENGTH = "The number of bounds is not compatible with the length of `x0`."


def _limit(value: Any, index: int) -> float:
    if value is None:
        return np.nan
    array = as_floats(value, f"bounds[{index}] holds")
    if array.size != 1:
        raise ValueError(f"bounds[{index}] must hold two numbers, but one has shape {array.shape}.")
    return float(array.item())


def _from_pairs(bounds: Any) -> Array:
    try:
        pairs = bounds if isinstance(bounds, np.ndarray) else list(bounds)
    except TypeError:
        raise TypeError("bounds must be a `Bounds` or a sequence of (min, max) pairs.") from None
    try:
        table = np.array(pairs, float)
        if table.ndim == 2 and table.shape[1] == 2:
            return table
    except (TypeError, ValueError):
        pass  # The loop below reads size-1 arrays among numbers, and reports any real fault.
    table = np.empty((len(pairs), 2))
    for index, pair in enumerate(pairs):
        try:
            low, high = pair
        except (TypeError, ValueError):
            raise ValueError(f"bounds[{index}] must be a (min, max) pair, not {pair!r}.") from None
        table[index] = _limit(low, index), _limit(high, index)
    return table


def uncrossed(lower: Array, upper: Array) -> Array:
    """The lower limits, moved onto the upper ones where they exceed those only by rounding."""
    if not np.count_nonzero(lower > upper):
        return lower
    unit = np.where((lower == 0) | (upper == 0), 1.0, np.minimum(abs(lower), abs(upper)))
    return np.where((lower > upper) & (lower - upper < ROUND_OFF * unit), upper, lower)


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """The lower and upper bounds of `n` variables. None and NaN mean no limit.

    Bounds that differ only by rounding, such as 0.3 and 0.1 + 0.2, fix their variable.
    """
    if bounds is None:
        return np.full(n, -inf), np.full(n, inf)
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _from_pairs(bounds).T
    limits = []
    for side, absent in zip(sides, (-inf, inf), strict=True):
        values = np.array(plain(side), float).ravel()
        if values.size not in (1, n):
            raise ValueError(f"{_WRONG_LENGTH} bounds has {values.size} entries and x0 has {n}.")
        limits.append(np.where(values == values, values, np.full(n, absent)))
    lower, upper = uncrossed(*limits), limits[1]
    if np.count_nonzero(wrong := (upper < lower) | (lower == inf) | (upper == -inf)):
        index = int(wrong.argmax())
        reason = "An upper bound is less than the corresponding lower bound."
        reason = reason if upper[index] < lower[index] else "A bound admits no finite value."
        raise ValueError(f"{reason} bounds[{index}] is ({lower[index]}, {upper[index]}).")
    return lower, np.where(upper - lower < ROUND_OFF * abs(lower), lower, upper)
