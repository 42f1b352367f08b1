"""Sequential quadratic programming with a BFGS model and Powell's ℓ1 merit function.

On a small problem with no Hessian this needs fewer calls than a barrier: it leaves a good start
where it is, and its model learns from steps that no barrier distorts.
"""

from __future__ import annotations

from math import inf, isfinite
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import EPSILON, Array, all_finite, dot, excess, max_norm, smallest
from ..derivatives.quasi_newton import DenseBFGS
from ..form.hessian import first_curvature
from ..linalg.matrix import to_dense
from ..linalg.qp import QuadraticProgram, Solution
from ..problem.base import Point, Problem

_ARMIJO = 1e-4
_CUTS = 0.1, 0.5  # the least and the most that interpolation leaves of a step
_TRIALS = 10  # then the derivatives are more likely at fault than the step's length
_ROUNDING = 10 * EPSILON  # of the merit
_INSIDE = 2 * EPSILON  # of a row's terms: an inequality is aimed at this far on its feasible side
_SHY = 1e-6  # of the way to a bound is left the first time, as functions may be singular on it
_FIRST_REACH, _REACH_GROWTH = 2.0, 10.0  # in sizes; a step that wanted more extends the reach so
_INDEPENDENT = 1e-6  # the sine of the angle between one equality and the others, beyond their error
_RETRY, _FURTHEST_RETRY = (
    1.3,
    4.0,
)  # a step this far off the line's best is retried, this far at most,
_RETRY_FROM = 4  # where a gradient costs so many values
_CUBIC_FROM, _CUBIC_RANGE = (
    1e-7,
    2.0,
)  # of f: sᵀy that rounding spares; the most that it is changed by


class Trial(NamedTuple):
    """A point on the search line, with its values and its merit."""

    alpha: float
    x: Array
    objective: float
    constraints: Array
    merit: float


def has_independent_equalities(problem: Problem, point: Point) -> bool:
    """Whether the equalities can all be held, which the barrier method need not ask."""
    assert point.jacobian is not None
    rows = (problem.row_lower == problem.row_upper).nonzero()[0]
    if rows.size < 2:
        return True
    normals = to_dense(point.jacobian)[rows]
    products = normals.dot(normals.T)
    factor, failed = lapack.dpotrf(products)
    return not failed and smallest(factor.diagonal() ** 2 / products.diagonal()) > _INDEPENDENT**2


def _final_share(old: Point, new: Point, step: Array, change: Array) -> float:
    """The curvature at the end of a step over its mean, from the cubic that fits the values too.

    This is the secant equation of Zhang, Deng and Chen.
    """
    before, after = (at.objective + dot(new.y, at.constraints) for at in (old, new))
    if not (mean := dot(step, change)) > _CUBIC_FROM * abs(before):
        return 1.0
    skew = 2 * (before - after + dot(old.lagrangian_gradient(new.y), step)) + mean
    return min(max(1 + 3 * skew / mean, 1 / _CUBIC_RANGE), _CUBIC_RANGE)


class SequentialQP:
    """Steps from points of a scaled problem.

    Attributes
    ----------
    model : DenseBFGS
    """

    def __init__(self, problem: Problem, point: Point, seed: Array | None) -> None:
        assert point.gradient is not None
        self._problem, n, m = problem, point.x.size, point.y.size
        self.model = DenseBFGS(n, first_curvature(point.gradient, point.x))
        if seed is not None:
            self.model.load(seed)
        self._bounded = (np.isfinite(problem.lower) | np.isfinite(problem.upper)).nonzero()[0]
        self._normals = np.concatenate((np.zeros((m, n)), np.eye(n)[self._bounded]))
        self._lower = np.concatenate((problem.row_lower, problem.lower[self._bounded]))
        self._upper = np.concatenate((problem.row_upper, problem.upper[self._bounded]))
        is_equality = self._lower == self._upper
        self._inside = _INSIDE * ~is_equality[:m] if np.count_nonzero(~is_equality[:m]) else None
        self._sides: Array = (
            is_equality + np.sign(np.concatenate((point.y, point.z[self._bounded]))) * ~is_equality
        )
        self._penalties, self._reach = abs(point.y), _FIRST_REACH
        self._retries = problem.lacks_gradient and n >= _RETRY_FROM

    def direction(self, point: Point) -> Solution | None:
        """The solution of the quadratic program at `point`, if it has one."""
        return self._program(point, point.constraints).solve(self._sides)

    def priced(self, point: Point, solution: Solution) -> Point:
        """The point with the solution's multipliers."""
        m, z = point.y.size, np.zeros(point.x.size)
        z[self._bounded] = solution.multipliers[m:]
        return Point(*point[:5], solution.multipliers[:m], z)

    def step(self, point: Point, solution: Solution) -> tuple[Point, float] | None:
        """The next point, with its derivatives, and the step size; None if no merit falls."""
        problem, m = self._problem, point.y.size
        y = solution.multipliers[:m]
        if m:
            self._penalties = np.maximum(abs(y), 0.5 * (self._penalties + abs(y)))
        if (trial := self._search(point, solution)) is None:
            return None
        gradient, jacobian = problem.gradient(trial.x), to_dense(problem.jacobian(trial.x))
        new = Point(trial.x, trial.objective, trial.constraints, gradient, jacobian, y, point.z)
        change = new.lagrangian_gradient(y) - point.lagrangian_gradient(y)
        if not all_finite(change):
            return None
        step = new.x - point.x
        if not problem.lacks_gradient:
            change = change * _final_share(point, new, step, change)
        self.model.update(step, change)
        self._sides = solution.sides
        return new, trial.alpha

    def _program(self, point: Point, rows: Array) -> QuadraticProgram:
        assert point.gradient is not None and point.jacobian is not None
        m, below, above = rows.size, self._lower, self._upper
        if below.size:
            values = np.concatenate((rows, point.x[self._bounded]))
            below, above = below - values, above - values
        if m:
            jacobian = self._normals[:m] = to_dense(point.jacobian)
            if self._inside is not None:
                margin = self._inside * (abs(jacobian).dot(abs(point.x)) + abs(rows))
                below[:m] += margin
                above[:m] -= margin
        return QuadraticProgram(self.model.matrix, point.gradient, self._normals, below, above)

    def _search(self, point: Point, solution: Solution) -> Trial | None:
        assert point.gradient is not None
        cost = self._cost(point.constraints)
        merit, slope = point.objective + cost, dot(point.gradient, solution.step) - cost
        length = max_norm(solution.step / np.maximum(abs(point.x), 1.0))
        alpha = first = min(self._reach / length, 1.0) if length else 1.0
        allowed = merit + _ROUNDING * abs(merit)
        for _ in range(_TRIALS):
            trial = self._trial(point, solution, alpha)
            highest = allowed + _ARMIJO * alpha * min(slope, 0.0)
            if alpha == 1 and highest < trial.merit < inf and trial.merit - trial.objective > cost:
                trial = self._corrected(point, solution, trial, highest)
            # The parabola through the merit and its slope is least at this part of the step.
            rise = trial.merit - merit - alpha * slope
            least = -0.5 * alpha * slope / rise if rise > 0 else inf
            if trial.merit <= highest:
                if alpha == first < 1:
                    self._reach *= _REACH_GROWTH
                return self._refined(point, solution, trial, least) if self._retries else trial
            alpha *= min(max(least, _CUTS[0]), _CUTS[1])
            if alpha * length < EPSILON:
                break
        return None

    def _refined(self, point: Point, solution: Solution, trial: Trial, least: float) -> Trial:
        """A better point on the line, since a value costs so much less than a gradient."""
        if 1 / _RETRY < least < _RETRY or trial.merit != trial.objective:
            return trial
        alpha = trial.alpha * min(least, _FURTHEST_RETRY)
        if alpha > 1 and np.count_nonzero(solution.sides != self._sides):
            return trial
        other = self._trial(point, solution, alpha)
        return other if other.merit < trial.merit else trial

    def _corrected(self, point: Point, solution: Solution, trial: Trial, highest: float) -> Trial:
        """The second-order correction of a step that the rows' curvature has spoilt."""
        assert point.jacobian is not None
        if trial.objective > highest + dot(
            self._penalties, abs(trial.constraints - point.constraints)
        ):
            return trial
        rows = trial.constraints - point.jacobian.dot(trial.x - point.x)
        corrected = self._program(point, rows).solve(solution.sides)
        if corrected is None or max_norm(corrected.step - solution.step) > max_norm(solution.step):
            return trial
        other = self._trial(point, corrected, 1.0)
        return other if other.merit <= highest else trial

    def _trial(self, point: Point, solution: Solution, alpha: float) -> Trial:
        problem, x = self._problem, point.x + alpha * solution.step
        if self._bounded.size:
            m, bounded = point.y.size, self._bounded
            x = np.minimum(np.maximum(x, problem.lower), problem.upper)
            if alpha >= 1 and (held := solution.sides[m:].nonzero()[0]).size:
                sides, variables = solution.sides[m:][held], bounded[held]
                limits = np.where(sides > 0, problem.upper[variables], problem.lower[variables])
                is_new = self._sides[m:][held] != sides
                x[variables] = limits + _SHY * is_new * (point.x[variables] - limits)
        objective, rows = problem.objective(x), problem.constraints(x)
        merit = objective + self._cost(rows)
        return Trial(alpha, x, objective, rows, merit if isfinite(merit) else inf)

    def _cost(self, rows: Array) -> float:
        """What the violation adds to the merit."""
        if not rows.size:
            return 0.0
        return dot(
            self._penalties, abs(excess(rows, self._problem.row_lower, self._problem.row_upper))
        )
