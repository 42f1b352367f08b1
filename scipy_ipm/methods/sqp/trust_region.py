"""The step of Levenberg and Marquardt, in Moré's form, under the limits of SQP's subproblem."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...arrays import EPSILON, TINY, Array, dot, largest, max_norm, two_norm
from ...linalg.matrix import to_dense
from ...problem.base import Point, Problem
from ...tolerances import ROUNDING
from ..armijo import ARMIJO, TRIALS
from .search import LineSearch, Trial
from .subproblem import Step, Subproblem

_POOR, _GOOD = 0.25, 0.75  # The radius shrinks and grows at these ratios of decrease to prediction.
# A step may miss the radius by the first factor, and is cut back to it from the second.
_WITHIN, _BEYOND = 1.1, 1.5
_NEWTON_STEPS = 12  # The damping takes at most so many. Three usually suffice.
_CORRECTIONS, _LARGEST_CORRECTION = 3, 0.5  # So many may follow a trial, within this part of it.
# A step may be taken in the logarithms of the variables that it changes by less than the second
# multiple of themselves. That makes a difference if it changes one by more than the first.
_NOTICEABLE, _LOGARITHMIC = 0.1, 3.0
_STIFF = 1e4  # This curvature across the active limits keeps those moves out of a step's length.
_SHORT = 1e-6  # If a step of fewer sizes fails, the Jacobian is to blame and not the curvature.
_UNDEFINED_CUT = 0.2  # A step to where the functions are undefined is cut to this fraction.


class Model(NamedTuple):
    """The quadratic model at the iterate.

    Attributes
    ----------
    metric : Array
        Each variable's weight in the length of a step.
    rounding : float
        The error in a value of the objective.
    bend : callable
        Given a trial point and its step, what the residuals' curvature adds to the gradient.
    """

    matrix: Array
    metric: Array
    rounding: float
    bend: Callable[[Array, Array], Array]


class TrustRegion(LineSearch):
    """Shortens a step by damping its `model`, which also turns it towards steepest descent.

    Attributes
    ----------
    trust_radius : float
        The longest first trial, in the model's metric.
    """

    model: Model
    _is_geometric = False

    def __init__(self, problem: Problem, first: Point, subproblem: Subproblem) -> None:
        super().__init__(problem, first)
        self._subproblem, self.trust_radius = subproblem, inf

    def search(
        self, point: Point, outside: Array, step: Step, length: float, sizes: Array,
        allowance: float | None = None,
    ) -> Trial | None:  # fmt: skip
        first_radius, (matrix, metric, error, _) = self.trust_radius, self.model
        first_norm, penalties = 0.0, self.penalties
        for _ in range(2 * TRIALS):
            damped, own = self._damped(point, step)
            if own is None:
                break
            if own.has_conflict:  # Such a step is measured by the violation alone.
                length = max_norm(own.direction / sizes)
                return super().search(point, outside, own, length, sizes, allowance)
            norm = two_norm(metric * own.direction)
            alpha = self.trust_radius / norm if norm > _BEYOND * self.trust_radius else 1.0
            norm, move = alpha * norm, alpha * own.direction
            first_norm = first_norm or norm
            merit, weights = point.objective, outside
            predicted = -alpha * own.slope - 0.5 * dot(move, matrix.dot(move))
            if outside.size:
                weights = self._raised(penalties, own)
                merit += (owed := dot(weights, outside))
                predicted += alpha * owed
            trial = self._along(point, own, alpha, weights, allowance is not None)
            rounding = ROUNDING * abs(merit) + error + (allowance or 0.0)
            goal, is_short = merit + rounding - _POOR * predicted, max_norm(move / sizes) < _SHORT
            if goal < trial.merit < inf and alpha == 1 and not is_short:
                trial = self._on_the_better_path(point, own, trial, weights)
                trial = self._corrected(point, damped, own, trial, goal, weights)
            decrease = merit - trial.merit + rounding
            if decrease > _GOOD * predicted:
                self.trust_radius = max(self.trust_radius, 2 * norm)
            elif not decrease > _POOR * predicted:
                self.trust_radius = (0.5 if trial.merit < inf else _UNDEFINED_CUT) * norm
            if decrease >= (_POOR if is_short else ARMIJO) * max(predicted, 0.0):
                self.penalties = weights
                return trial._replace(alpha=norm / first_norm if norm < first_norm else 1.0)
            if is_short or 0 <= predicted < rounding:
                break
        self.trust_radius = first_radius
        return None

    def _along(
        self, point: Point, step: Step, alpha: float, weights: Array, is_last: bool = False
    ) -> Trial:
        """The trial on the path that did better when both were last tried."""
        if self._is_geometric and alpha == 1:
            step = _geometric(point.x, step) or step
        return self._trial(point, step, alpha, weights, is_last)

    def _on_the_better_path(self, point: Point, step: Step, trial: Trial, weights: Array) -> Trial:
        """Try the step on the other path too, and keep to the better one."""
        if (geometric := _geometric(point.x, step)) is None:
            return trial
        other = self._trial(point, step if self._is_geometric else geometric, 1.0, weights)
        self._is_geometric ^= other.merit < trial.merit
        return other if other.merit < trial.merit else trial

    def _damped(self, point: Point, step: Step) -> tuple[Array, Step | None]:
        """The matrix `B + λ D²` whose step is about as long as the radius, and that step."""
        (matrix, metric, *_), radius, problem = self.model, self.trust_radius, self._problem
        if two_norm(metric * step.direction) <= _WITHIN * radius:
            return matrix, step
        scaled, slopes = matrix / metric / metric[:, None], point.gradient / metric
        if problem.is_bounded:
            is_free = np.where(slopes > 0, point.x > problem.lower, point.x < problem.upper)
            scaled, slopes = scaled * is_free * is_free[:, None], slopes * is_free
        if np.count_nonzero(step.y):
            normals = to_dense(point.jacobian)[step.y != 0] / metric
            normals /= np.linalg.norm(normals, axis=1)[:, None] + TINY
            scaled += _STIFF * normals.T.dot(normals)
        values, vectors, _ = lapack.dsyev(scaled)
        values, slopes = np.maximum(values, EPSILON * largest(values) + TINY), slopes.dot(vectors)
        damping = 0.0
        for _ in range(_NEWTON_STEPS):  # 1 / |step| is nearly linear in λ (Hebden).
            moves = slopes / (shifted := values + damping)
            if not (square := dot(moves, moves)) > (_WITHIN * radius) ** 2:
                break
            damping += (sqrt(square) / radius - 1) * square / (dot(moves, moves / shifted) + TINY)
        if not damping:
            return matrix, step
        damped = matrix.copy()
        damped.flat[:: metric.size + 1] += damping * metric * metric
        return damped, self._subproblem.solve(point, damped)

    def _corrected(
        self, point: Point, damped: Array, step: Step, trial: Trial, goal: float, weights: Array
    ) -> Trial:
        """A trial nearer to the `goal`, along a curve that follows the residuals and the rows.

        A poor trial has measured their curvature, so solving again with it costs no derivative.
        For the residuals that is the geodesic acceleration of Transtrum and Sethna.
        """
        _, metric, _, bend = self.model
        most = _LARGEST_CORRECTION * two_norm(metric * step.direction)
        move = step.direction
        for _ in range(_CORRECTIONS):
            if trial.merit < goal:
                break
            rows = trial.constraints
            if rows.size:
                rows = rows - point.jacobian.dot(move)
            shifted = Point(point.x, goal, rows, point.gradient + bend(trial.x, move), *point[4:])
            bent = self._subproblem.solve(shifted, damped)
            if bent is None or not two_norm(metric * (bent.direction - step.direction)) < most:
                break
            if not (other := self._along(point, bent, 1.0, weights)).merit < trial.merit:
                break
            trial, move = other, bent.direction
        return trial


def _geometric(x: Array, step: Step) -> Step | None:
    """The step with the same first order, taken in log |x|; None if that is much the same.

    Where a factor makes up for an exponent, as in many laws, the valley is straight in log |x|.
    """
    ratios = step.direction / x
    is_logarithmic = abs(ratios) < _LOGARITHMIC
    if not np.count_nonzero(is_logarithmic & (abs(ratios) > _NOTICEABLE)):
        return None
    return step._replace(direction=np.where(is_logarithmic, x * np.expm1(ratios), step.direction))
