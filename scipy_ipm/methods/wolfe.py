"""BFGS steps with a weak Wolfe search, which follow a curved kink (Lewis and Overton).

Each step crosses the kink, and so the matrix learns a huge curvature across it and the true one
along it. Under limits the step is SQP's (Curtis, Mitchell and Overton).
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite

import numpy as np

from ..arrays import Array, all_finite, dot, max_norm, smallest
from ..derivatives.quasi_newton import damped
from ..linalg.qp import QuadraticProgram
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance
from ..nonsmooth.bundle import cut_at
from ..patience import Patience
from ..problem.base import Point, Problem, Values
from ..state import Cut
from .armijo import ARMIJO

_FIRST_STEP = 0.1  # The first step moves this many sizes along the steepest slope.
_LEFT, _TIMES = 0.1, 2  # The steps end once they promise this part of the margin, so many times.
_WOLFE = 0.5  # A step must remove this fraction of the slope, and so cross any kink in its way.
_PENALTY_FACTOR = 1.5  # Penalties exceed |y|, since at |y| removing a violation lowers no merit.
_TRIALS, _CUTS, _FURTHEST = 30, (0.2, 0.5), 1e3  # These limit a search and its step sizes.
_SHORTEST = 1e-9  # No search resolves fewer sizes than this.
_SLOPE_STEP = 1e-8  # A difference of this many sizes gives the slope along a step.
# So many steps may pass until the merit or its predicted decrease shrinks by these fractions.
_PATIENCE, _PATIENCE_PER_VARIABLE, _PROGRESS = 10, 3, (1e-6, 0.5)


def wolfe_steps(
    context: SolveContext, point: Point, sizes: Array, record: Callable[[Point], None]
) -> tuple[Point, list[Cut]]:
    """The last iterate, and the cuts at all of them."""
    problem, n = context.problem, sizes.size
    lower = np.append(problem.lower, problem.row_lower)
    upper = np.append(problem.upper, problem.row_upper)
    cuts, penalties, small = [cut_at(problem, point.values, sizes)], abs(point.y), 0
    unit = max(max_norm(cuts[0].slopes[0] * sizes), decrease_tolerance(context, point).scale)
    matrix = np.diag(unit / _FIRST_STEP / sizes**2)
    patience = Patience(_PATIENCE + _PATIENCE_PER_VARIABLE * n, *_PROGRESS)
    while all_finite((cut := cuts[-1]).slopes) and not patience.is_over:
        gradient, jacobian, now = cut.slopes[0], cut.slopes[1:], np.append(cut.x, cut.values[1:])
        program = QuadraticProgram(
            matrix / unit, gradient / unit, jacobian, lower - now, upper - now, lower == upper
        )
        if (solution := program.solve(None, True)) is None or solution.has_conflict:
            break
        z, y = np.split(unit * solution.multipliers, [n])
        point = Point(*point.values, gradient, jacobian, y, z)
        penalties = np.maximum(_PENALTY_FACTOR * abs(y), (penalties + abs(y)) / 2)
        search = _Search(problem, point, solution.step, penalties, sizes)
        patience.see(search.merit, -search.slope)
        small = (
            small + 1 if -search.slope < _LEFT * decrease_tolerance(context, point).margin else 0
        )
        if small >= _TIMES or (found := search.run(matrix)) is None:
            break
        cuts.append(cut_at(problem, found, sizes))
        move, change = found.x - cut.x, np.append(1.0, y).dot(cuts[-1].slopes - cut.slopes)
        change, actual, expected = damped(move, change, image := matrix.dot(move))
        if actual > 0:
            matrix = matrix + np.outer(change, change) / actual - np.outer(image, image) / expected
        record(point := point.moved_to(found))
    return point, cuts


class _Search:
    """Bisects along a `step`: shorter if the merit is too high, and longer if the slope is kept."""

    def __init__(
        self, problem: Problem, point: Point, step: Array, penalties: Array, sizes: Array
    ) -> None:
        self._problem, self._point, self._step, self._penalties = problem, point, step, penalties
        self._length, self.merit = max_norm(step / sizes), self._merit(point.values)
        self.slope = dot(point.gradient, step) - (self.merit - point.objective)

    def run(self, matrix: Array) -> Values | None:
        """A point that meets both of Wolfe's conditions, or at least the first."""
        if not self._length:
            return None
        problem, point, step = self._problem, self._point, self._step
        gaps = np.where(step > 0, problem.upper - point.x, problem.lower - point.x)
        longest = min(smallest((gaps / step)[step != 0], inf), _FURTHEST)
        if 2 * (self.merit - point.objective) > -self.slope:  # The step mainly removes a violation.
            longest = 1.0
        wanted = dot(point.lagrangian_gradient(point.y), step) + _WOLFE * dot(
            step, matrix.dot(step)
        )
        low, high, alpha, found = 0.0, inf, 1 / max(self._length, 1.0), None
        for _ in range(_TRIALS):
            trial = problem.probe(point.x + alpha * step)
            rise = self._merit(trial) - self.merit - alpha * self.slope
            if rise <= (ARMIJO - 1) * alpha * self.slope:
                low, found = alpha, trial
                if alpha >= longest or self._slope_at(trial) >= wanted:
                    break
            else:
                high = alpha
            if low or not 0 < rise < inf:
                alpha = min((low + high) / 2, 2 * alpha, longest)
            else:
                alpha *= min(max(-0.5 * alpha * self.slope / rise, _CUTS[0]), _CUTS[1])
            if (high - low) * self._length < _SHORTEST:
                break
        return found

    def _merit(self, values: Values) -> float:
        merit = values.objective + dot(
            self._penalties, self._problem.violations(values.constraints)
        )
        return merit if isfinite(merit) else inf

    def _slope_at(self, trial: Values) -> float:
        """The Lagrangian's slope along the step."""
        problem, y = self._problem, self._point.y
        if not problem.is_differenced:
            return dot(problem.differentiate(trial).lagrangian_gradient(y), self._step)
        part = _SLOPE_STEP / self._length
        behind = problem.probe(trial.x - part * self._step)
        change = trial.objective - behind.objective + dot(y, trial.constraints - behind.constraints)
        return change / part
