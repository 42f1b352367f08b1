"""Measures the rounding noise of a function from its values along a short line."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import EPSILON, Array, irregular
from .layout import Sampler

# The samples are unevenly spaced, so that a staircase cannot pass for a straight line.
_POSITIONS = np.cumsum(irregular(9)) / irregular(9).sum()


def _divided_differences(order: int) -> Array:
    """The matrix that maps values at `_POSITIONS` to their divided differences of this order."""
    matrix: Array = np.eye(_POSITIONS.size)
    for k in range(1, order + 1):
        matrix = np.diff(matrix, axis=0) / (_POSITIONS[k:] - _POSITIONS[:-k])[:, None]
    return matrix


# Each matrix in `_RESIDUALS` maps the samples to their residuals from one fit: a cubic, a quintic,
# and the chord between each point's two neighbours.
_POWERS = [np.vander(_POSITIONS - 0.5, degree + 1) for degree in (3, 5)]
_RESIDUALS = [np.eye(9) - powers @ np.linalg.pinv(powers) for powers in _POWERS]
_CHORDS, _FOURTH = _divided_differences(2), _divided_differences(4)
_RESIDUALS.append(_CHORDS / abs(_CHORDS).max(axis=1)[:, None])
# The cubic's residual is capped at this multiple of the other two. Noise leaves about as much after
# a quintic as after a cubic, and a smooth function far less (Moré and Wild). Noise also takes most
# points off their chords, and a kink only two.
_RESIDUAL_RATIO = 10.0
# Noise below this fraction of the samples' range is the rounding of the samples and of the fit.
_ROUNDING = 30 * EPSILON
_SPACINGS = (1e-7, 1e-5, 1e-3, 1e-2)  # These sample spacings, in sizes, are tried in turn.


def noise_level(
    sampler: Sampler, x: Array, count: int, sizes: Array, resolution: Array,
    inward: Callable[[Array, Array], Array],
) -> Array:  # fmt: skip
    """The typical absolute error in each of the `count` components of a function near `x`.

    A cubic through values along a short line takes the smooth part and leaves the noise. The line
    is stretched for components that do not yet change along it.
    """
    noise, pending = np.zeros(count), np.ones(count, bool)
    # Even the closest samples must be several floats apart, or most of them would coincide.
    sizes = np.maximum(sizes, _ROUNDING / EPSILON / _SPACINGS[0] * resolution)
    for spacing in _SPACINGS:
        line = inward(x, _POSITIONS.size * spacing * sizes * irregular(x.size))
        table = np.empty((_POSITIONS.size, count))
        points = [x + position * line for position in _POSITIONS]
        if spacing == _SPACINGS[0]:
            sampler(points, table)
        else:  # The ends alone show whether this line is still too short.
            sampler(points[::8], table[::8])
            if not np.count_nonzero(pending & (table[0] != table[-1])):
                continue
            sampler(points[1:-1], table[1:-1])
        changes = np.count_nonzero(jumps := abs(np.diff(table, axis=0)), axis=0)
        cubic, *others = (np.median(abs(fit.dot(table - table[0])), axis=0) for fit in _RESIDUALS)
        estimate = 2 * np.minimum(cubic, _RESIDUAL_RATIO * np.minimum(*others))
        if spacing > _SPACINGS[0]:  # Noise that a shorter line missed is at most the least jump.
            estimate = np.minimum(estimate, np.where(jumps > 0, jumps, np.inf).min(axis=0))
        # Where the line climbs far above the value at x, it shows the rounding of those values.
        estimate *= estimate > _ROUNDING * np.ptp(table, axis=0)
        # The higher differences of noise change sign, and those of a steep function do not.
        estimate *= abs(np.sign(_FOURTH.dot(table - table[0])).sum(axis=0)) < len(_FOURTH)
        settled = pending & (changes > _POSITIONS.size // 2)
        noise[settled] = estimate[settled]
        pending &= ~settled
        if not pending.any():
            break
    return np.nan_to_num(noise, posinf=0.0)
