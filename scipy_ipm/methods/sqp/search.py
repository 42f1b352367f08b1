"""SQP's line search, on Powell's ℓ1 merit function and within a trust radius."""

from __future__ import annotations

from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ...arrays import EPSILON, Array, dot, largest
from ...derivatives.precision import FORWARD_STEP
from ...problem.base import Point, Problem
from ...tolerances import ACCEPTABLE, ROUNDING
from ..armijo import ARMIJO, CUTS, TRIALS
from .subproblem import Step

_PENALTY_FACTOR = 1.1  # Penalties exceed |y|, since at |y| removing a violation lowers no merit.
# These are in the variables' sizes. A longer step could overshoot where a ray is recognised.
_FIRST_RADIUS, _LEAST_RADIUS, _MAX_RADIUS = 1.0, 1e-3, 100.0
_GROWTH = 4.0  # The radius becomes this multiple of a step, and shrinks by at most that.
# Without any curvature, the first trial is this many sizes long and measures it. It must also
# change the objective by the second fraction, or rounding would hide that.
_CAUTIOUS, _VISIBLE = 1e-3, 1e-10
_SHORTFALL = 1e-3  # A last step goes on to a bound that it misses by this fraction.
_NO_SLOPE = 1e-12  # A scaled row counts with at least this slope.
NEARLY_EXACT = 1e-9  # One more step brings a scaled violation this small down to rounding.
_UNDEFINED_CUT = 0.2  # A step to where the functions are undefined is cut to this fraction.
_ABOVE_ROUNDING = 1e3  # A parabola is fitted only to a decrease of this many times the rounding.
# A step is retried if it misses the line's minimum by the first factor, or by the second where a
# differenced gradient costs at least so many values. A retry is longer by at most the last factor.
_MISS, _NEAR_MISS, _DEAR_FROM, _FURTHEST_RETRY = 4.0, 1.3, 4, 8.0


class Trial(NamedTuple):
    """A point on the search line, with its values, each row's violation, and its merit."""

    alpha: float
    x: Array
    objective: float
    constraints: Array
    outside: Array
    merit: float


def _least_of_parabola(trial: Trial, merit: float, slope: float) -> float:
    """The multiple of the trial's step that minimises the parabola fitted to the merit."""
    rise = trial.merit - merit - trial.alpha * slope
    return -0.5 * trial.alpha * slope / rise if rise > 0 else inf


class LineSearch:
    """Searches along the steps of one run.

    Attributes
    ----------
    radius : float
        The longest first trial, in the variables' sizes.
    penalties : Array
        The weight of each row's violation in the merit.
    is_blind : bool
        Whether the next step comes from a model that knows no curvature.
    """

    def __init__(self, problem: Problem, first: Point) -> None:
        self._problem, self.radius, self.penalties = problem, _FIRST_RADIUS, abs(first.y)
        self._last: tuple[float, Array] | None = None  # the last point's objective and violations
        self.is_blind = False
        self._is_dear = problem.lacks_gradient and first.x.size >= _DEAR_FROM

    def search(
        self, point: Point, outside: Array, step: Step, length: float, sizes: Array,
        allowance: float | None = None,
    ) -> Trial | None:  # fmt: skip
        """A point of lower merit along a `step` that is `length` sizes long, or None.

        With an `allowance` there is only one trial, which may raise the merit by that much.
        """
        merit = reference = point.objective
        slope, weights = step.slope, outside
        if outside.size:
            if step.has_conflict:
                if (found := self._for_conflict(point, outside, step, sizes)) is None:
                    return None
                (weights, slope), self._last = found, None
            else:
                weights = self._raised(self.penalties, step)
                self.penalties, slope = weights, slope - dot(weights, outside)
            merit = reference = merit + dot(weights, outside)
            # The rows' curvature can make a good step raise the merit (the Maratos effect). So a
            # first trial need only beat the point before this one, if its violation is to blame.
            if self._last is not None:
                reference = max(merit, self._last[0] + dot(weights, self._last[1]))
            self._last = point.objective, outside
        alpha = self.radius / length if length > self.radius else 1.0
        if self.is_blind and merit == point.objective and slope < 0:
            short = max(_CAUTIOUS / length, _VISIBLE * abs(merit / slope))
            if short < alpha:
                trial = self._trial(point, step, short, weights)
                alpha = min(alpha, short * max(_least_of_parabola(trial, merit, slope), _CAUTIOUS))
        self.is_blind = False
        rounding = ROUNDING * abs(merit) + (allowance or 0.0)
        for count in range(TRIALS if allowance is None else 1):
            trial = self._trial(point, step, alpha, weights, allowance is not None)
            least = _least_of_parabola(trial, merit, slope)
            highest = min(reference, merit + 2 * (trial.merit - trial.objective))
            if trial.merit <= highest + rounding + ARMIJO * alpha * slope:
                if -alpha * slope > _ABOVE_ROUNDING * rounding and trial.merit == trial.objective:
                    longest = alpha if count or outside.size else _MAX_RADIUS / length
                    trial = self._retried(point, step, trial, least, weights, longest)
                kept = self.radius / _GROWTH if count else self.radius
                self.radius = min(
                    max(_GROWTH * trial.alpha * length, kept, _LEAST_RADIUS), _MAX_RADIUS
                )
                return trial
            reference = merit
            alpha *= min(max(least, CUTS[0]), CUTS[1]) if trial.merit < inf else _UNDEFINED_CUT
            # Over less than their own step, differences predict nothing.
            shortest = FORWARD_STEP if count > 2 and self._problem.is_differenced else EPSILON
            if alpha * length < shortest or 0 < -alpha * slope < CUTS[0] * rounding:
                break
        return None

    @staticmethod
    def _raised(penalties: Array, step: Step) -> Array:
        """Powell's penalties, which exceed the step's multipliers and fall only slowly."""
        raised: Array = np.maximum(_PENALTY_FACTOR * (y := abs(step.y)), 0.5 * (penalties + y))
        return raised

    def _retried(
        self, point: Point, step: Step, trial: Trial, least: float, weights: Array, longest: float
    ) -> Trial:
        """The trial or a lower one, if the parabola's minimum lies at `least` times its step."""
        for _ in range(TRIALS):
            is_short = least > (_NEAR_MISS if self._is_dear else _MISS) and trial.alpha < longest
            if not (is_short or (self._is_dear and least < 1 / _NEAR_MISS)):
                break
            alpha = min(trial.alpha * min(least, _FURTHEST_RETRY), longest)
            other = self._trial(point, step, alpha, weights)
            if not other.merit < trial.merit:
                break
            trial = other
            if least <= _FURTHEST_RETRY:
                break
            least = _least_of_parabola(trial, point.objective, step.slope)
        return trial

    def _for_conflict(
        self, point: Point, outside: Array, step: Step, sizes: Array
    ) -> tuple[Array, float] | None:
        """Penalties under which a step of least violation descends, and the merit's slope.

        They are the gradient of the scaled rows' squared violations. None if no step lowers those.
        """
        jacobian = point.jacobian
        assert isinstance(jacobian, np.ndarray)
        gains = outside - self._problem.violations(point.constraints + jacobian.dot(step.direction))
        weights = outside / (np.square(jacobian).dot(sizes * sizes) + _NO_SLOPE**2)
        if not (gain := dot(weights, gains)) > ACCEPTABLE * dot(weights, outside):
            return None if largest(outside) > NEARLY_EXACT else (self.penalties, step.slope)
        factor = 2 * (abs(step.slope) + step.curvature) / gain
        return factor * weights, step.slope - factor * gain

    def _trial(
        self, point: Point, step: Step, alpha: float, weights: Array, is_last: bool = False
    ) -> Trial:
        problem = self._problem
        x = point.x + (step.direction if alpha == 1 else alpha * step.direction)
        if problem.is_bounded:
            if alpha >= 1:  # Users test for exact zeros, so these are clipped onto their bounds.
                x = np.where(step.z, np.copysign(inf, step.z), x)
            if is_last:  # A bound with no multiplier would never quite be reached.
                ahead = x + _SHORTFALL * step.direction
                x = np.where((ahead < problem.lower) | (ahead > problem.upper), ahead, x)
            x = np.minimum(np.maximum(x, problem.lower), problem.upper)
        objective, rows = problem.values(x)
        merit, outside = objective, rows
        if rows.size:
            outside = problem.violations(rows)
            merit += dot(weights, outside)
        return Trial(alpha, x, objective, rows, outside, merit if isfinite(merit) else inf)
