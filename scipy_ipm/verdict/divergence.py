"""Follows the variables that have diverged, to see whether the objective keeps falling."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Mask, largest, max_norm, one_norm
from ..linalg.matrix import absolute, column_range, row_maxima
from ..model.context import SolveContext
from ..problem.base import Point, Values
from ..problem.feasibility import row_terms
from ..tolerances import ACCEPTABLE, ROUNDING

DIVERGED_X = 1e20  # A variable has diverged beyond this multiple of max(|x0|, 1).
DIVERGED_OBJECTIVE = -1e30  # The objective has diverged below this multiple of max(|f(x0)|, 1).
_GROWN = 1e3  # A ray is worth seeking once a variable exceeds this multiple of max(|x0|, 1).
_DIVERGING_POWER = 0.25  # Variables that grew by less than this power of the most stay fixed.
_VISIBLE = 1e-9  # A row cannot check a variable with less than this share of its terms.
_FIRST_FACTOR, _FACTOR, _EXTENSIONS = 2.0, 100.0, 15  # The ray is followed for 30 more decades.
_EXPLODING = 1e6  # A decrease by this factor in one doubling would overflow in the next.
_MAX_DECREASE = 1e100  # To avoid overflow, the ray ends at this multiple of max(|f(x0)|, 1).
# A decrease under this fraction of the last nears an asymptote. A logarithm's stays above it.
_DECAY = 0.1


def has_diverged(context: SolveContext, point: Point) -> bool:
    """Whether the point or its objective is far beyond its magnitude at the start."""
    is_very_low = point.objective < DIVERGED_OBJECTIVE * max(abs(context.first.objective), 1.0)
    return is_very_low or largest(_growth(context, point.x)) > DIVERGED_X


def is_diverging(context: SolveContext, point: Point) -> bool:
    """Whether the point has left the start far behind, and its objective has fallen below 0."""
    has_fallen = point.objective < min(context.first.objective, 0.0)
    return has_fallen and largest(_growth(context, point.x)) > _GROWN


def follow_ray(context: SolveContext, point: Point) -> Values | None:
    """The last point on the ray through `point` at which the objective fell; None if it goes on."""
    diverging, last = _diverging(context, point.x), point.values
    if not np.count_nonzero(diverging):  # The objective has a pole.
        return None
    terms, last_fall = point.gradient * point.x * (diverging & _are_visible(context, point)), 0.0
    if not terms.sum() < -ACCEPTABLE * one_norm(terms):  # The decrease is only rounding.
        return last
    for factor in (_FIRST_FACTOR, *[_FACTOR] * _EXTENSIONS):
        probe = context.problem.probe(np.where(diverging, factor * last.x, last.x))
        violated, fall = _newly_violated(context, point, probe), last.objective - probe.objective
        if np.count_nonzero(violated & context.problem.linear_rows):
            break
        if np.count_nonzero(violated):  # The path is curved, and only the method could follow it.
            return None
        if not _DECAY * last_fall < fall:
            break
        is_exploding = factor == _FIRST_FACTOR and fall > _EXPLODING * abs(last.objective)
        if is_exploding or fall > _MAX_DECREASE * max(abs(context.first.objective), 1.0):
            return None
        last, last_fall = probe, fall
    else:
        return None
    return last


def further_out(context: SolveContext, point: Point, margin: float) -> Values | None:
    """The point twice as far out, if that is as feasible and lower by the `margin`.

    Far enough along a ray, the rounding of x swamps the slopes and passes for a flat minimum.
    """
    problem = context.problem
    probe = problem.probe(np.where(_diverging(context, point.x), _FIRST_FACTOR * point.x, point.x))
    allowed = problem.violations(point.constraints) + ROUNDING * row_terms(problem, point)
    is_feasible = (problem.violations(probe.constraints) <= _FIRST_FACTOR * allowed).all()
    return probe if is_feasible and probe.objective < point.objective - margin else None


def _diverging(context: SolveContext, x: Array) -> Mask:
    growth = _growth(context, x)
    is_diverging: Mask = growth > max(largest(growth) ** _DIVERGING_POWER, _FIRST_FACTOR)
    return is_diverging


def _growth(context: SolveContext, x: Array) -> Array:
    growth: Array = abs(x) / np.maximum(abs(context.first.x), 1.0)
    return growth


def _are_visible(context: SolveContext, point: Point) -> Mask:
    """The variables whose terms are not lost in the rounding of a row that is at its limit."""
    problem, values = context.problem, point.constraints
    terms = absolute(point.jacobian).dot(abs(point.x))
    is_tight = np.minimum(values - problem.row_lower, problem.row_upper - values) < _VISIBLE * terms
    return (
        column_range(point.jacobian, np.where(is_tight, 1 / terms, 0.0))[0] * abs(point.x)
        > _VISIBLE
    )


def _newly_violated(context: SolveContext, point: Point, probe: Values) -> Mask:
    """The rows that the probe violates by more than the variables left behind can explain."""
    radius = row_maxima(point.jacobian, np.full(point.x.size, max_norm(probe.x)))
    terms = np.where(context.problem.linear_rows, radius, row_maxima(point.jacobian, abs(probe.x)))
    before = context.problem.violations(point.constraints)
    return ~(context.problem.violations(probe.constraints) <= before + ACCEPTABLE * terms)
