"""The one convergence test. It judges points of the original problem, whatever produced them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, excess, irregular, join, largest, max_norm, one_norm
from ..derivatives.layout import sampler_of
from ..derivatives.noise import inward_step, noise_level
from ..linalg.matrix import absolute, row_maxima
from ..options import Options
from ..problem.base import Point, Problem

ACCEPTABLE = 1e-6  # the error at which a solve that can get no further has succeeded
_FLATTENING = 1e3  # how far below its first scale a function may sink before its own scale counts
_LEAST_SCALE = 1e-8  # and below which part of its first scale it is simply flat
_ROUNDING = 10 * EPSILON
_NOISE_MARGIN = 4.0
_MAX_VALUE_NOISE = 1e-3
_MAX_NOISE = 1e-2  # relative; a gradient noisier than this says nothing


class Errors(NamedTuple):
    """The relative errors in the KKT conditions."""

    feasibility: float
    stationarity: float
    complementarity: float

    def meet(self, options: Options) -> bool:
        """Whether each is within its tolerance."""
        return (
            self.feasibility <= options.catol
            and self.stationarity <= options.tol
            and self.complementarity <= options.barrier_tol
        )

    def are_acceptable(self, options: Options) -> bool:
        """Whether each is within its tolerance, or small enough where no more can be had."""
        return (
            self.feasibility <= max(options.catol, 0.1 * ACCEPTABLE)
            and self.stationarity <= max(options.tol, ACCEPTABLE)
            and self.complementarity <= max(options.barrier_tol, ACCEPTABLE)
        )


class Convergence:
    """Measures errors against what each function changes by over a step of the variables' sizes.

    That scale is capped by the function's value or the user's unit, so a steep start loosens
    nothing, and follows the function down when it is small, so a tiny one fakes nothing.

    Attributes
    ----------
    curvature : float
        The change in the Lagrangian's gradient over such a step, from the last steps taken.
    scale : float
        The objective's scale in the last test.
    is_rough : bool
        Whether the objective varied too wildly, where it was last calibrated, to call that noise.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self._options = problem, options
        self.sizes: Array = np.ones(problem.lower.size)
        self.curvature, self.scale = 0.0, 1.0
        self._first_slope = -1.0
        self._limits = problem.limit_sizes
        self.row_units = np.maximum(self._limits, 1.0)
        self.objective_noise = 0.0
        self._row_noise: Array = np.zeros(self._limits.size)  # with its margin
        is_inequality = problem.row_lower < problem.row_upper
        self._inequalities: tuple[Array, Array] | None = None
        if np.count_nonzero(is_inequality):
            blank = np.where(is_inequality, 0.0, np.nan)  # an equality has no gap
            self._inequalities = problem.row_lower + blank, problem.row_upper + blank
        self.is_rough = False
        self._gradient_noise: Array | float = 0.0

    def begin(self, point: Point, sizes: Array) -> None:
        """Take the variables' sizes; the first time, also the scales at the starting point."""
        assert point.gradient is not None and point.jacobian is not None
        self.sizes = sizes
        if self._first_slope >= 0:
            return
        self._first_slope = max_norm(point.gradient * sizes)
        self.scale = min(self._first_slope, 1.0) or 1.0
        if self._limits.size:
            reach = np.maximum(row_maxima(point.jacobian, sizes), abs(point.constraints))
            self._first_reach = np.where(reach > 0, np.minimum(reach, 1.0), 1.0)
            self.row_units = np.maximum(self._limits, self._first_reach)

    def violation(self, constraints: Array) -> tuple[float, float]:
        """The largest violation, and a cheap relative measure that is 0 if it is negligible."""
        if not constraints.size:
            return 0.0, 0.0
        outside = abs(excess(constraints, self.problem.row_lower, self.problem.row_upper))
        relative = largest(outside / self.row_units)
        return largest(outside), 0.0 if relative <= self._options.catol else relative

    def is_roughly_feasible(self, point: Point) -> bool:
        """Whether the violation is small beside the rows' own terms, however large those are."""
        assert point.jacobian is not None
        outside = abs(excess(point.constraints, self.problem.row_lower, self.problem.row_upper))
        terms = absolute(point.jacobian).dot(abs(point.x)) + self.row_units
        return largest(outside / terms) <= ACCEPTABLE

    def observe(self, old: Point, new: Point) -> None:
        """Estimate the curvature from two points, unless they are too close to tell."""
        sizes = np.maximum(self.sizes, abs(new.x))
        length = max_norm((new.x - old.x) / sizes)
        if length > 1e-7:  # over less, noise or a kink would pass for curvature
            assert new.gradient is not None and old.gradient is not None
            self.curvature = max_norm((new.gradient - old.gradient) * sizes) / length
            if new.y.size:
                own = max(self.curvature, max_norm(new.gradient * sizes))
                change = _lagrangian_gradient(new, new.y) - _lagrangian_gradient(old, new.y)
                self.curvature = min(max_norm(change * sizes) / length, 1e2 * own)  # y may be wild

    def variation(self, point: Point) -> float:
        """The change in the objective, or in its gradient, over a step of the variables' sizes."""
        assert point.gradient is not None
        return max(max_norm(point.gradient * np.maximum(self.sizes, abs(point.x))), self.curvature)

    def errors(self, point: Point, at_floor: bool = False) -> Errors:
        """The errors at `point`. `at_floor` forgives what the measured noise explains."""
        assert point.gradient is not None and point.jacobian is not None
        problem, sizes = self.problem, np.maximum(self.sizes, abs(point.x))
        slope = max_norm(point.gradient * sizes)
        local = max(slope, self.curvature)
        first = min(max(self._first_slope, local), 1.0)
        flattened = (
            first if at_floor else min(first, max(_FLATTENING * local, _LEAST_SCALE * first))
        )
        scale = self.scale = max(min(abs(point.objective), local), flattened) or 1.0

        residual, forgiven = point.gradient, _ROUNDING * abs(point.gradient)
        feasibility, gaps = 0.0, []
        if np.count_nonzero(point.z):
            residual = residual + point.z
            gaps.append(_complementarity(point.z, point.x, problem.lower, problem.upper))
        if point.y.size:
            magnitudes, weights = absolute(point.jacobian), abs(point.y)
            residual = residual + point.jacobian.T.dot(point.y)
            forgiven += np.minimum(
                _ROUNDING * magnitudes.T.dot(weights), ACCEPTABLE * scale / sizes
            )
            rounding = _ROUNDING * magnitudes.dot(abs(point.x)) + self._row_noise
            feasibility = self._feasibility(point, sizes, rounding)
            if self._inequalities is not None:
                products = _complementarity(point.y, point.constraints, *self._inequalities)
                gaps.append(products - weights * rounding)
        if not slope:
            return Errors(feasibility, 0.0, 0.0)  # zero multipliers serve
        if problem.is_differenced or at_floor:
            noise = _NOISE_MARGIN * (problem.derivative_noise(point.y) + self._gradient_noise)
            ceiling = max(_MAX_NOISE * scale, 1e-10 * local) if at_floor else ACCEPTABLE * scale
            forgiven += np.minimum(noise, ceiling / sizes)
        residual = np.maximum(abs(residual) - forgiven, 0.0)
        stationarity = largest(residual * sizes) / scale
        if not (at_floor and stationarity <= 1e-2 * ACCEPTABLE):
            # No small variable or large objective excuses a large error in the user's units.
            stationarity = max(
                stationarity, 0.1 * largest(residual) / max(max_norm(point.gradient), 1.0)
            )
        # The products' sum is the duality gap, which many small ones can make large.
        gap = 0.0
        if gaps:
            products = np.fmax(join(gaps), 0.0)
            share = 0.1 / max(abs(point.objective) / scale, 10.0)
            gap = max(largest(products), share * one_norm(products))
        if at_floor:
            gap -= _NOISE_MARGIN * self.objective_noise
        return Errors(feasibility, stationarity, max(gap, 0.0) / scale)

    def calibrate(self, point: Point, fit: bool) -> None:
        """Measure the noise in values and derivatives at `point`, and perhaps `fit` the steps."""
        problem = self.problem
        noise, sizes = problem.calibrate(point.x, fit), np.maximum(self.sizes, abs(point.x))
        if not self.curvature:  # the start was already too good for a step to show it
            step = inward_step(
                point.x, 1e-4 * sizes * irregular(sizes.size), problem.lower, problem.upper
            )
            if (nearby := problem.evaluate(point.x + step)).is_finite():
                self.observe(nearby, point)
        # What looks like more noise than this is the functions' own shape, and excuses nothing.
        self.is_rough = noise.objective > _MAX_VALUE_NOISE * max(abs(point.objective), self.scale)
        rows = np.where(noise.rows > 1e-2 * _MAX_VALUE_NOISE * self.row_units, 0.0, noise.rows)
        self.objective_noise = 0.0 if self.is_rough else noise.objective
        self._row_noise = _NOISE_MARGIN * rows
        if problem.is_differenced:
            return

        def gradient(x: Array) -> Array:
            there = point._replace(gradient=problem.gradient(x), jacobian=problem.jacobian(x))
            return _lagrangian_gradient(there, point.y)

        at_x = _lagrangian_gradient(point, point.y)
        self._gradient_noise = noise_level(
            sampler_of(gradient), point.x, at_x, sizes, problem.lower, problem.upper
        )

    def _feasibility(self, point: Point, sizes: Array, rounding: Array) -> float:
        assert point.jacobian is not None
        outside = abs(excess(point.constraints, self.problem.row_lower, self.problem.row_upper))
        outside -= np.minimum(rounding, np.maximum(ACCEPTABLE * self.row_units, self._row_noise))
        if not largest(outside) > 0:
            return 0.0
        # A long variable does not excuse a violation that is large in the user's own units.
        local = row_maxima(point.jacobian, np.minimum(sizes, 1.0))
        flattened = np.minimum(
            np.maximum(_FLATTENING * local, _LEAST_SCALE * self._first_reach), self._first_reach
        )
        return largest(outside / np.maximum(np.maximum(local, self._limits), flattened))


def _lagrangian_gradient(point: Point, y: Array) -> Array:
    assert point.gradient is not None and point.jacobian is not None
    return point.gradient + point.jacobian.T.dot(y) if y.size else point.gradient


def _complementarity(multipliers: Array, values: Array, lower: Array, upper: Array) -> Array:
    """The product of each multiplier and the gap to the limit on its side; NaN if it has none."""
    return np.fmax(multipliers * (upper - values), multipliers * (lower - values))
