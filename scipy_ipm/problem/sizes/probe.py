"""How the functions respond to one variable, or to a few together."""

from __future__ import annotations

from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ...arrays import (
    EPSILON,
    ROUND_OFF,
    Array,
    Mask,
    all_finite,
    irregular,
    largest,
    max_norm,
    smallest,
)
from ...linalg.matrix import column_maxima, row_maxima
from ..base import Point, Problem
from ..probing import values_at

SMALL, LARGE = 1e-3, 1e3  # Sizes between these count as 1, if the user's units are well scaled.
INSENSITIVE = 1e4  # A variable that must move this far to matter is probed.
_MAX_ROUNDS = 6  # Each round of a probe changes its step by a factor of up to `LARGE`.
# A probe's step is the first fraction of the size, but at most the second of the way to a bound.
_STEP, _ROOM = 0.05, 0.25
# A change below this fraction of a function's magnitude may be rounding.
_ABOVE_ROUNDING = 1e3 * EPSILON
# A second difference below the first multiple of the function's magnitude is not curvature, if the
# change in value exceeds both it and the magnitude by the second factor.
_LINEAR_OFFSET, _LINEAR_CHANGE = 30.0, 10.0
_SETTLED = 0.1, 30.0  # A size found within these factors of the trial size is accepted.
# This is the relative error in data, which go through many operations before they become a limit.
_ROUND_OFF_IN_DATA = 100 * ROUND_OFF
# An effect below this fraction of a function's other terms, or of the length over which it curves,
# is negligible.
_NEGLIGIBLE = 1e-6


class BasePoint(NamedTuple):
    """Where probes start, with the value and the magnitude of each row and then the objective."""

    x: Array
    values: Array
    magnitudes: Array


class Response(NamedTuple):
    """A variable's size (0 if nothing responds), and each function's coefficients of x and x²."""

    size: float
    slopes: Array
    curvatures: Array


def stacked(rows: Array, objective: float) -> Array:
    """The rows and then the objective."""
    both = np.empty(rows.size + 1)
    both[:-1], both[-1] = rows, objective
    return both


def stacked_at(problem: Problem, *points: Array) -> Array:
    """The rows and then the objective, at each of the points."""
    table = values_at(problem, points)
    return np.concatenate((table[:, 1:], table[:, :1]), axis=1)


def base_point_at(problem: Problem, point: Point, x: Array, values: Array) -> BasePoint:
    """The base point at `x`. Each magnitude is the largest of a value, its limit and its terms."""
    rows = point.constraints
    if rows.size:
        rows = np.maximum(problem.limit_sizes, row_maxima(point.jacobian, abs(x)))
    magnitudes = np.maximum(abs(values), stacked(rows, max_norm(point.gradient * x)))
    if (smallest(magnitudes) or smallest(magnitudes[magnitudes > 0], 1.0)) < _NEGLIGIBLE:
        # A magnitude that is round-off beside the other functions' says nothing of any size.
        slopes = stacked(row_maxima(point.jacobian, np.ones(x.size)), max_norm(point.gradient))
        lengths = np.where(slopes > 0, magnitudes / slopes, 0.0)
        magnitudes[(slopes > 0) & (lengths < _ROUND_OFF_IN_DATA * min(largest(lengths), 1.0))] = 0.0
    return BasePoint(x, values, magnitudes)


def are_round_off(problem: Problem, x: Array, tiny: Mask) -> bool:
    """Whether the `tiny` entries of `x` are round-off, in that no function has so small a scale.

    A function has such a scale if it curves over a step as small as these entries, or if that step
    changes it appreciably compared with the gap to its limit.
    """
    step = problem.precision.inward(x, 2 * abs(x) * irregular(x.size) * tiny)
    values, near, far = stacked_at(problem, *(x + part * step for part in (0.0, 0.5, 1.0)))
    slope, second = abs(far - values), abs(far - 2 * near + values)
    limits = np.minimum(abs(values[:-1] - problem.row_lower), abs(values[:-1] - problem.row_upper))
    gaps = stacked(limits, inf)  # an objective has no level to reach
    closes_gap = (slope > _NEGLIGIBLE * gaps) & (gaps > ROUND_OFF)
    curvatures = second > _NEGLIGIBLE * np.maximum(slope, _NEGLIGIBLE * abs(values))
    return all_finite(far - near) and not np.count_nonzero(closes_gap | curvatures)


def steepest_slopes(point: Point) -> Array:
    """Each variable's largest slope in any function."""
    steepest: Array = abs(point.gradient)
    return np.maximum(column_maxima(point.jacobian), steepest) if point.y.size else steepest


def probe(problem: Problem, base: BasePoint, j: int, size: float) -> Response:
    """The response to variable `j`, from parabolas through three points, first at this `size`."""
    x, values, magnitudes = base
    above, below = problem.upper[j] - x[j], x[j] - problem.lower[j]
    room, side = (above, 1.0) if above >= below else (below, -1.0)
    found, points, starts_small = 0.0, np.array((x, x)), size < 1 and x[j] != 0
    slopes = curvatures = np.zeros(values.size)
    for _ in range(_MAX_ROUNDS):
        step = min(_STEP * size, _ROOM * room)
        points[:, j] = x[j] + side * step, x[j] + 2 * side * step
        near, far = stacked_at(problem, *points) - values
        if not all_finite(far - near):
            size = SMALL * min(size, room)
            continue
        rounding = _ABOVE_ROUNDING * (magnitudes + abs(far))
        second, slope = abs(far - 2 * near), abs(2 * near - 0.5 * far)
        # Far out, a function such as log-sum-exp is linear, and `second` is only an offset.
        is_offset = (second < _LINEAR_OFFSET * magnitudes) & (
            abs(near) > _LINEAR_CHANGE * np.maximum(magnitudes, second)
        )
        curved, sloped = (second > rounding) & ~is_offset, slope > rounding
        slopes, curvatures = slope * sloped / step, second * curved / (2 * step**2)
        spans = step * np.sqrt(magnitudes / second), step * np.where(sloped, slope, 0.0) / second
        longer = np.where(curved, np.maximum(*spans), np.where(sloped, magnitudes / slopes, 0.0))
        lengths = np.concatenate((np.where(curved, np.minimum(*spans), 0.0), longer))
        lengths, longer = lengths[lengths > 0], longer[longer > 0]
        if not lengths.size and (found or sloped.any() or size >= LARGE):
            break
        # Of the lengths that the functions suggest, take the one nearest to the user's unit;
        # but if the start is small too, follow the most sensitive function.
        found = min(max(1.0, lengths.min()), lengths.max()) if lengths.size else 0.0
        if lengths.size and starts_small:
            found = min(found, longer.min())
        wanted = min(found or inf, LARGE * size, _ROOM / _STEP * room)
        if _SETTLED[0] * size <= wanted <= _SETTLED[1] * size or not isfinite(wanted):
            break
        size = wanted
    return Response(float(found), slopes, curvatures)
