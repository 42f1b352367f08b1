"""Finds separable kinks, which lie at fixed values of single variables, as in `abs(w - held)`.

Such a kink is a jump in one entry of the gradient. So all variables are searched at once, each in
an interval of its own, and the calls do not depend on how many kinks there are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite, irregular
from ..derivatives.layout import DenseLayout
from ..linalg.matrix import absolute
from ..problem.base import Point, Problem
from ..problem.probing import inside, values_at

# Separability is tested over these fractions of the variables' sizes. The first takes in a nearby
# kink, and the second is too short for the smooth part's shape to matter.
_RADII = 3e-2, 1e-3
_ALIKE = 0.02  # Kinks are separable if the lines' fourth differences agree to this fraction.
_AT_KINK = 1e-8  # A variable within this fraction of its size from a kink is at the kink.
_PARTS = 4  # Intervals are split into this many parts, most of which hold only smooth change.
_LEVELS = 8  # A jump that does not stand out after this many splits is too slight to matter.
_PERSISTS = 0.3  # A jump changes by under this fraction at a split. A smooth change falls to 1/16.
_CLEAR = 100.0  # Bisection cannot mistake a jump that is this many times the smooth change.
_STEP = 1e-3  # Differences step by this fraction of an interval.
_ROUNDING = 30 * EPSILON  # A change must exceed this fraction of the functions' terms to count.
_NARROWEST = 1e-12  # A kink is located to at best this fraction of its variable's size.
_SHRINKAGES = 1.0, 0.1, 0.01  # Intervals that leave the functions' domain are scaled by each.


class Kinks(NamedTuple):
    """Each kink's variable, and the values just below and just above it."""

    variables: Indices
    below: Array
    above: Array

    def joined(self, other: Kinks) -> Kinks:
        """These kinks together with the `other` ones."""
        below, above = np.append(self.below, other.below), np.append(self.above, other.above)
        return Kinks(np.append(self.variables, other.variables), below, above)

    def cell(self, problem: Problem, x: Array) -> tuple[Array, Array]:
        """The bounds of the box round `x` that contains none of the kinks."""
        lower, upper = problem.lower.copy(), problem.upper.copy()
        is_above = x[self.variables] > self.below
        np.maximum.at(lower, self.variables[is_above], self.above[is_above])
        np.minimum.at(upper, self.variables[~is_above], self.below[~is_above])
        return lower, upper

    def beyond(self, x: Array, sizes: Array) -> Array:
        """`x` with each variable that is at a kink moved to its other side."""
        own, slack, across = x[self.variables], _AT_KINK * sizes[self.variables], x.copy()
        is_near = (own > self.below - slack) & (own < self.above + slack)
        across[self.variables[is_near]] = np.where(own > self.below, self.below, self.above)[
            is_near
        ]
        return across


def looks_separable(problem: Problem, point: Point, sizes: Array) -> bool:
    """Whether lines through the point that differ only in signs have equal fourth differences."""
    x, weights, random = point.x, _weights(point, sizes), np.random.default_rng(0)
    centre = np.append(point.objective, point.constraints).dot(weights)
    for radius in _RADII:
        step = radius * sizes * irregular(x.size)
        step = np.minimum(step, 0.5 * np.minimum(x - problem.lower, problem.upper - x))
        signs = [random.permutation(np.resize((1.0, -1.0), x.size)) for _ in range(2)]
        points = [
            x + t * sign * step for sign in (np.ones(x.size), *signs) for t in (-1, -0.5, 0.5, 1)
        ]
        changes = values_at(problem, points).dot(weights).reshape(3, 4) - centre
        fourth = changes.dot((1, -4, -4, 1))  # Curvature adds nothing to fourth differences.
        if np.ptp(fourth) < _ALIKE * abs(fourth.mean()):
            return True
    return False


def find_kinks(
    problem: Problem, point: Point, radius: Array, sizes: Array, limits: tuple[Array, Array]
) -> Kinks:
    """At most one kink for each variable, within about `radius` of the point and the `limits`."""
    slopes, x, spread = _Slopes(problem, point, sizes), point.x, irregular(2 * point.x.size)
    # Uneven ends keep the samples off the kinks, which often lie at round numbers.
    for part in _SHRINKAGES:
        below, above = (part * radius * (1 + own / _PARTS) for own in spread.reshape(2, -1))
        lower, upper = np.maximum(x - below, limits[0]), np.minimum(x + above, limits[1])
        inset = _STEP * (upper - lower) * spread[: x.size]  # This leaves room for a difference.
        if (found := _isolate_jumps(slopes, x, lower + inset, upper - inset)) is not None:
            return _bisect_jumps(slopes, x, *found, sizes)
    return Kinks(np.zeros(0, np.intp), x[:0], x[:0])


def _weights(point: Point, sizes: Array) -> Array:
    """The weights of a generic sum of the objective and the rows, each with a similar share."""
    terms = np.append(abs(point.gradient).dot(sizes), absolute(point.jacobian).dot(sizes))
    terms = np.maximum(terms, abs(np.append(point.objective, point.constraints)))
    return np.where(terms > 0, irregular(terms.size) / terms, 0.0)


class _Slopes:
    """The gradient of a generic weighted sum of the objective and the rows."""

    def __init__(self, problem: Problem, point: Point, sizes: Array) -> None:
        self._problem, self._weights, self._sizes = problem, _weights(point, sizes), sizes
        self._rounding = _ROUNDING * self._weights.size**0.5

    def at(self, x: Array, steps: Array) -> Array:
        """The gradient at `x`. If it is differenced, entries whose `steps` are zero are zero."""
        problem, weights = self._problem, self._weights
        values = values_at(problem, [x])[0]
        if not (problem.is_differenced and all_finite(values)):
            point = problem.evaluate(x)
            total: Array = weights[0] * point.gradient + point.jacobian.T.dot(weights[1:])
            return total
        moved, columns = inside(problem, x + steps), np.flatnonzero(steps)
        changes = DenseLayout(values.size).sample(problem.sample, x, moved, columns) - values
        return np.where(moved > x, changes.dot(weights) / (moved - x), 0.0)

    def least_steps(self, jumps: Array) -> Array:
        """The least difference steps at which `jumps` exceed the rounding; infinite if none do."""
        steps: Array = self._rounding / abs(jumps)
        return steps if self._problem.is_differenced else np.where(steps < self._sizes, 0.0, np.inf)


def _isolate_jumps(
    slopes: _Slopes, x: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array] | None:
    """Intervals in which a jump outweighs all else, and the jumps; None outside the domain."""
    jumps, last, every = np.zeros(x.size), np.zeros(x.size), np.arange(x.size)
    is_open: Mask = lower < upper
    for _ in range(_LEVELS):
        widths, starts = (upper - lower) * is_open / _PARTS, np.where(is_open, lower, x)
        table = [slopes.at(starts + k * widths, _STEP * widths) for k in range(_PARTS + 1)]
        if not all_finite((changes := np.diff(table, axis=0))[:, is_open]):
            return None
        # Two parts may hold a jump each, so the gentler of the middle changes is the smooth one.
        middle = np.sort(changes, axis=0)[_PARTS // 2 - 1 : _PARTS // 2 + 1]
        changes -= (smooth := middle[abs(middle).argmin(axis=0), every])
        part = abs(changes).argmax(axis=0)
        largest, lower = changes[part, every], lower + part * widths
        # A difference samples a little beyond its point.
        upper = np.where(is_open, lower + (1 + _STEP) * widths, upper)
        is_open &= slopes.least_steps(largest) < _STEP * widths
        is_open &= abs(largest) > _PERSISTS * abs(last)
        is_clear = is_open & (abs(largest - last) < _PERSISTS * abs(largest))
        is_clear &= abs(largest) > _CLEAR * abs(smooth)
        jumps, last = np.where(is_clear, largest, jumps * is_open), largest
        # All intervals shrink together, as a wide one would disturb the others' slopes.
        if not np.count_nonzero(is_open & (jumps == 0)):
            break
    return np.where(jumps, lower, x), np.where(jumps, upper, x), jumps


def _bisect_jumps(
    slopes: _Slopes, x: Array, lower: Array, upper: Array, jumps: Array, sizes: Array
) -> Kinks:
    """The kinks between `lower` and `upper`, located as closely as rounding allows."""
    variables, least = np.flatnonzero(jumps), slopes.least_steps(jumps)
    first = slopes.at(lower, _STEP * (upper - lower)) if variables.size else jumps
    narrowest = np.maximum(_NARROWEST * sizes, _PARTS * least)
    while np.count_nonzero(is_open := (widths := upper - lower) > narrowest):
        middle, steps = (
            lower + 0.5 * widths,
            np.where(is_open, np.maximum(_STEP * widths, least), 0),
        )
        has_jumped = (slopes.at(middle, steps) - first) / jumps > 0.5
        lower = np.where(is_open & ~has_jumped, middle, lower)
        upper = np.where(is_open & has_jumped, middle + steps, upper)
    # Each interval is widened by its width, in case the last halvings chose the wrong side.
    return Kinks(variables, (lower - widths)[variables], (upper + widths)[variables])
