"""Finds variables, such as dates and coordinates, that matter on a scale far below their value.

Steps in proportion to such a variable would skip over the functions' features. So it is solved
for as its distance from the start.
"""

from __future__ import annotations

import numpy as np

from ...arrays import EPSILON, Array, Indices, irregular, max_norm
from ..base import Problem, Values
from ..probing import values_at
from .probe import LARGE

# A variable has an offset if its range, or the distance over which a function curves, is below this
# fraction of `|x|`.
_NARROW = 1e-3
# Probes start at the first fraction of `|x|`, shrink by the second, and stop at the third.
_FIRST_STEP, _SHORTER, _SHORTEST = _NARROW**2, 1e-2, 30 * EPSILON
# A second difference must shrink with the square of these shares of its step, to this relative
# error. Noise passes one such test too often.
_SHARES, _PARABOLA_TOLERANCE = (0.5, 0.3), 0.2
_MAX_GROUPS = 30  # With more groups of large variables than this, all are probed together.


def offsets(problem: Problem, first: Values, scales: Array | None) -> Array:
    """The start of each variable that has an offset, and 0 for the others.

    The user's `scales`, if given, take the place of all probes.
    """
    x, found = first.x, np.zeros(first.x.size)
    if scales is not None:
        return np.where(scales < _NARROW * abs(x), x, 0.0)
    if max_norm(x) < LARGE:
        return found
    large = np.flatnonzero(abs(x) >= LARGE)
    is_narrow = problem.upper - problem.lower < _NARROW * abs(x)
    values = np.append(first.objective, first.constraints)
    # Variables that start at nearly the same value form a group, like the dates of a schedule.
    large = large[np.argsort(x[large])]
    groups = np.split(large, 1 + np.flatnonzero(np.diff(x[large]) > _NARROW * abs(x[large[1:]])))
    if len(groups) > 1 and not _curvatures(problem, x, values, large, _FIRST_STEP).any():
        groups = [group for group in groups if is_narrow[group].any()]
    for group in groups if len(groups) <= _MAX_GROUPS else [large]:
        if is_narrow[group].any() or _curves_sharply(problem, x, values, group):
            found[group] = x[group]
    return found


def _curves_sharply(problem: Problem, x: Array, values: Array, moved: Indices) -> bool:
    """Whether some function has high curvature in the `moved` variables that is not just noise."""
    part = _FIRST_STEP
    curvatures = _curvatures(problem, x, values, moved, part)
    is_sharp = curvatures != 0
    while is_sharp.any() and part > _SHORTEST:
        is_parabola = is_sharp & ~np.isnan(curvatures)
        for share in _SHARES:
            if is_parabola.any():
                shorter = _curvatures(problem, x, values, moved, share * part, 0.0) / share**2
                is_parabola &= abs(shorter - curvatures) < _PARABOLA_TOLERANCE * abs(curvatures)
        if is_parabola.any():
            return True
        part *= _SHORTER
        curvatures = _curvatures(problem, x, values, moved, part, 0.0)
    return False


def _curvatures(
    problem: Problem, x: Array, values: Array, moved: Indices, part: float, least: float = _NARROW
) -> Array:
    """Each function's second difference; 0 where it is small beside the value or the change.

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
