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
    Mask,
    dot,
    excess,
    largest,
    max_norm,
    quotient,
    scatter,
    smallest,
)
from ..derivatives.quasi_newton import ReinitialisedBFGS
from ..linalg.matrix import to_dense
from ..linalg.qp import QuadraticProgram, Solution
from ..problem.base import Point, Problem
from ..problem.probing import inside
from ..tolerances import ROUNDING
from .armijo import ARMIJO, CUTS, FIRST_RADIUS, LEAST_MERIT_CHANGE, LENGTHENING, TRIALS
from .barrier.hessian import first_curvature

_RELAXED = 0.3  # If the linearised limits conflict, a step removes this fraction of the violation.
_ABOVE_ROUNDING = 1e3  # A parabola is fitted only to a decrease of this many times the rounding.
_PENALTY_FACTOR = 1.1  # Penalties exceed |y|, since at |y| removing a violation lowers no merit.
_INSIDE = 2 * EPSILON  # Steps aim inside each inequality by this fraction of the row's terms.
# The first step to a bound stops short by this fraction, since functions may be singular on it.
_BOUND_OFFSET = 1e-6
_WARM_RADIUS = 2.0  # With a model from an earlier solve, trust radii start at this many sizes.
_RADIUS_GROWTH = 10.0  # A variable's trust radius grows to this multiple of its longest move.
# The violation is limited to this multiple of the first one (or of 1, if that is larger), because
# the merit ignores rows with no multiplier.
_MAX_VIOLATION = 10.0
# Levenberg's term is this fraction of the shift that would have cut a step as the search did.
_DAMPING = 0.3
SHARP_CUT = 0.1  # A step that the search has cut to this fraction owes little to the model.
# Equalities are independent if the sine of each one's angle to the earlier ones exceeds this.
_INDEPENDENT = 1e-6
# A step is retried if it misses the line's minimum by this factor, and grows at most this much.
_RETRY, _FURTHEST_RETRY = 1.3, 4.0
_RETRY_FROM = 4  # Steps are retried only if a differenced gradient costs at least this many values.
_CUBIC_FROM = 1e-7  # The cubic fit needs sᵀy above this fraction of |f|, or rounding spoils it.
_CUBIC_RANGE = 2.0  # The cubic fit changes sᵀy by at most this factor.


class Trial(NamedTuple):
    """A point on the search line, with its values, each row's violation, and its merit."""

    alpha: float
    x: Array
    objective: float
    constraints: Array
    outside: Array
    merit: float


def has_independent_equalities(problem: Problem, point: Point) -> bool:
    """Whether the equalities' gradients are independent, as SQP needs and the barrier does not."""
    rows = (problem.row_lower == problem.row_upper).nonzero()[0]
    if rows.size < 2:
        return True
    normals = to_dense(point.jacobian)[rows]
    products = normals.dot(normals.T)
    factor, failed = lapack.dpotrf(products)
    return not failed and smallest(factor.diagonal() ** 2 / products.diagonal()) > _INDEPENDENT**2


def _least_of_parabola(trial: Trial, merit: float, slope: float) -> float:
    """The multiple of the trial's step that minimises the parabola fitted to the merit."""
    rise = trial.merit - merit - trial.alpha * slope
    return -0.5 * trial.alpha * slope / rise if rise > 0 else inf


class SequentialQP:
    """Steps from points of a scaled problem.

    Attributes
    ----------
    point : Point
        The last iterate.
    outside : Array
        Each row's violation at `point`.
    cut : float
        The fraction of its first trial step that the last line search kept.
    """

    def __init__(self, problem: Problem, point: Point, seed: Array | None) -> None:
        self._problem, n, m = problem, point.x.size, point.y.size
        self.point = point._replace(jacobian=to_dense(point.jacobian))
        self.outside = problem.violations(point.constraints)
        self.model = ReinitialisedBFGS(n, first_curvature(point.gradient, point.x))
        if seed is not None:
            self.model.load(seed)
        bounded = self._bounded = ((problem.lower > -inf) | (problem.upper < inf)).nonzero()[0]
        self._normals = np.zeros((m + bounded.size, n))
        self._lower, self._upper, multipliers = problem.row_lower, problem.row_upper, point.y
        if bounded.size:
            self._normals[m + np.arange(bounded.size), bounded] = 1.0
            self._lower = np.concatenate((self._lower, problem.lower[bounded]))
            self._upper = np.concatenate((self._upper, problem.upper[bounded]))
            multipliers = np.concatenate((multipliers, point.z[bounded]))
        is_inequality = self._lower < self._upper
        self._is_equality = ~is_inequality
        self._inside = None
        if np.count_nonzero(is_inequality[:m]):
            self._inside = _INSIDE * is_inequality
            self._inside[m:] = 0.0
        self._multipliers = multipliers
        self._penalties = abs(point.y)
        self._radii = np.full(n, FIRST_RADIUS if seed is None else _WARM_RADIUS)
        self._max_violation = _MAX_VIOLATION * max(largest(self.outside), 1.0)
        self._largest_x = max(max_norm(point.x), 1.0)  # The rows' terms grow with x.
        self.cut, self._has_overshot = 1.0, False
        self._retries = problem.lacks_gradient and n >= _RETRY_FROM

    def direction(self) -> Solution | None:
        """The solution of the quadratic program at the iterate, if it has one.

        Where the linearised limits conflict, only a part of the violation is removed (Powell).
        """
        problem, rows = self._problem, self.point.constraints
        solution, self._removed = self._program(rows).solve(self._multipliers), 1.0
        if solution is None and np.count_nonzero(self.outside):
            kept = (1 - _RELAXED) * excess(rows, problem.row_lower, problem.row_upper)
            solution, self._removed = self._program(rows - kept).solve(self._multipliers), _RELAXED
        return solution

    def residual(self, solution: Solution) -> float:
        """The largest entry of the Lagrangian's gradient, with the solution's multipliers."""
        return max_norm(self.model.matrix.dot(solution.step))

    def with_multipliers(self, solution: Solution) -> Point:
        """The iterate with the solution's multipliers."""
        if not self._lower.size:
            return self.point
        x, objective, rows, gradient, jacobian, _, z, _ = self.point
        if self._bounded.size:
            z = scatter(self._bounded, solution.multipliers[rows.size :], x.size)
        return Point(x, objective, rows, gradient, jacobian, solution.multipliers[: rows.size], z)

    def differentiate_again(self) -> None:
        """Recompute the iterate's derivatives, after the finite differences have changed."""
        gradient, jacobian = self._problem.slopes(self.point.x)
        self.point = self.point._replace(gradient=gradient, jacobian=to_dense(jacobian))

    def step(self, solution: Solution) -> float:
        """Move along the solution, and return the step size: 0 if the merit does not fall."""
        old, y = self.point, solution.multipliers[: self.outside.size]
        if y.size:
            required = _PENALTY_FACTOR * abs(y)
            self._penalties = np.maximum(required, 0.5 * (self._penalties + required))
        if (trial := self._search(solution)) is None:
            return 0.0
        gradient, jacobian = self._problem.slopes(trial.x)
        jacobian = to_dense(jacobian) if y.size else old.jacobian
        new = Point(trial.x, trial.objective, trial.constraints, gradient, jacobian, y, old.z)
        before, step = old.lagrangian_gradient(y) if y.size else old.gradient, trial.x - old.x
        change = (new.lagrangian_gradient(y) if y.size else gradient) - before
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
            shift = quotient(_DAMPING * abs(dot(old.gradient, step)), dot(step, step))
            self.model.load(self.model.matrix + shift * np.eye(step.size))
        if y.size and (length := max_norm(new.x)) > self._largest_x:
            self._max_violation *= length / self._largest_x
            self._largest_x = length
        moved = abs(step) / np.maximum(abs(old.x), 1.0)
        self._radii = np.maximum(self._radii, _RADIUS_GROWTH * moved)
        self.point, self.outside, self._multipliers = new, trial.outside, solution.multipliers
        return trial.alpha

    def _program(self, rows: Array) -> QuadraticProgram:
        x, _, _, gradient, jacobian, *_ = self.point
        assert isinstance(jacobian, np.ndarray)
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
            self.model.matrix, gradient, normals, below, above, self._is_equality
        )

    def _search(self, solution: Solution) -> Trial | None:
        point, step = self.point, solution.step
        cost = dot(self._penalties, self.outside) if self.outside.size else 0.0
        merit, slope, alpha = (
            point.objective + cost,
            dot(point.gradient, step) - self._removed * cost,
            1.0,
        )
        rounding = ROUNDING * abs(merit)
        if (beyond := max_norm(step / np.maximum(abs(point.x), 1.0) / self._radii)) > 1:
            alpha = min(
                max(1 / beyond, abs(LEAST_MERIT_CHANGE * merit / slope) if slope else 1.0), 1.0
            )
        first, self._has_overshot = alpha, False
        for _ in range(TRIALS):
            trial = self._trial(solution, alpha)
            highest = merit + rounding + ARMIJO * alpha * min(slope, 0.0)
            if (
                alpha == 1 == self._removed
                and highest < trial.merit < inf
                and trial.merit - trial.objective > cost
            ):
                trial = self._corrected(solution, trial, highest)
            self._has_overshot |= (
                bool(trial.outside.size) and largest(trial.outside) > self._max_violation
            )
            least = _least_of_parabola(trial, merit, slope)
            if trial.merit <= highest:
                self.cut = alpha / first if self._removed == 1 else min(alpha / first, SHARP_CUT)
                if alpha == first < 1:
                    trial = self._lengthened(solution, trial, merit, slope)
                    least = _least_of_parabola(trial, merit, slope)
                is_clear = self._retries and -alpha * slope > _ABOVE_ROUNDING * rounding
                return self._refined(solution, trial, least) if is_clear else trial
            alpha *= min(max(least, CUTS[0]), CUTS[1])
            if alpha * max_norm(step) < EPSILON or 0 < -alpha * slope < CUTS[0] * rounding:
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
        """The trial, or the parabola's minimiser if lower: a value costs less than a gradient."""
        if 1 / _RETRY < least < _RETRY or trial.merit != trial.objective:
            return trial
        alpha = trial.alpha * min(least, _FURTHEST_RETRY)
        if alpha > 1 and np.count_nonzero(self._has_changed_side(solution)):
            return trial
        other = self._trial(solution, alpha)
        return other if other.merit < trial.merit else trial

    def _corrected(self, solution: Solution, trial: Trial, highest: float) -> Trial:
        """The second-order correction of a step that the rows' curvature has spoilt."""
        point = self.point
        change = abs(trial.constraints - point.constraints)
        if trial.objective > highest + dot(self._penalties, change):
            return trial
        rows = trial.constraints - point.jacobian.dot(trial.x - point.x)
        corrected = self._program(rows).solve(solution.multipliers)
        if corrected is None or max_norm(corrected.step - solution.step) > max_norm(solution.step):
            return trial
        other = self._trial(corrected, 1.0)
        return other if other.merit <= highest else trial

    def _trial(self, solution: Solution, alpha: float) -> Trial:
        problem, x = self._problem, self.point.x + alpha * solution.step
        if self._bounded.size:
            x = inside(problem, x)
            x = self._on_bounds(x, solution) if alpha >= 1 else x
        objective, rows = problem.values(x)
        merit, outside = objective, rows
        if rows.size:
            outside = problem.violations(rows)
            merit += dot(self._penalties, outside)
            merit = merit if largest(outside) <= self._max_violation else inf
        return Trial(alpha, x, objective, rows, outside, merit if isfinite(merit) else inf)

    def _on_bounds(self, x: Array, solution: Solution) -> Array:
        """`x` with the held variables exactly on their bounds, or just short the first time."""
        m = self.outside.size
        if (held := solution.multipliers[m:].nonzero()[0]).size:
            variables, held = self._bounded[held], held + m
            limits = np.where(solution.multipliers[held] > 0, self._upper[held], self._lower[held])
            offsets = _BOUND_OFFSET * self._has_changed_side(solution)[held]
            x[variables] = limits + offsets * (self.point.x[variables] - limits)
        return x

    def _has_changed_side(self, solution: Solution) -> Mask:
        """The inequalities that the solution holds otherwise than the last step did."""
        is_changed: Mask = np.sign(solution.multipliers) != np.sign(self._multipliers)
        return is_changed & ~self._is_equality
