"""The errors in the KKT conditions, by which the monitor knows when a method has converged.

They are measured against what each function changes by over a step of the variables' sizes. That
scale is capped by the function's value or the user's unit, so a steep start loosens nothing, and
follows the function down when it is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, dot, join, largest, max_norm, one_norm
from ..linalg.matrix import absolute
from ..options import Options
from ..problem.base import Point, Problem, Values
from ..problem.feasibility import backward_errors
from ..problem.sizes.estimate import are_badly_scaled
from ..tolerances import ACCEPTABLE, ACCEPTABLE_VIOLATION, ROUNDING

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
_SHORTEST_SECANT = 1e-7  # Over fewer sizes than this, noise or a kink would pass for curvature.
_MAX_CURVATURE_RATIO = 1e2  # The Lagrangian's curvature is capped at this many local scales of f.


class Scales:
    """The objective's scales in one stage, which begins at the point `first` of the `problem`.

    Attributes
    ----------
    first_slope : float
        The change in the objective over a step of the variables' sizes from the start.
    curvature : float
        The change in the Lagrangian's gradient over such a step, from the last steps taken.
    objective : float
        The objective's scale at the last iterate tested.
    is_well_scaled : bool
        Whether the user's units can be trusted to say what counts as small.
    """

    def __init__(self, problem: Problem, first: Point) -> None:
        self._precision, sizes = problem.precision, problem.precision.sizes
        self.first_slope, self.curvature = max_norm(first.gradient * sizes), 0.0
        self.objective, self.is_well_scaled = (
            min(self.first_slope, 1.0) or 1.0,
            not are_badly_scaled(sizes),
        )

    def variation(self, point: Point) -> float:
        """The change in the objective, or in its gradient, over a step of the variables' sizes."""
        return max(max_norm(point.gradient * self._precision.scales(point.x)), self.curvature)

    def learn(self, old: Point, new: Point) -> None:
        """Adopt the curvature between two points, unless they are too close to tell."""
        sizes = self._precision.scales(new.x)
        if not (length := max_norm((new.x - old.x) / sizes)) > _SHORTEST_SECANT:
            return
        self.curvature = max_norm((new.gradient - old.gradient) * sizes) / length
        if new.y.size:
            own = max(self.curvature, max_norm(new.gradient * sizes))
            change = new.lagrangian_gradient(new.y) - old.lagrangian_gradient(new.y)
            self.curvature = min(max_norm(change * sizes) / length, _MAX_CURVATURE_RATIO * own)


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
        """Whether each error is within its tolerance, or the looser one for a stalled method."""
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


def kkt_errors(problem: Problem, point: Point, first: Values, scales: Scales) -> Errors:
    """The errors at `point`, in a solve begun at `first`."""
    sizes = problem.precision.scales(point.x)
    slope = max_norm(point.gradient * sizes)
    local = max(slope, scales.curvature)
    start = min(max(scales.first_slope, local), 1.0)
    floor = _LEAST_SCALE * start
    if scales.is_well_scaled:
        floor = min(start, max(_FLAT_FACTOR * local, floor))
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
        terms = magnitudes.dot(abs(point.x + problem.precision.offset)) + problem.constant_terms
        feasibility = largest(backward_errors(problem, point, first))
        if problem.inequality_limits is not None:
            products = complementarity(point.y, point.constraints, *problem.inequality_limits)
            gaps.append(products - weights * ROUNDING * terms)
    if not slope:
        return Errors(feasibility, 0.0, 0.0, 0.0, scale)  # Zero multipliers solve it.
    if problem.is_differenced:
        own = abs(point.objective) + dot(abs(point.gradient), abs(point.x))
        terms = np.concatenate(((own,), abs(point.constraints) + terms))
        noise = problem.difference_error(point.x, terms, point.y)
        allowance += np.minimum(noise, ACCEPTABLE * scale / sizes)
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
