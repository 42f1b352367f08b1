"""Measures the rounding noise of a function from a table of its differences."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, irregular

_POINTS = 9
_ORDER = 4
_AMPLIFICATION = 70**0.5  # of independent errors, by a fourth difference
_SPACINGS = (1e-7, 1e-5, 1e-3, 1e-2)


def inward_step(x: Array, length: Array, lower: Array, upper: Array) -> Array:
    """A step of at most `length` in each variable, towards the side with more room."""
    above, below = upper - x, x - lower
    forward = (above >= below) | (above > 2 * length)
    return np.where(forward, np.minimum(length, 0.5 * above), -np.minimum(length, 0.5 * below))


def noise_level(
    function: Callable[[Array], Array],
    x: Array,
    at_x: Array,
    sizes: Array,
    lower: Array,
    upper: Array,
) -> Array:
    """The typical absolute error in each component of `function` near `x`, where it is `at_x`.

    High differences along a short line cancel the smooth part and leave the noise (Moré and
    Wild). The line is stretched for components that do not yet change along it.
    """
    noise, pending = np.zeros(at_x.size), np.ones(at_x.size, bool)
    for spacing in _SPACINGS:
        line = inward_step(x, _POINTS * spacing * sizes * irregular(x.size), lower, upper)
        table = np.array([function(x + line * (k / _POINTS)) for k in range(1, _POINTS + 1)])
        changes = np.count_nonzero(np.diff(table, axis=0), axis=0)
        estimate = 1.5 * np.median(abs(np.diff(table, _ORDER, axis=0)), axis=0) / _AMPLIFICATION
        settled = pending & (changes > _POINTS // 2)
        noise[settled] = estimate[settled]
        pending &= ~settled
        if not pending.any():
            break
    return np.nan_to_num(noise, posinf=0.0)
