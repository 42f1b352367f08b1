"""Follows the variables that have run away, to see whether the objective keeps falling."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Mask, largest, max_norm, one_norm
from ..linalg.matrix import absolute, column_range, row_maxima
from ..problem.base import Point
from ..problem.probing import probe_at
from ..tolerances import ACCEPTABLE
from .context import RestartPoint, SolveContext

FAR = 1e20  # times the start or the user's unit, whichever is larger
PLUNGED = -1e30  # likewise for the objective
_GROWN = 1e3  # as `FAR`: growth from which it is worth looking for a ray
_DIVERGING = 0.25  # the power of the largest growth below which variables are left where they are
_VISIBLE = 1e-9  # of a row's terms: the row cannot vouch for a variable with a smaller share
_FIRST_FACTOR, _FACTOR, _EXTENSIONS = 2.0, 100.0, 15  # so the ray is followed for 30 more decades
_EXPLODING = 1e6  # a fall by this factor in one doubling would overflow in the next
_DEEPEST = 1e100  # first objectives: no fall is followed further, for the same reason
_DYING = 0.1  # a fall this much smaller than the last is nearing an asymptote; a logarithm's is not


def has_diverged(context: SolveContext, point: Point) -> bool:
    """Whether the point or its objective is far beyond all that the user has written."""
    has_plunged = point.objective < PLUNGED * max(abs(context.first_objective), 1.0)
    return has_plunged or largest(_growth(context, point.x)) > FAR


def is_diverging(context: SolveContext, point: Point) -> bool:
    """Whether the point has left the start far behind, and its objective has fallen below 0."""
    has_fallen = point.objective < min(context.first_objective, 0.0)
    return has_fallen and largest(_growth(context, point.x)) > _GROWN


def end_of_fall(context: SolveContext, point: Point) -> RestartPoint | None:
    """The last point on the ray through `point` at which the objective fell; None if it goes on."""
    assert point.gradient is not None
    growth, x, objective = _growth(context, point.x), point.x, point.objective
    diverging = growth > max(largest(growth) ** _DIVERGING, _FIRST_FACTOR)
    if not np.count_nonzero(diverging):  # the objective has a pole
        return None
    terms, last_fall = point.gradient * x * (diverging & _are_visible(context, point)), 0.0
    if not terms.sum() < -ACCEPTABLE * one_norm(terms):  # only rounding has fallen
        return RestartPoint(context.start, np.maximum(abs(context.start), 1.0) * diverging)
    for factor in (_FIRST_FACTOR, *[_FACTOR] * _EXTENSIONS):
        probe = probe_at(context.problem, np.where(diverging, factor * x, x))
        broken, fall = _broken_rows(context, point, probe), objective - probe.objective
        if np.count_nonzero(broken & context.problem.linear_rows):
            break
        if np.count_nonzero(broken):  # the way is curved, and only the stage could follow it
            return None
        if not _DYING * last_fall < fall:
            break
        is_exploding = factor == _FIRST_FACTOR and fall > _EXPLODING * abs(objective)
        if is_exploding or fall > _DEEPEST * max(abs(context.first_objective), 1.0):
            return None
        x, objective, last_fall = probe.x, probe.objective, fall
    else:
        return None
    return RestartPoint(x, abs(x) * diverging)


def _growth(context: SolveContext, x: Array) -> Array:
    growth: Array = abs(x) / np.maximum(abs(context.start), 1.0)
    return growth


def _are_visible(context: SolveContext, point: Point) -> Mask:
    """The variables whose terms are not lost in the rounding of a row that is at its limit."""
    assert point.jacobian is not None
    problem, values = context.problem, point.constraints
    terms = absolute(point.jacobian).dot(abs(point.x))
    is_tight = np.minimum(values - problem.row_lower, problem.row_upper - values) < _VISIBLE * terms
    return (
        column_range(point.jacobian, np.where(is_tight, 1 / terms, 0.0))[0] * abs(point.x)
        > _VISIBLE
    )


def _broken_rows(context: SolveContext, point: Point, probe: Point) -> Mask:
    """The rows that the probe violates by more than the variables left behind can explain."""
    assert point.jacobian is not None
    radius = row_maxima(point.jacobian, np.full(point.x.size, max_norm(probe.x)))
    terms = np.where(context.problem.linear_rows, radius, row_maxima(point.jacobian, abs(probe.x)))
    before = context.problem.violations(point.constraints)
    return ~(context.problem.violations(probe.constraints) <= before + ACCEPTABLE * terms)
