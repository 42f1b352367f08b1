"""The errors in the KKT conditions, by which a stage steers and knows when to make its claim.

They are measured against what each function changes by over a step of the variables' sizes. That
scale is capped by the function's value or the user's unit, so a steep start loosens nothing, and
follows the function down when it is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, dot, join, largest, max_norm, one_norm
from ..linalg.matrix import absolute, row_maxima
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.feasibility import infeasibility
from ..tolerances import ACCEPTABLE, NOISE_MARGIN, ROUNDING
from .scales import Scales

ACCEPTABLE_VIOLATION = 0.1 * ACCEPTABLE  # Tighter, as users check violations but seldom gradients.
_FLAT_FACTOR = 1e3  # A function keeps its first scale until that is this many times its local one.
_LEAST_SCALE = 1e-8  # A flat function's scale stays above this fraction of its first scale.
# The objective counts as zero below these fractions of its local scale and of its linear terms.
_VANISHED, _CANCELLED = 1e-18, 1e-12
# A function that has vanished is measured against at least this fraction of its local scale,
# however large that is in the user's units. Otherwise rounding would decide the test.
_ZERO_SCALE = 1e-5
_USER_UNITS_WEIGHT = 0.1  # The residual in the user's units may be ten times the tolerance.
# SciPy's methods stop as the gradient passes `gtol`, and their last step often goes well below it.
# To end no higher than they do, the gradient must fall to this fraction of a tolerance.
_OVERSHOOT = 0.1
_GAP_WEIGHT, _GAP_SCALES = 0.1, 10.0  # The duality gap may be 10 tol max(|f|, 10 scale).


class Errors(NamedTuple):
    """The relative errors in the KKT conditions, and the objective's scale that they refer to.

    Attributes
    ----------
    unscaled : float
        Stationarity in the user's units, which is pursued only while it improves.
    unit : float
        The gradient in those units at which `unscaled` is 1.
    """

    feasibility: float
    stationarity: float
    complementarity: float
    unscaled: float
    scale: float
    unit: float = 1.0

    @property
    def worst(self) -> float:
        """The largest of the four errors."""
        return max(self.feasibility, self.stationarity, self.complementarity, self.unscaled)

    def meet(self, options: Options) -> bool:
        """Whether each error is within its tolerance."""
        return (
            self.feasibility <= options.catol
            and self._is_stationary(options)
            and self.complementarity
            <= options.stricter(options.barrier_tol, self.scale, Options.barrier_tol)
        )

    def are_acceptable(self, options: Options) -> bool:
        """Whether each error is within its tolerance, or the looser one for a stalled stage."""
        return (
            self.feasibility <= max(options.catol, ACCEPTABLE_VIOLATION)
            and (self.stationarity <= ACCEPTABLE or self._is_stationary(options))
            and self.complementarity
            <= max(options.stricter(options.barrier_tol, self.scale, 0.0), ACCEPTABLE)
        )

    def _is_stationary(self, options: Options) -> bool:
        relative = options.stricter(options.tol, self.scale, Options.tol)
        unscaled = options.stricter(options.tol, self.unit / _OVERSHOOT, Options.tol)
        return self.stationarity <= relative and self.unscaled <= unscaled


def errors(problem: Problem, point: Point, scales: Scales) -> Errors:
    """The errors at `point`."""
    assert point.gradient is not None and point.jacobian is not None
    sizes = np.maximum(scales.sizes, abs(point.x))
    slope = max_norm(point.gradient * sizes)
    local = max(slope, scales.curvature)
    first = min(max(scales.first_slope, local), 1.0)
    floor = _LEAST_SCALE * first
    if scales.is_well_scaled:
        floor = min(first, max(_FLAT_FACTOR * local, floor))
    scale = max(min(abs(point.objective), local), floor) or 1.0
    if abs(point.objective) < _VANISHED * local + _CANCELLED * slope:
        scale = max(scale, _ZERO_SCALE * local)

    residual, allowance = point.gradient, ROUNDING * abs(point.gradient)
    feasibility, gaps, terms = 0.0, [], point.y
    if np.count_nonzero(point.z):
        residual = residual + point.z
        gaps.append(complementarity(point.z, point.x, problem.lower, problem.upper))
    if point.y.size:
        magnitudes, weights = absolute(point.jacobian), abs(point.y)
        residual = residual + point.jacobian.T.dot(point.y)
        allowance += np.minimum(ROUNDING * magnitudes.T.dot(weights), ACCEPTABLE * scale / sizes)
        terms = magnitudes.dot(abs(point.x + problem.origin)) + problem.constant_terms
        rounding = ROUNDING * terms + scales.noise.rows
        feasibility = _feasibility(problem, point, scales, sizes, rounding)
        if problem.inequality_limits is not None:
            products = complementarity(point.y, point.constraints, *problem.inequality_limits)
            gaps.append(products - weights * rounding)
    if not slope:
        return Errors(feasibility, 0.0, 0.0, 0.0, scale)  # Zero multipliers solve it.
    if problem.is_differenced:
        own = abs(point.objective) + dot(abs(point.gradient), abs(point.x))
        terms = np.concatenate(((own,), abs(point.constraints) + terms))
        noise = problem.differences.error(point.x, terms, point.y)
        allowance += np.minimum(NOISE_MARGIN * noise, ACCEPTABLE * scale / sizes)
    residual = np.maximum(abs(residual) - allowance, 0.0)
    stationarity = largest(residual * sizes) / scale
    unit = max(max_norm(point.gradient), 1.0) / _USER_UNITS_WEIGHT
    # The products' sum is the duality gap, which many small ones can make large.
    gap = 0.0
    if gaps:
        products = np.fmax(join(gaps), 0.0)
        share = _GAP_WEIGHT / max(abs(point.objective) / scale, _GAP_SCALES)
        gap = max(largest(products), share * one_norm(products))
    return Errors(feasibility, stationarity, gap / scale, largest(residual) / unit, scale, unit)


def complementarity(multipliers: Array, values: Array, lower: Array, upper: Array) -> Array:
    """The product of each multiplier and the gap to the limit on its side; NaN if it has none."""
    return np.fmax(multipliers * (upper - values), multipliers * (lower - values))


def _feasibility(
    problem: Problem, point: Point, scales: Scales, sizes: Array, rounding: Array
) -> float:
    assert point.jacobian is not None
    outside, row_change = problem.violations(point.constraints), scales.first_row_change
    rounding = np.minimum(rounding, np.maximum(ACCEPTABLE * scales.row_units, scales.noise.rows))
    if not largest(outside - rounding) > 0:
        return 0.0
    # Sizes are capped at 1, so that a large variable hides no violation in the user's own units.
    local = row_maxima(point.jacobian, np.minimum(sizes, 1.0))
    floor = np.minimum(np.maximum(_FLAT_FACTOR * local, _LEAST_SCALE * row_change), row_change)
    resolved = _ZERO_SCALE * row_maxima(point.jacobian, scales.sizes)
    units = np.maximum(np.maximum(local, problem.limit_sizes), np.maximum(floor, resolved))
    return largest(infeasibility(outside, units, rounding))
