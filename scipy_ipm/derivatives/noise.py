"""Measures the rounding noise of a function from its values along a short line."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, irregular
from .layout import Sampler

# Uneven positions along a line, so that a staircase cannot pass for a straight line.
_POSITIONS = np.cumsum(irregular(9)) / irregular(9).sum()
_CUBICS = np.vander(_POSITIONS, 4)
_ROUGH_PART = np.eye(9) - _CUBICS @ np.linalg.pinv(_CUBICS)
_SPACINGS = (1e-7, 1e-5, 1e-3, 1e-2)


def inward_step(x: Array, length: Array, lower: Array, upper: Array) -> Array:
    """A step of at most `length` in each variable, towards the side with more room."""
    above, below = upper - x, x - lower
    forward = (above >= below) | (above > 2 * length)
    return np.where(forward, np.minimum(length, 0.5 * above), -np.minimum(length, 0.5 * below))


def noise_level(
    sampler: Sampler,
    x: Array,
    count: int,
    sizes: Array,
    lower: Array,
    upper: Array,
) -> Array:
    """The typical absolute error in each of the `count` components of a function near `x`.

    A cubic through values along a short line takes the smooth part and leaves the noise. The line
    is stretched for components that do not yet change along it.
    """
    noise, pending = np.zeros(count), np.ones(count, bool)
    for spacing in _SPACINGS:
        line = inward_step(x, _POSITIONS.size * spacing * sizes * irregular(x.size), lower, upper)
        table = np.empty((_POSITIONS.size, count))
        sampler([x + position * line for position in _POSITIONS], table)
        changes = np.count_nonzero(np.diff(table, axis=0), axis=0)
        estimate = 2 * np.median(abs(_ROUGH_PART.dot(table - table[0])), axis=0)
        settled = pending & (changes > _POSITIONS.size // 2)
        noise[settled] = estimate[settled]
        pending &= ~settled
        if not pending.any():
            break
    return np.nan_to_num(noise, posinf=0.0)
