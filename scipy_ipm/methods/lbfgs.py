"""Projected L-BFGS, for many variables with at most bounds (Bertsekas's two-metric projection).

Variables that the gradient presses against a bound are held there. The others take the L-BFGS step,
which is projected onto the bounds, so one iteration can change any number of active bounds.
"""

from __future__ import annotations

from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Mask, max_norm
from ..derivatives.inverse_pairs import InverseLBFGS
from ..linalg.qp import Solution
from ..problem.base import Point, Problem
from ..tolerances import ROUNDING
from .armijo import ARMIJO, CUTS, FIRST_RADIUS, LEAST_MERIT_CHANGE, LENGTHENING, TRIALS
from .barrier.hessian import first_curvature

_WOLFE = 0.9  # A step that leaves more than this fraction of the slope is too short (Wolfe's c₂).
_EXPANSION = 4.0  # If the slope has not flattened at all, the next trial is this much longer.
# If f changes by less than this fraction, slopes judge a step instead of values (Hager and Zhang).
_NOISE = 1e-11


class Trial(NamedTuple):
    """A point on the projected path, and the change that the gradient predicts there."""

    alpha: float
    x: Array
    step: Array
    objective: float
    predicted: float


class ProjectedLBFGS:
    """Steps from points of a scaled problem without rows, with `SequentialQP`'s interface."""

    def __init__(self, problem: Problem, point: Point, seed: Array | None, memory: int) -> None:
        self._problem, self.point, n = problem, point, point.x.size
        self.outside, self.cut, self._is_first = np.zeros(0), 1.0, seed is None
        self.model = InverseLBFGS(n, first_curvature(point.gradient, point.x), memory)
        if seed is not None:
            self.model.load(seed)
        self._is_free: Mask = np.ones(n, bool)

    def direction(self) -> Solution | None:
        """The L-BFGS step of the free variables. Its multipliers are left to `with_multipliers`."""
        problem, (x, _, _, gradient, *_) = self._problem, self.point
        if problem.is_bounded:
            is_free = ((x > problem.lower) | (gradient < 0)) & (
                (x < problem.upper) | (gradient > 0)
            )
            if (held := np.flatnonzero(self._is_free & ~is_free)).size:
                self.model.hold(held)
            self._is_free, gradient = is_free, gradient * is_free
        self._projected = gradient
        return Solution(self.model.solve(-gradient), self.outside)

    def residual(self, solution: Solution) -> float:
        """The largest entry of the projected gradient."""
        return max_norm(self._projected)

    def with_multipliers(self, solution: Solution) -> Point:
        """The iterate with the multipliers of the bounds that are held."""
        point = self.point
        return (
            point._replace(z=self._projected - point.gradient)
            if self._problem.is_bounded
            else point
        )

    def differentiate_again(self) -> None:
        """Recompute the iterate's gradient, after the finite differences have changed."""
        self.point = self.point._replace(gradient=self._problem.gradient(self.point.x))

    def step(self, solution: Solution) -> float:
        """Move along the solution, and return the step size: 0 if the objective does not fall."""
        found = self._search(solution.step)
        if found is None and self.model.forget():
            found = self._search(self.model.solve(-self._projected))
        if found is None:
            return 0.0
        (trial, gradient), old = found, self.point
        change = gradient - old.gradient
        if self._problem.is_bounded:
            change *= self._is_free
        self.model.update(trial.step, change)
        self.point = old._replace(x=trial.x, objective=trial.objective, gradient=gradient)
        self._is_first = False
        return trial.alpha

    def _search(self, direction: Array) -> tuple[Trial, Array] | None:
        """A point that meets Wolfe's conditions, or at least the first, and its gradient."""
        value, first = self.point.objective, self._first_size(direction)
        alpha, too_long, best = first, inf, None
        for _ in range(TRIALS):
            trial = self._trial(direction, alpha)
            if (found := self._accepted(trial, best)) is not None:
                best, self.cut = found, min(alpha / first, 1.0)
                if (left := float(found[1].dot(trial.step)) / trial.predicted) <= _WOLFE:
                    break
                alpha *= min(1 / (1 - left), LENGTHENING) if left < 1 else _EXPANSION
                alpha = min(alpha, sqrt(trial.alpha * too_long))
            elif best is not None:
                too_long, alpha = alpha, sqrt(alpha * best[0].alpha)
            elif max_norm(trial.step) < EPSILON:
                break
            else:
                rise = trial.objective - value - trial.predicted
                least = -0.5 * trial.predicted / rise if rise > 0 else inf
                too_long, alpha = alpha, alpha * min(max(least, CUTS[0]), CUTS[1])
        return best

    def _accepted(
        self, trial: Trial, best: tuple[Trial, Array] | None
    ) -> tuple[Trial, Array] | None:
        """The trial with its gradient, if it meets Armijo's condition and is the lowest so far."""
        value = self.point.objective
        is_lower = trial.objective <= value + ROUNDING * abs(value) + ARMIJO * trial.predicted
        is_noise = max(abs(trial.objective - value), -trial.predicted) < _NOISE * abs(value)
        if not (is_noise or (is_lower and (best is None or trial.objective < best[0].objective))):
            return None
        gradient = self._problem.gradient(trial.x)
        slope = float(gradient.dot(trial.step))
        is_valid = isfinite(slope) and (is_lower or slope < -trial.predicted)
        return (trial, gradient) if is_valid else None

    def _first_size(self, direction: Array) -> float:
        """The first step size to try: 1, or at the start a short one to measure the curvature."""
        if not self._is_first:
            return 1.0
        length = max_norm(direction / np.maximum(abs(self.point.x), 1.0))
        slope = -float(self._projected.dot(direction))
        visible = LEAST_MERIT_CHANGE * abs(self.point.objective) / slope if slope > 0 else 1.0
        return min(max(FIRST_RADIUS / length, visible), 1.0) if length else 1.0

    def _trial(self, direction: Array, alpha: float) -> Trial:
        problem, x = self._problem, self.point.x
        step = direction if alpha == 1 else alpha * direction
        moved = x + step
        if problem.is_bounded:
            np.minimum(np.maximum(moved, problem.lower, out=moved), problem.upper, out=moved)
            step = moved - x
        predicted = float(self._projected.dot(step))
        objective = problem.objective(moved) if predicted < 0 else inf
        return Trial(alpha, moved, step, objective if isfinite(objective) else inf, predicted)
