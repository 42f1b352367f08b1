"""Sequential quadratic programming with a BFGS model and Powell's ℓ1 merit function.

On a small problem with no Hessian this needs fewer calls than a barrier: it leaves a good start
where it is, and its model learns from steps that no barrier distorts.
"""

from __future__ import annotations

from math import inf, isfinite
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import (
    EPSILON,
    Array,
    advanced,
    dot,
    excess,
    largest,
    max_norm,
    quotient,
    scatter,
    smallest,
)
from ..derivatives.quasi_newton import ReinitialisedBFGS
from ..form.hessian import first_curvature
from ..linalg.matrix import to_dense
from ..linalg.qp import QuadraticProgram, Solution
from ..problem.base import Point, Problem
from ..tolerances import ROUNDING
from .search import ARMIJO, CUTS, FIRST_RADIUS, LENGTHENING, TRIALS, VISIBLE

_RELAXED = 0.3  # of the violation, which a step removes if the linearised limits allow no more
_AUDIBLE = 1e3  # roundings of the merit: a smaller gain shows no parabola
_MARK_UP = 1.1  # at a penalty equal to its multiplier, removing a violation gains no merit
_INSIDE = 2 * EPSILON  # of a row's terms: an inequality is aimed at this far on its feasible side
_SHY = 1e-6  # of the way to a bound is left the first time, as functions may be singular on it
# The trust radius of each variable, in its sizes: with a model from an earlier solve, and later as
# a multiple of its longest move so far.
_WARM_RADIUS, _RADIUS_GROWTH = 2.0, 10.0
_MOST_VIOLATION = 10.0  # times the first one, or 1; the merit ignores rows with no multiplier
_DAMPED = 0.3  # of the multiple of the identity that would have cut a step as the search did
SHARP_CUT = 0.1  # a step that the search has cut to this part owes little to the model
_INDEPENDENT = 1e-6  # the sine of the angle between one equality and the others, beyond their error
# A step this far off the line's best is retried, this far at most,.
_RETRY, _FURTHEST_RETRY = 1.3, 4.0
_RETRY_FROM = 4  # where a gradient costs so many values
# Of f: sᵀy that rounding spares; the most that it is changed by.
_CUBIC_FROM, _CUBIC_RANGE = 1e-7, 2.0


class Trial(NamedTuple):
    """A point on the search line, with its values, each row's violation, and its merit."""

    alpha: float
    x: Array
    objective: float
    constraints: Array
    outside: Array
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


def _least_of_parabola(trial: Trial, merit: float, slope: float) -> float:
    """The part of the trial's step at which the parabola from this merit and slope is least."""
    rise = trial.merit - merit - trial.alpha * slope
    return -0.5 * trial.alpha * slope / rise if rise > 0 else inf


class SequentialQP:
    """Steps from points of a scaled problem.

    Attributes
    ----------
    point, previous : Point
        The last iterate, and the one before it or None.
    outside : Array
        Each row's violation there.
    cut : float
        The part of its first trial that the last line search kept.
    """

    def __init__(self, problem: Problem, point: Point, seed: Array | None) -> None:
        assert point.gradient is not None and point.jacobian is not None
        self._problem, n, m = problem, point.x.size, point.y.size
        self.point = point._replace(jacobian=to_dense(point.jacobian))
        self.previous: Point | None = None
        self.outside = problem.violations(point.constraints)
        self.model = ReinitialisedBFGS(n, first_curvature(point.gradient, point.x))
        if seed is not None:
            self.model.load(seed)
        bounded = self._bounded = ((problem.lower > -inf) | (problem.upper < inf)).nonzero()[0]
        self._normals = np.zeros((m + bounded.size, n))
        self._lower, self._upper, prices = problem.row_lower, problem.row_upper, point.y
        if bounded.size:
            self._normals[m + np.arange(bounded.size), bounded] = 1.0
            self._lower = np.concatenate((self._lower, problem.lower[bounded]))
            self._upper = np.concatenate((self._upper, problem.upper[bounded]))
            prices = np.concatenate((prices, point.z[bounded]))
        is_inequality = self._lower < self._upper
        self._is_inequality = is_inequality if np.count_nonzero(is_inequality) else None
        self._inside = None
        if np.count_nonzero(is_inequality[:m]):
            self._inside = _INSIDE * is_inequality
            self._inside[m:] = 0.0
        self._sides: Array = np.where(is_inequality, np.sign(prices), 1.0)
        self._penalties = abs(point.y)
        self._radii = np.full(n, FIRST_RADIUS if seed is None else _WARM_RADIUS)
        self._most_violation = _MOST_VIOLATION * max(largest(self.outside), 1.0)
        self._largest = max(max_norm(point.x), 1.0)  # the rows' terms grow with the variables
        self.cut, self._has_overshot = 1.0, False
        self._retries = problem.lacks_gradient and n >= _RETRY_FROM

    def direction(self) -> Solution | None:
        """The solution of the quadratic program at the iterate, if it has one.

        Where the linearised limits conflict, only a part of the violation is removed (Powell).
        """
        problem, rows = self._problem, self.point.constraints
        solution, self._share = self._program(rows).solve(self._sides), 1.0
        if solution is None and np.count_nonzero(self.outside):
            kept = (1 - _RELAXED) * excess(rows, problem.row_lower, problem.row_upper)
            solution, self._share = self._program(rows - kept).solve(self._sides), _RELAXED
        return solution

    def residual(self, solution: Solution) -> float:
        """The largest entry of the Lagrangian's gradient, with the solution's multipliers."""
        return max_norm(self.model.matrix.dot(solution.step))

    def with_multipliers(self, solution: Solution) -> Point:
        """The iterate with the solution's multipliers."""
        x, objective, rows, gradient, jacobian, _, z, _ = self.point
        if self._bounded.size:
            z = scatter(self._bounded, solution.multipliers[rows.size :], x.size)
        return Point(x, objective, rows, gradient, jacobian, solution.multipliers[: rows.size], z)

    def differentiate_again(self) -> None:
        """Renew the iterate's derivatives, whose differences have changed."""
        gradient, jacobian = self._problem.slopes(self.point.x)
        self.point = self.point._replace(gradient=gradient, jacobian=to_dense(jacobian))

    def step(self, solution: Solution) -> float:
        """Move along the solution, and hand on the step size: 0 if the merit does not fall."""
        old, y = self.point, solution.multipliers[: self.outside.size]
        if y.size:
            prices = _MARK_UP * abs(y)
            self._penalties = np.maximum(prices, 0.5 * (self._penalties + prices))
        if (trial := self._search(solution)) is None:
            return 0.0
        gradient, jacobian = self._problem.slopes(trial.x)
        new = Point(
            trial.x, trial.objective, trial.constraints, gradient, to_dense(jacobian), y, old.z
        )
        before, step = old.lagrangian_gradient(y), trial.x - old.x
        change = new.lagrangian_gradient(y) - before
        if not isfinite(mean := dot(step, change)):
            return 0.0
        if not self._problem.lacks_gradient and mean > _CUBIC_FROM * abs(old.objective):
            # The curvature at the step's end, from a cubic fit of the values (Zhang, Deng, Chen).
            rise = new.objective - old.objective
            rise += dot(y, new.constraints - old.constraints) if y.size else 0.0
            share = 4 + 6 * (dot(before, step) - rise) / mean
            change *= min(max(share, 1 / _CUBIC_RANGE), _CUBIC_RANGE)
        self.model.update(step, change)
        if self._has_overshot and self.cut <= SHARP_CUT:
            # Rows with no multiplier add no curvature, so Levenberg's term stands in for theirs.
            assert old.gradient is not None
            shift = quotient(_DAMPED * abs(dot(old.gradient, step)), dot(step, step))
            self.model.load(self.model.matrix + shift * np.eye(step.size))
        self._most_violation *= max(max_norm(new.x) / self._largest, 1.0)
        self._largest = max(max_norm(new.x), self._largest)
        moved = abs(step) / np.maximum(abs(old.x), 1.0)
        self._radii = np.maximum(self._radii, _RADIUS_GROWTH * moved)
        self.previous, self.point, self.outside, self._sides = (
            old,
            new,
            trial.outside,
            solution.sides,
        )
        return trial.alpha

    def _program(self, rows: Array) -> QuadraticProgram:
        x, _, _, gradient, jacobian, *_ = self.point
        assert gradient is not None and isinstance(jacobian, np.ndarray)
        normals, below, above = jacobian, self._lower, self._upper
        if self._bounded.size:
            normals, values = self._normals, x if self._bounded.size == x.size else x[self._bounded]
            if rows.size:
                normals[: rows.size], rows = jacobian, np.concatenate((rows, values))
            else:
                rows = values
        if rows.size:
            below, above = below - rows, above - rows
        if self._inside is not None:
            margin = self._inside * (abs(normals).dot(abs(x)) + abs(rows))
            below, above = below + margin, above - margin
        return QuadraticProgram(
            self.model.matrix, gradient, normals, below, above, self._is_inequality, self._bounded
        )

    def _search(self, solution: Solution) -> Trial | None:
        point, step = self.point, solution.step
        assert point.gradient is not None
        cost = dot(self._penalties, self.outside) if self.outside.size else 0.0
        merit, slope, alpha = (
            point.objective + cost,
            dot(point.gradient, step) - self._share * cost,
            1.0,
        )
        length, rounding = max_norm(step), ROUNDING * abs(merit)
        if (beyond := max_norm(step / np.maximum(abs(point.x), 1.0) / self._radii)) > 1:
            alpha = min(max(1 / beyond, abs(VISIBLE * merit / slope) if slope else 1.0), 1.0)
        first, self._has_overshot = alpha, False
        for _ in range(TRIALS):
            trial = self._trial(solution, alpha)
            highest = merit + rounding + ARMIJO * alpha * min(slope, 0.0)
            if (
                alpha == 1 == self._share
                and highest < trial.merit < inf
                and trial.merit - trial.objective > cost
            ):
                trial = self._corrected(solution, trial, highest)
            self._has_overshot |= largest(trial.outside) > self._most_violation
            least = _least_of_parabola(trial, merit, slope)
            if trial.merit <= highest:
                self.cut = alpha / first if self._share == 1 else min(alpha / first, SHARP_CUT)
                if alpha == first < 1:
                    trial = self._lengthened(solution, trial, merit, slope)
                    least = _least_of_parabola(trial, merit, slope)
                is_clear = self._retries and -alpha * slope > _AUDIBLE * rounding
                return self._refined(solution, trial, least) if is_clear else trial
            alpha *= min(max(least, CUTS[0]), CUTS[1])
            if alpha * length < EPSILON or 0 < -alpha * slope < CUTS[0] * rounding:
                break
        return None

    def _lengthened(self, solution: Solution, trial: Trial, merit: float, slope: float) -> Trial:
        """Go beyond the trust radius, while the measured curvature and the values agree."""
        while trial.alpha < 1 and (least := _least_of_parabola(trial, merit, slope)) > _RETRY:
            longer = self._trial(solution, min(trial.alpha * min(least, LENGTHENING), 1.0))
            if not longer.merit < trial.merit:
                break
            trial = longer
        return trial

    def _refined(self, solution: Solution, trial: Trial, least: float) -> Trial:
        """A better point on the line, since a value costs so much less than a gradient."""
        if 1 / _RETRY < least < _RETRY or trial.merit != trial.objective:
            return trial
        alpha = trial.alpha * min(least, _FURTHEST_RETRY)
        if alpha > 1 and np.count_nonzero(solution.sides != self._sides):
            return trial
        other = self._trial(solution, alpha)
        return other if other.merit < trial.merit else trial

    def _corrected(self, solution: Solution, trial: Trial, highest: float) -> Trial:
        """The second-order correction of a step that the rows' curvature has spoilt."""
        point = self.point
        assert point.jacobian is not None
        change = abs(trial.constraints - point.constraints)
        if trial.objective > highest + dot(self._penalties, change):
            return trial
        rows = trial.constraints - point.jacobian.dot(trial.x - point.x)
        corrected = self._program(rows).solve(solution.sides)
        if corrected is None or max_norm(corrected.step - solution.step) > max_norm(solution.step):
            return trial
        other = self._trial(corrected, 1.0)
        return other if other.merit <= highest else trial

    def _trial(self, solution: Solution, alpha: float) -> Trial:
        problem, x = self._problem, advanced(self.point.x, alpha, solution.step)
        if self._bounded.size:
            x = self._within_bounds(x, solution.sides if alpha >= 1 else 0 * solution.sides)
        objective, rows = problem.values(x)
        merit, outside = objective, rows
        if rows.size:
            outside = problem.violations(rows)
            merit += dot(self._penalties, outside)
            merit = merit if largest(outside) <= self._most_violation else inf
        return Trial(alpha, x, objective, rows, outside, merit if isfinite(merit) else inf)

    def _within_bounds(self, x: Array, sides: Array) -> Array:
        """`x` with the held variables exactly on their bounds, or just short the first time."""
        problem, m = self._problem, self.outside.size
        x = np.minimum(np.maximum(x, problem.lower), problem.upper)
        if (held := sides[m:].nonzero()[0]).size:
            variables, held = self._bounded[held], held + m
            own = sides[held]
            limits = np.where(own > 0, self._upper[held], self._lower[held])
            if sides is not self._sides:
                limits += _SHY * (self._sides[held] != own) * (self.point.x[variables] - limits)
            x[variables] = limits
        return x
