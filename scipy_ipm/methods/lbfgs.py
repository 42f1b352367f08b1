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
from ..problem.base import Point
from ..problem.scaled import Scaled
from ..status import Exit
from ..tolerances import EXACT, ROUNDING
from .armijo import ARMIJO, CUTS, TRIALS, least_step
from .barrier.hessian import first_curvature
from .base import Method, Observer

_WOLFE = 0.9  # A step that leaves more than this fraction of the slope is too short (Wolfe's c₂).
_EXPANSION = 4.0  # If the slope has not flattened at all, the next trial is this much longer.
# If f changes by less than this fraction, slopes judge a step instead of values (Hager and Zhang).
_NOISE = 1e-11
_FIRST_RADIUS = 1e-3  # The first trial moves a variable by this fraction of its size, max(|x|, 1).
_LENGTHENING = 30.0  # Extrapolation by a parabola lengthens a trial by at most this factor.
_LEAST_MERIT_CHANGE = 1e-6  # A trial must change the merit by this fraction to show its curvature.
_PATIENCE = 10  # So many steps, and one more for each variable, may pass without progress.
# The model is of no use once the search has cut so many steps in a row to this fraction.
_CUT_STEPS, _SHARP_CUT = 3, 0.1
# So many idle or acceptable steps have met the noise. They converge slowly and unevenly, and so get
# more where gradients are exact and cheap.
_NOISE_PATIENCE, _DIFFERENCED_PATIENCE = 14, 2


class Trial(NamedTuple):
    """A point on the projected path, and the change that the gradient predicts there."""

    alpha: float
    x: Array
    step: Array
    objective: float
    predicted: float


class ProjectedLBFGS(Method):
    """Steps from a `point` of a scaled problem without rows."""

    phase, violation = "active-set", 0.0

    def __init__(self, problem: Scaled, point: Point, seed: Array | None, memory: int) -> None:
        self.problem, self._is_first, n = problem, seed is None, point.x.size
        self.noise_patience = _DIFFERENCED_PATIENCE if problem.lacks_gradient else _NOISE_PATIENCE
        self._model = InverseLBFGS(n, first_curvature(point.gradient, point.x), memory)
        if seed is not None:
            self._model.load(seed)
        self._is_free: Mask = np.ones(n, bool)
        self._cut, self._cut_short, self._idle = 1.0, 0, 0
        self._least_step = least_step(problem)
        self._move_to(point)

    def step(self, monitor: Observer) -> Exit | None:
        if self._is_unresolved:
            return Exit.NO_STEP
        found = self._search(self._direction)
        if found is None and self._model.forget():
            found = self._search(self._model.solve(-self._projected))
        if found is None:
            return Exit.NO_STEP
        (trial, gradient), old = found, self.point
        change = gradient - old.gradient
        if self.problem.is_bounded:
            change *= self._is_free
        self._model.update(trial.step, change)
        self.previous, self.step_size, self._is_first = old, trial.alpha, False
        self._cut_short = self._cut_short + 1 if self._cut <= _SHARP_CUT else 0
        is_idle = abs(old.objective - trial.objective) <= EXACT * abs(trial.objective)
        self._idle = self._idle + 1 if is_idle and np.count_nonzero(gradient) else 0
        self._move_to(old._replace(x=trial.x, objective=trial.objective, gradient=gradient))
        monitor.record()
        return None

    def recover(self, monitor: Observer) -> Exit | None:
        # Steps that find no more descent have met noise, which the verdict measures.
        has_settled = self._is_unresolved or self.previous is not None
        return Exit.NOISE_FLOOR if has_settled else Exit.STALLED

    def differentiate_again(self) -> None:
        self._idle = 0
        self._move_to(self.point._replace(gradient=self.problem.gradient(self.point.x)))

    @property
    def patience(self) -> float:
        return -inf if self._cut_short >= _CUT_STEPS else _PATIENCE + self.point.x.size

    def curvature(self) -> tuple[Array, None]:
        return self._model.export(), None

    @property
    def _is_unresolved(self) -> bool:
        """Whether rounding hides the effect of the steps."""
        if self._least_step and max_norm(self._direction) < self._least_step:
            return True
        return self._idle >= self.noise_patience

    def _move_to(self, point: Point) -> None:
        """Adopt the `point`, hold the bounds that it presses on, and find the next step."""
        problem, (x, _, _, gradient, *_) = self.problem, point
        if problem.is_bounded:
            is_free = ((x > problem.lower) | (gradient < 0)) & (
                (x < problem.upper) | (gradient > 0)
            )
            if (held := np.flatnonzero(self._is_free & ~is_free)).size:
                self._model.hold(held)
            self._is_free, gradient = is_free, gradient * is_free
            point = point._replace(z=gradient - point.gradient)
        self.point, self.merit, self.dual_error = point, point.objective, max_norm(gradient)
        self._projected, self._direction = gradient, self._model.solve(-gradient)

    def _search(self, direction: Array) -> tuple[Trial, Array] | None:
        """A point that meets Wolfe's conditions, or at least the first, and its gradient."""
        value, first = self.point.objective, self._first_size(direction)
        alpha, too_long, best = first, inf, None
        for _ in range(TRIALS):
            trial = self._trial(direction, alpha)
            if (found := self._accepted(trial, best)) is not None:
                best, self._cut = found, min(alpha / first, 1.0)
                if (left := float(found[1].dot(trial.step)) / trial.predicted) <= _WOLFE:
                    break
                alpha *= min(1 / (1 - left), _LENGTHENING) if left < 1 else _EXPANSION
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
        gradient = self.problem.gradient(trial.x)
        slope = float(gradient.dot(trial.step))
        is_valid = isfinite(slope) and (is_lower or slope < -trial.predicted)
        return (trial, gradient) if is_valid else None

    def _first_size(self, direction: Array) -> float:
        """The first step size to try: 1, or at the start a short one to measure the curvature."""
        if not self._is_first:
            return 1.0
        length = max_norm(direction / np.maximum(abs(self.point.x), 1.0))
        slope = -float(self._projected.dot(direction))
        visible = _LEAST_MERIT_CHANGE * abs(self.point.objective) / slope if slope > 0 else 1.0
        return min(max(_FIRST_RADIUS / length, visible), 1.0) if length else 1.0

    def _trial(self, direction: Array, alpha: float) -> Trial:
        problem, x = self.problem, self.point.x
        step = direction if alpha == 1 else alpha * direction
        moved = x + step
        if problem.is_bounded:
            np.minimum(np.maximum(moved, problem.lower, out=moved), problem.upper, out=moved)
            step = moved - x
        predicted = float(self._projected.dot(step))
        objective = problem.objective(moved) if predicted < 0 else inf
        return Trial(alpha, moved, step, objective if isfinite(objective) else inf, predicted)
