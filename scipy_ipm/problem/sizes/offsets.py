"""Finds variables, such as dates and coordinates, that matter on a scale far below their value.

Steps in proportion to such a variable would skip over the functions' features. So it is solved
for as its distance from the start.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from ...arrays import EPSILON, Array, Indices, Mask, dot, irregular, max_norm
from ..base import Problem, Values
from ..probing import values_at
from .estimate import guess_sizes
from .probe import LARGE

# A variable has an offset if its range, or the distance over which a function curves, is below this
# fraction of `|x|`.
_NARROW = 1e-3
# Probes start at the first fraction of `|x|`, shrink by the second, and stop at the third.
_FIRST_STEP, _SHORTER, _SHORTEST = _NARROW**2, 1e-2, 30 * EPSILON
# A second difference must shrink with the square of these shares of its step, to this relative
# error. Noise passes one such test too often.
_SHARES, _PARABOLA_TOLERANCE = (0.5, 0.3), 0.2
# A variable that is not large is probed only if the first step changes a function by this fraction.
# Slighter features there are more often ripples, which should count as noise.
_STEEP = 1e-2
_SLOPES_BELOW = 30  # With fewer variables, SQP begins with the slopes at the start in any case.
_MAX_GROUPS = 30  # With more groups of variables than this, all are probed together.


def offsets(problem: Problem, first: Values, scales: Array | None, is_fit: bool) -> Array:
    """The start of each variable that has an offset, and 0 for the others.

    The user's `scales`, if given, take the place of all probes.
    """
    x = first.x
    if scales is not None:
        return np.where(scales < _NARROW * abs(x), x, 0.0)
    found, is_steep = np.zeros(x.size), _is_steep(problem, first, is_fit)
    if max_norm(x) >= LARGE:
        found += _among(problem, first, np.flatnonzero(abs(x) >= LARGE), _NARROW)
    if is_steep and (others := np.flatnonzero((abs(x) < LARGE) & (x != 0))).size:
        found += _among(problem, first, others, sqrt(_STEEP))
    return found


def _is_steep(problem: Problem, first: Values, is_fit: bool) -> bool:
    """Whether a function changes by much of its value over a probe of the variables not large."""
    if not np.count_nonzero(lengths := _FIRST_STEP * abs(x := first.x) * (abs(x) < LARGE)):
        return False
    changes: Array
    # Differences with other sizes than 1, as a fit's have, could not be used again.
    is_resized = problem.is_differenced and (
        is_fit or np.count_nonzero(guess_sizes(problem, x) - 1)
    )
    if is_resized or x.size >= _SLOPES_BELOW:
        probe = problem.probe(x + problem.precision.generic_step(x, lengths))
        change, changes = probe.objective - first.objective, probe.constraints - first.constraints
    else:
        gradient, jacobian = problem.slopes(x)
        change, changes = dot(abs(gradient), lengths), jacobian.dot(lengths)
    # A row is often 0 by design, so its unit stands in for that value.
    is_level = not changes.size or max_norm(changes / (abs(first.constraints) + 1)) <= _STEEP
    return not (is_level and abs(change) <= _STEEP * abs(first.objective))


def _among(problem: Problem, first: Values, probed: Indices, least: float) -> Array:
    """The offsets of the `probed` variables. See `_curvatures` for `least`."""
    x, found = first.x, np.zeros(first.x.size)
    is_narrow = problem.upper - problem.lower < _NARROW * abs(x)
    values = np.append(first.objective, first.constraints)
    # Variables that start at nearly the same value form a group, like the dates of a schedule.
    probed = probed[np.argsort(x[probed])]
    gaps = np.diff(x[probed]) > _NARROW * abs(x[probed[1:]])
    groups = np.split(probed, 1 + np.flatnonzero(gaps))
    if len(groups) > 1 and not _curvatures(problem, x, values, probed, _FIRST_STEP, least).any():
        groups = [group for group in groups if is_narrow[group].any()]
    for group in groups if len(groups) <= _MAX_GROUPS else [probed]:
        if is_narrow[group].any() or _curves_sharply(problem, x, values, group, least):
            found[group] = x[group]
    return found


def _curves_sharply(
    problem: Problem, x: Array, values: Array, moved: Indices, least: float
) -> bool:
    """Whether some function has high curvature in the `moved` variables that is not just noise."""
    part = _FIRST_STEP
    curvatures = _curvatures(problem, x, values, moved, part, least)
    is_sharp = curvatures != 0

    def agrees(share: float) -> Mask:
        other = _curvatures(problem, x, values, moved, share * part, 0.0) / share**2
        return abs(other - curvatures) < _PARABOLA_TOLERANCE * abs(curvatures)

    if least > _NARROW and is_sharp.any():
        # Beside a minimum of 0 any function is steep, but it stays a parabola over longer steps.
        is_sharp &= ~agrees(1 / _SHORTER)
    while is_sharp.any() and part > _SHORTEST:
        is_parabola = is_sharp & ~np.isnan(curvatures)
        for share in _SHARES:
            if is_parabola.any():
                is_parabola &= agrees(share)
        if is_parabola.any():
            return True
        part *= _SHORTER
        curvatures = _curvatures(problem, x, values, moved, part, 0.0)
    return False


def _curvatures(
    problem: Problem, x: Array, values: Array, moved: Indices, part: float, least: float
) -> Array:
    """Each function's second difference; 0 below `least` times the change, or `least²` the value.

    It is NaN where the function overflows or ends within the step, which suggests a fine scale too.
    """
    lengths = np.zeros(x.size)
    lengths[moved] = part * abs(x[moved]) * irregular(moved.size)
    step = problem.precision.on_grid(x, problem.precision.inward(x, 2 * lengths) / 2)
    if np.all((problem.lower <= x - step) & (x - step <= problem.upper)):
        behind, ahead = values_at(problem, (x - step, x + step))
        middle = values
    else:
        behind, (middle, ahead) = values, values_at(problem, (x + step, x + 2 * step))
    curvatures = ahead - 2 * middle + behind
    curvatures[np.isinf(curvatures)] = np.nan
    is_small = abs(curvatures) <= np.maximum(least**2 * abs(values), least * abs(ahead - behind))
    return np.where(is_small, 0.0, curvatures)
