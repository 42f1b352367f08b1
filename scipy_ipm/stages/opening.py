"""The opening of a small solve with no Hessian: SQP steps, for as long as all goes well.

It has no remedies. At the first trouble the interior-point method takes over.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..active_set.sqp import SequentialQP, has_independent_equalities
from ..arrays import Array, dot, max_norm
from ..linalg.qp import Solution
from ..log import Entry
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.scaled import Scaled
from ..status import Exit
from ..termination.bundle import has_kink, is_near_kink
from ..termination.errors import ACCEPTABLE, Errors, errors
from ..termination.patience import Patience
from ..termination.scales import Scales, with_curvature
from .progress import Progress

_VARIABLES, _ENTRIES = 300, 150_000  # beyond, a dense quadratic program costs more than it saves
# Forward differences end at this error, or at the next one once the steps are so short that their
# curvature can be borrowed until the end.
_CENTRAL_FROM, _CENTRAL_SOON, _SHORT = 1e-5, 5e-4, 2e-2
_EXACT = 1e-13  # a scaled violation that is only rounding
_DRIFT = 1e4  # growth of a variable, which the interior-point stage follows by rescaling
_PATIENCE, _PROGRESS = 10, (0.5, 1e-6, 0.1)  # steps, and n more, for the error, f or θ to fall so
_JUMP = 1e-4  # an error that a kink could be the cause of,
_NEARBY, _SKEWED = 1e-2, 0.1  # after a step so short, whose ends' slopes miss its rise by this part
_AROUND, _LOOKS_APART = 2.5, 1.3  # steps to look over; the growth in iterations between two looks
_FEW_STEPS = 3.0  # of the user's `eps`, within which the functions say no more
_ACCEPTABLE_PATIENCE = 2  # acceptable steps that do not halve the error have met the noise


def suits(problem: Problem, options: Options) -> bool:
    """Whether the problem is small, all its curvature is learned, and no option wants a barrier."""
    n, default = problem.lower.size, Options()
    return (
        options.sqp_start
        and options.active_set
        and problem.lacks_objective_hessian
        and n <= _VARIABLES
        and n * problem.row_lower.size <= _ENTRIES
        and options.quasi_newton in ("auto", "bfgs")
        and all(getattr(options, name) == getattr(default, name) for name in _OF_THE_BARRIER)
        and not np.count_nonzero(
            problem.kept_rows | ~(problem.lacks_row_hessians | problem.linear_rows)
        )
    )


_OF_THE_BARRIER = "barrier_strategy", "initial_barrier_parameter", "linear_solver", "maxcor"


class Opening:
    """Runs the steps on a scaled problem.

    Attributes
    ----------
    point, previous : Point
        The last iterate of the scaled problem, and the one before it or None.
    error : float
        The last relative KKT error, as estimated.
    """

    def __init__(
        self, scaled: Scaled, point: Point, scales: Scales, model: Array | None,
        options: Options, progress: Progress,
    ) -> None:  # fmt: skip
        self.scaled, self.scales, self._options, self._progress = scaled, scales, options, progress
        self.point, self.error = scaled.project(point), np.inf
        self.previous: Point | None = None
        self.trail = [self.point.x]
        self.method = SequentialQP(scaled, self.point, model)

    def run(self, deadline: float) -> Exit | None:
        """Iterate until there is a claim to make. None leaves the rest to the barrier."""
        method, scaled, options = self.method, self.scaled, self._options
        if not has_independent_equalities(scaled, self.point):
            return None
        patience = Patience(_PATIENCE + self.point.x.size, *_PROGRESS)
        acceptable, is_coarse = Patience(_ACCEPTABLE_PATIENCE, 0.5), scaled.is_coarse()
        next_look = 0.0
        while (solution := method.direction(self.point)) is not None:
            point = self.point = method.priced(self.point, solution)
            violation = max_norm(scaled.violations(point.constraints)) if point.y.size else 0.0
            self.error = self._rough_error(point, solution, violation)
            patience.see(self.error, point.objective, violation or np.inf)
            found = self._errors(point) if self.error <= max(ACCEPTABLE, options.tol) else None
            is_acceptable = found is not None and not is_coarse and found.are_acceptable(options)
            if found is not None and is_acceptable:
                acceptable.see(found.worst)
                is_exact = violation <= _EXACT and _is_on_its_bounds(scaled, point)
                if found.meet(options) and (is_exact or acceptable.waited):
                    return Exit.CONVERGED
                if acceptable.is_over:
                    return Exit.AT_FLOOR
            if self._progress.iterations >= deadline:
                return Exit.STUCK
            if patience.is_over or max_norm(point.x) > _DRIFT:
                return self._trouble()
            if is_coarse and self._is_near(point, solution):
                scaled.sharpen()
            self._progress.allow_iteration()
            is_done = is_coarse and found is not None and found.meet(options)
            if not is_done and (taken := method.step(point, solution)) is not None:
                self.previous, (self.point, alpha) = point, taken
                self._record(alpha)
                if self._may_have_crossed_a_kink() and len(self.trail) >= next_look:
                    next_look = _LOOKS_APART * len(self.trail)
                    if has_kink(scaled, self.point, _AROUND * (self.point.x - point.x)):
                        return Exit.KINK
            elif is_coarse:
                scaled.sharpen()
                self.point = scaled.differentiate(point)
            elif is_acceptable or self._is_below_the_users_step(solution):
                return Exit.AT_FLOOR
            else:
                return self._trouble()
            is_coarse = is_coarse and scaled.is_coarse()
        return None

    def _may_have_crossed_a_kink(self) -> bool:
        """Whether the slope has jumped over a short step, and not as a parabola's would."""
        old, new = self.previous, self.point
        assert old is not None
        if not (
            self._options.kinks and self.error > _JUMP and max_norm(step := new.x - old.x) < _NEARBY
        ):
            return False
        before, after = (dot(at.lagrangian_gradient(new.y), step) for at in (old, new))
        rise = new.objective - old.objective + dot(new.y, new.constraints - old.constraints)
        return abs(2 * rise - before - after) > _SKEWED * (after - before) > 0

    def _trouble(self) -> Exit | None:
        point, sizes = self.point, np.maximum(abs(self.point.x), 1.0)
        is_suspect = self._options.kinks and self.error > _JUMP
        return Exit.KINK if is_suspect and is_near_kink(self.scaled, point, sizes) else None

    def _is_below_the_users_step(self, solution: Solution) -> bool:
        """Whether the step is about as short as that of the differences, if the user has set it."""
        steps = self.scaled.coarseness(self.point.x)
        return not np.count_nonzero(abs(solution.step) > _FEW_STEPS * steps)

    def _is_near(self, point: Point, solution: Solution) -> bool:
        if self.error <= max(_CENTRAL_FROM, self._options.tol):
            return True
        length = max_norm(solution.step / np.maximum(abs(point.x), 1.0))
        return self.error <= _CENTRAL_SOON and length < _SHORT

    def _rough_error(self, point: Point, solution: Solution, violation: float) -> float:
        """A cheap measure, which is small at every point that the full test could accept."""
        residual = max_norm(self.method.model.matrix.dot(solution.step))
        return max(residual / max(abs(point.objective), self.scaled.scaling.objective), violation)

    def _errors(self, point: Point) -> Errors:
        original = self.scaled.lift(point)
        if self.previous is not None:
            self.scales = with_curvature(self.scales, self.scaled.lift(self.previous), original)
        found = errors(self._progress.problem, original, self.scales)
        self.scales = self.scales._replace(objective=found.scale)
        return found

    def _record(self, alpha: float) -> None:
        point, (_, weight, rows), progress = self.point, self.scaled.scaling, self._progress
        self.trail.append(point.x)
        violation, infeasibility = progress.violation(point.constraints / rows)
        optimality = max_norm(point.lagrangian_gradient(point.y) + point.z) / weight
        entry = Entry(point.objective / weight, violation, optimality, 0.0, alpha, "active-set")
        progress.record(entry, partial(self.scaled.lift, point), infeasibility)


def _is_on_its_bounds(problem: Problem, point: Point) -> bool:
    """Whether each variable with a multiplier is exactly at its bound."""
    if not np.count_nonzero(point.z):
        return True
    return not np.count_nonzero(point.z * (point.x != problem.lower) * (point.x != problem.upper))
