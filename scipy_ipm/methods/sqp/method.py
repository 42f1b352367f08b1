"""SQP's iteration: solve the subproblem, search along its step, and update the Hessian."""

from __future__ import annotations

from math import inf, isfinite
from time import perf_counter

import numpy as np

from ...arrays import Array, dot, largest, max_norm
from ...kkt.choice import LinearSolver
from ...linalg.matrix import to_dense
from ...model.tolerance import VARIATION_FRACTION
from ...options import Options
from ...problem.base import Point, Problem
from ...problem.scaled import Scaled
from ...status import Exit
from ...tolerances import ACCEPTABLE, EXACT
from ..armijo import least_step
from ..base import Method, Observer
from .search import NEARLY_EXACT, LineSearch, Trial
from .subproblem import Step, Subproblem

_PATIENCE = 10  # So many steps, and one more for each variable, may pass without progress.
_CONFLICTS = 25  # So many steps may find that the linearised limits conflict.
_UNDEFINED = 3  # So many steps may end where a derivative is undefined, and be taken back.
_RETREAT = 0.1  # After each, the radius is this fraction of that step.
NEARLY_SOLVED = 1e-4  # With less of the scale to gain, a failed search has probably met noise.
_VANISHING = 0.1  # An objective tends to 0 if the model would gain this fraction of it.
# A step gets no new differences once it gains this fraction of the scale, and the gradient in the
# user's units is below the second value. With the third gain it gets no derivatives of any kind.
_LAST_GAIN, _LAST_SLOPE, _ROUNDING_GAIN = 1e-10, 1e-4, 1e-22
_ALLOWANCE = 1e-3  # A last step under rows may raise the merit by this fraction of the rise.


class SequentialQP(Method):
    """Steps from a `point` of a small scaled problem. A subclass supplies the Hessian.

    Attributes
    ----------
    matrix : Array
        The subproblem's Hessian, which is positive definite.
    gain : float
        The change in the objective that the subproblem still expects.
    scale, rise : float
        The objective's size unless that is an offset or near 0, and the change that probes aim at.
    length : float
        The next step's length, in the variables' sizes.
    is_finishing : bool
        Whether the model has passed the verdict's test, so that its steps need no search.
    near : float
        The fraction of the scale that may be left to gain when the verdict tests the Hessian.
    probes : int
        How many values the verdict should test the Hessian with.
    """

    phase, noise_patience = "active-set", 2
    matrix: Array
    is_finishing = _may_predict = False
    _undefined = 0.0
    near, probes = 0.0, 1

    def __init__(
        self, problem: Scaled, point: Point, seed: Array | None, solver: LinearSolver
    ) -> None:
        self.problem, self._solver = problem, solver
        self.outside, self._least_sizes = point.y, np.ones(point.x.size)
        if point.y.size:
            point = point._replace(jacobian=to_dense(point.jacobian))
            self.outside = problem.violations(point.constraints)
        elif type(point.jacobian) is not np.ndarray:
            point = point._replace(jacobian=np.zeros((0, point.x.size)))
        if problem.is_bounded:
            self._least_sizes = np.minimum(problem.upper - problem.lower, 1.0)
        self.point, self.sizes = point, np.maximum(abs(point.x), self._least_sizes)
        self._first_objective = point.objective
        self._first_slope = max_norm(point.gradient * self.sizes)
        # Perhaps only a feasible point is wanted. Then there is no curvature to learn.
        self._is_constant = point.y.size > 0 and not self._first_slope
        self._subproblem = Subproblem(problem, point)
        self._search = LineSearch(problem, point)
        self._conflicts, self._idle, self._least_step = 0, 0, least_step(problem)
        self._step: Step | None = None
        self.gain, self.rise = inf, 0.0
        self._begin(seed)
        self._solve()

    @property
    def hessian(self) -> Array:
        """The best knowledge of the Lagrangian's Hessian, which need not be convex."""
        return self.matrix

    @property
    def probed(self) -> Problem | None:
        """A problem with the same Hessian at the iterate, if that suits probes better."""
        return None

    @property
    def is_measured(self) -> bool:
        """Whether the Hessian is known along all moves that the active limits leave free."""
        return True

    @property
    def wants_measurement(self) -> bool:
        """Whether the next step is to measure the Hessian."""
        return False

    @property
    def is_biased(self) -> bool:
        """Whether forward differences would spoil the result, by the measured Hessian."""
        return True

    @property
    def user_error(self) -> float:
        """The Lagrangian's gradient in the user's units, over the objective's if that exceeds 1."""
        sizes, weight, _ = self.problem.scaling
        if self._step is None or not self.dual_error:
            return self.dual_error
        slope = max(max_norm(self.point.gradient / sizes), weight)
        return max_norm(self._step.image / sizes) / slope

    def doubt(self, may_measure: bool) -> None:
        """Learn that the Hessian has failed the verdict's test, and whether another may follow."""

    def finish(self, is_strict: bool) -> None:
        """Learn that the Hessian has passed that test, and whether the tolerance `is_strict`."""
        self.is_finishing = True
        self._may_predict = not is_strict

    def step(self, monitor: Observer) -> Exit | None:
        old, step = self.point, self._step
        if step is None or (self._idle >= self.noise_patience and self.is_exact):
            return Exit.NO_STEP
        if self._least_step and max_norm(step.direction) < self._least_step:
            return Exit.NO_STEP
        self._conflicts += step.has_conflict
        if self._conflicts > _CONFLICTS or self._undefined > _UNDEFINED:
            return Exit.STALLED
        allowance = _ALLOWANCE * self.rise * bool(old.y.size) if self.is_finishing else None
        trial = self._search.search(old, self.outside, step, self.length, self.sizes, allowance)
        if trial is None:
            return Exit.NO_STEP
        move, x = trial.x - old.x, trial.x
        jacobian = old.jacobian
        if is_last := self._may_predict and self._predicts_slopes:
            gradient = old.gradient + (change := self.matrix.dot(move))
        else:
            gradient, new = self.problem.slopes(x)
            change = gradient - old.gradient  # of the Lagrangian's gradient
            if old.y.size:
                jacobian = to_dense(new)
                change += old.y.dot(jacobian - to_dense(old.jacobian))
        if not isfinite(dot(move, change)):
            self._retreat(trial, _RETREAT)
            self._undefined += 1
            return None
        if not is_last and self._takes_back(trial):
            return None
        is_idle = abs(old.objective - trial.objective) <= EXACT * abs(old.objective)
        if is_idle and self.violation:
            is_idle = self.violation <= min(EXACT, 2 * largest(trial.outside))
        self._idle = self._idle + 1 if is_idle else 0
        self.previous, self.step_size, self.outside = old, trial.alpha, trial.outside
        self.point = Point(x, trial.objective, trial.constraints, gradient, jacobian, old.y, old.z)
        self.sizes = np.maximum(abs(x), self._least_sizes)
        self._is_constant = self._is_constant and not np.count_nonzero(gradient)
        if not (self._is_constant or is_last):
            self._learn(move, change)
        self._solve()
        monitor.record()
        return None

    def recover(self, monitor: Observer) -> Exit | None:
        is_near = self.gain <= NEARLY_SOLVED * self.scale and self._is_feasible(monitor)
        return Exit.NOISE_FLOOR if is_near else Exit.STALLED

    def differentiate_again(self) -> None:
        gradient, jacobian = self.problem.slopes(self.point.x)
        self.point = self.point._replace(gradient=gradient, jacobian=to_dense(jacobian))
        self._idle = 0
        self._solve()

    @property
    def patience(self) -> float:
        return _PATIENCE + self.sizes.size

    @property
    def is_exact(self) -> bool:
        """Whether the inequalities hold as the user computes them, and the held bounds exactly."""
        problem, point = self.problem, self.point
        if self.violation and problem.inequality_limits is not None:
            if np.count_nonzero(self.outside * (problem.row_lower < problem.row_upper)):
                return False
        return not (
            problem.is_bounded
            and np.count_nonzero(point.z * (point.x != problem.lower) * (point.x != problem.upper))
        )

    @property
    def _predicts_slopes(self) -> bool:
        """Whether the Hessian gives the derivatives after the next step as well as a call would."""
        if self.violation > NEARLY_EXACT:
            return False
        most = _LAST_GAIN if self.problem.is_differenced else _ROUNDING_GAIN
        return self.gain <= most * self.scale and self.user_error <= _LAST_SLOPE

    def _is_feasible(self, monitor: Observer) -> bool:
        return self.violation <= Options.catol or monitor.infeasibility(self.point) <= Options.catol

    def _retreat(self, trial: Trial, fraction: float) -> None:
        """Let the next step be at most this fraction of the one to the `trial`."""
        self._search.radius = fraction * trial.alpha * self.length

    def _takes_back(self, trial: Trial) -> bool:
        """Retreat if the derivatives at the `trial` show it to be a trap, and say whether it is."""
        return False

    def _begin(self, seed: Array | None) -> None:
        """Set the first `matrix`, perhaps from an earlier solve's."""
        raise NotImplementedError

    def _learn(self, move: Array, change: Array) -> None:
        """Update the `matrix` after a `move`, with this `change` in the Lagrangian's gradient."""
        raise NotImplementedError

    def _solve(self) -> None:
        """Solve the subproblem at the iterate, which gives the multipliers and the next step."""
        point, start = self.point, perf_counter()
        objective, has_rows = point.objective, point.y.size
        self.merit, self.violation = objective, largest(self.outside) if has_rows else 0.0
        is_near = has_rows and self.violation <= NEARLY_EXACT and self.gain <= self.rise
        step = self._subproblem.solve(point, self.matrix, self.outside if is_near else None)
        if step and step.has_conflict and self.is_finishing:  # Its multipliers would be wrong.
            step = None
        self._step, gain = step, inf
        self._solver.account("dense", start)
        if step is None:
            self.dual_error = self.length = inf
        else:
            gain = 0.5 * step.curvature + abs(step.slope + step.curvature)
            if has_rows:
                gain += dot(abs(step.y), self.outside)
            self.point = Point(*point[:5], step.y, step.z)
            self.dual_error = max_norm(step.image)
            if self._is_constant and not step.has_conflict:  # The matrix only shortens the step.
                gain = self.dual_error = 0.0
            self.length = max_norm(step.direction / self.sizes)
        self.gain, self.scale = gain, self._scale(gain)
        self.rise = ACCEPTABLE * self.scale

    def _scale(self, gain: float) -> float:
        """The objective's scale, which is the verdict's but cheaper to compute."""
        (x, objective), unit = self.point[:2], self.problem.scaling.objective
        value = abs(objective)
        variation = max(abs(self._first_objective - objective), self._first_slope)
        if value < VARIATION_FRACTION * unit and variation < unit:  # The start may have been good.
            variation = max(variation, largest(self.matrix.diagonal() * x * x))
        floor = VARIATION_FRACTION * min(variation, unit)
        floor *= 1.0 if gain > _VANISHING * value else VARIATION_FRACTION
        return max(min(value, variation), floor) or VARIATION_FRACTION
