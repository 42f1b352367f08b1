"""The one test of feasibility: each row's backward error (Oettli and Prager).

That is its violation, divided by the size of its terms. It is the least relative change in the
row's data that would make the point feasible.
"""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import EPSILON, Array, largest, max_norm
from ..linalg.matrix import absolute, row_maxima
from ..tolerances import ACCEPTABLE, NOISE_MARGIN
from .base import Point, Problem, Values

_ROUNDING = 30 * EPSILON  # A row's sum and the last step may leave this fraction of its terms.
_MAX_ROUNDING = 1e-10  # Even a row with huge terms may be violated by only this fraction of them.
# Only this fraction of a row's first value counts as its size, which a far start overstates.
_START_FRACTION = 1e-2


def backward_errors(
    problem: Problem, point: Point, first: Values, longest: Array | float = inf,
    noise: Array | float = 0.0,
) -> Array:  # fmt: skip
    """Each row's relative violation beyond its rounding and `noise`, in a solve begun at `first`.

    A variable near zero counts with the least of its size, its `longest` plausible move, and its
    start unless that is zero too.
    """
    outside, x = problem.violations(point.constraints), point.x
    if not np.count_nonzero(outside):
        return outside
    sizes, start = np.minimum(problem.precision.sizes, longest), abs(first.x)
    lengths = np.maximum(
        abs(x), np.where(start > ACCEPTABLE * sizes, np.minimum(start, sizes), sizes)
    )
    # Large variables may not excuse a violation that is large in the user's own units.
    slopes = row_maxima(point.jacobian, np.ones(x.size))
    terms = np.maximum(absolute(point.jacobian).dot(abs(x)), row_maxima(point.jacobian, lengths))
    units = np.minimum(terms, np.maximum(slopes, 1.0))
    # A row whose slopes vanish too is measured against its first value.
    floor = np.minimum(_START_FRACTION * abs(first.constraints), 1.0)
    units = np.fmax(np.maximum(units, problem.limit_sizes), floor)
    rounding = _ROUNDING * np.maximum(row_terms(problem, point), problem.limit_sizes)
    if np.count_nonzero(rounding > ACCEPTABLE**2 * units):  # An empty row has no unit to divide by.
        natural = np.maximum(
            abs(first.x + problem.precision.offset), _natural_length(problem, point, first, slopes)
        )
        rounding = np.fmin(rounding, _MAX_ROUNDING * row_maxima(point.jacobian, natural))
    return relative(outside - rounding - NOISE_MARGIN * noise, units)


def relative(outside: Array, units: Array) -> Array:
    """Each row's violation divided by its unit. It is NaN where the row's value is."""
    beyond = np.maximum(outside, 0.0)
    quotients: Array = np.divide(beyond, units, out=beyond, where=beyond != 0)
    return quotients


def is_roughly_feasible(problem: Problem, point: Point, tolerance: float) -> bool:
    """Whether a diverging point's violation is small beside its terms, however large those are."""
    terms = row_terms(problem, point) + problem.limit_sizes
    return not np.count_nonzero(
        problem.violations(point.constraints) > _MAX_ROUNDING * terms + tolerance
    )


def limit_units(problem: Problem) -> Array:
    """The rows' units where no derivative is known: the size of the limit, but at least 1."""
    units: Array = np.maximum(problem.limit_sizes, 1.0)
    return units


def first_units(problem: Problem, first: Point) -> Array:
    """The rows' units at the start, for ranking points whose derivatives are not at hand."""
    change = np.maximum(row_maxima(first.jacobian, problem.precision.sizes), abs(first.constraints))
    return np.maximum(problem.limit_sizes, np.where(change > 0, np.minimum(change, 1.0), 1.0))


def row_terms(problem: Problem, point: Point) -> Array:
    """The sum of the magnitudes of each row's linear terms, which sets its rounding error."""
    terms: Array = absolute(point.jacobian).dot(abs(point.x + problem.precision.offset))
    terms += problem.constant_terms
    return terms


def _natural_length(problem: Problem, point: Point, first: Values, slopes: Array) -> float:
    """The length that the objective or a row calls for. Beyond it, x has only drifted."""
    rows = np.fmax(abs(first.constraints), problem.limit_sizes) / slopes
    magnitude, steepest = max(abs(point.objective), abs(first.objective)), max_norm(point.gradient)
    return max(largest(rows[slopes > 0]), magnitude / steepest if steepest else 0.0)
