"""Finds variables, such as dates and coordinates, that matter on a scale far below their size.

Steps in proportion to such a variable would leap over all that the functions do. So it is solved
for as its distance from the start.
"""

from __future__ import annotations

import numpy as np

from ...arrays import EPSILON, Array, Indices, irregular
from ...derivatives.noise import inward_step
from ..base import Point, Problem
from ..probing import values_at
from .probe import LARGE

_FINE = 1e-3  # of a variable: a range or a bend that is shorter makes the rest an offset
_FIRST_STEP, _SHORTER, _SHORTEST = _FINE**2, 1e-2, 1e3 * EPSILON  # of the variable
_SMOOTH = 0.2  # the part by which a parabola's second difference may miss the square of its step
_GROUPS = 30  # with more kinds of large variables than this, all are probed together


def offsets(problem: Problem, first: Point, scales: Array | None) -> Array:
    """The start of each variable that has an offset, and 0 for the others.

    The user's `scales`, if given, take the place of all probes.
    """
    x, found = first.x, np.zeros(first.x.size)
    if scales is not None:
        return np.where(scales < _FINE * abs(x), x, 0.0)
    large = np.flatnonzero(abs(x) >= LARGE)
    if not large.size:
        return found
    is_narrow = problem.upper - problem.lower < _FINE * abs(x)
    values = np.append(first.objective, first.constraints)
    # Variables that start at nearly the same value are of one kind, like the dates of a schedule.
    large = large[np.argsort(x[large])]
    groups = np.split(large, 1 + np.flatnonzero(np.diff(x[large]) > _FINE * abs(x[large[1:]])))
    if len(groups) > 1 and not _bend(problem, x, values, large, _FIRST_STEP).any():
        groups = [group for group in groups if is_narrow[group].any()]
    for group in groups if len(groups) <= _GROUPS else [large]:
        if is_narrow[group].any() or _bends_sharply(problem, x, values, group):
            found[group] = x[group]
    return found


def _bends_sharply(problem: Problem, x: Array, values: Array, moved: Indices) -> bool:
    """Whether some function has a sharp bend in the `moved` variables that is not just noise."""
    part = _FIRST_STEP
    curvatures = _bend(problem, x, values, moved, part)
    is_sharp = curvatures != 0
    while is_sharp.any() and part > _SHORTEST:
        half = _bend(problem, x, values, moved, 0.5 * part, 0.0)
        if (is_sharp & (abs(4 * half - curvatures) < _SMOOTH * abs(curvatures))).any():
            return True
        part *= _SHORTER
        curvatures = _bend(problem, x, values, moved, part, 0.0)
    return False


def _bend(
    problem: Problem, x: Array, values: Array, moved: Indices, part: float, least: float = _FINE
) -> Array:
    """Each function's second difference; 0 where it is small beside the value or the change."""
    lengths = np.zeros(x.size)
    lengths[moved] = part * abs(x[moved]) * irregular(moved.size)
    step = inward_step(x, 2 * lengths, problem.lower, problem.upper) / 2
    if np.all((problem.lower <= x - step) & (x - step <= problem.upper)):
        behind, ahead = values_at(problem, (x - step, x + step))
        middle = values
    else:
        behind, (middle, ahead) = values, values_at(problem, (x + step, x + 2 * step))
    curvatures = np.nan_to_num(ahead - 2 * middle + behind, posinf=0.0, neginf=0.0)
    significant: Array = curvatures * (
        abs(curvatures) > np.maximum(least**2 * abs(values), least * abs(ahead - behind))
    )
    return significant
