"""The SQP phase of a solve with no Hessian: active-set steps, for as long as all goes well.

They are those of SQP in a small problem, and of projected L-BFGS in a large one without rows.
At the first trouble the interior-point method takes over, unless the objective has settled.
"""

from __future__ import annotations

from functools import partial
from math import inf
from time import perf_counter

import numpy as np

from ...active_set.projected import ProjectedLBFGS
from ...active_set.sqp import SHARP_CUT, SequentialQP, has_independent_equalities
from ...arrays import EPSILON, Array, dot, largest, max_norm
from ...convergence.errors import Errors, errors
from ...convergence.patience import Patience
from ...convergence.scales import Scales, with_curvature
from ...form.hessian import has_limited_memory
from ...linalg.qp import Solution
from ...log import Entry
from ...nonsmooth.bundle import (
    MAX_BUNDLE_VARIABLES,
    has_crossed_a_kink,
    is_among_separable_kinks,
    is_near_kink,
)
from ...options import Options
from ...problem.base import Point, Problem
from ...problem.scaled import Scaled
from ...status import Exit
from ...tolerances import ACCEPTABLE
from ..progress import Progress

_MAX_VARIABLES, _MAX_ROWS = 300, 1000  # Beyond these, a dense subproblem costs more than it saves.
# From this many variables threads are limited, as the model and the subproblems use two pools.
_THREADS_MATTER_FROM = 100
_CENTRAL_FROM = 1e-5  # Central differences replace forward ones at this relative KKT error.
# They do so already at this error if the step is under so many sizes, because the curvature that
# they measure can then be reused until the end.
_CENTRAL_SOON, _SHORT_STEP = 5e-4, 2e-2
_EXACT = 1e-13  # A scaled violation below this is only rounding.
_DRIFT = 1e4  # The phase ends when a scaled variable exceeds this, so that it can be rescaled.
# So many steps, and n more, may pass until the error, f or θ decreases by these fractions.
_PATIENCE, _PROGRESS = 10, (0.5, 1e-6, 0.1)
_CUT_STEPS = 3  # The phase ends once the line search has sharply cut this many steps in a row.
_SETTLED = 1e-6  # After a smaller relative change in f, trouble is most likely due to noise.
_KINK_ERROR = 1e-4  # While steps succeed, a kink is suspected only above this KKT error.
# A kink is suspected after a scaled step this short, if twice the trapezoidal rule's error in the
# Lagrangian exceeds this fraction of the change in its slope along the step.
_KINK_STEP, _KINK_ASYMMETRY = 1e-2, 0.1
_KINK_TEST_SPACING = 1.3  # The iteration count grows by this factor between two tests for a kink.
# The functions cannot resolve a step under this many times the last digit of an offset.
_RESOLUTIONS = 3.0
_IDLE = 1e-13  # A step is idle if it changes f by at most this fraction, which is only rounding.
# So many idle steps, or acceptable ones that do not halve the error, have met the noise. L-BFGS
# converges slowly and unevenly, and so gets more where its gradients are exact (True).
_NOISE_PATIENCE = {False: 2, True: 14}
_BARRIER_OPTIONS = "barrier_strategy", "initial_barrier_parameter", "linear_solver"
_PAIRS = 10  # L-BFGS stores this many pairs, unless `maxcor` is given.
_LBFGS_FROM, _LBFGS_STEPS = 100, 2  # Above 100 variables L-BFGS may go first, for up to 2n steps.


def suits_sqp(problem: Problem, options: Options) -> bool:
    """Whether all curvature is learned, the steps are affordable, and no option wants a barrier."""
    if not (options.sqp_start and options.active_set and options.are_default(_BARRIER_OPTIONS)):
        return False
    is_learned = ~problem.kept_rows & (problem.lacks_row_hessians | problem.linear_rows)
    if not (problem.lacks_objective_hessian and is_learned.all()):
        return False
    if has_limited_memory(problem, options) or _prefers_lbfgs(problem, options):
        return not is_learned.size
    is_small = problem.lower.size <= _MAX_VARIABLES and is_learned.size <= _MAX_ROWS
    return is_small and options.quasi_newton in ("auto", "bfgs")


def _prefers_lbfgs(problem: Problem, options: Options) -> bool:
    """Whether L-BFGS goes first, because a dense matrix would cost more than the gradients do."""
    is_plain = not (
        problem.row_lower.size or problem.lacks_gradient or options.hess_inv0 is not None
    )
    return is_plain and options.quasi_newton == "auto" and problem.lower.size > _LBFGS_FROM


class SQPPhase:
    """Runs the steps on a scaled problem.

    Attributes
    ----------
    point : Point
        The last iterate that was tested in full, or at which the steps ended.
    error : float
        The last relative KKT error, as estimated.
    """

    def __init__(
        self, scaled: Scaled, point: Point, scales: Scales, model: Array | None,
        options: Options, progress: Progress,
    ) -> None:  # fmt: skip
        self.scaled, self.scales, self._options, self._progress = scaled, scales, options, progress
        if point.x.size >= _THREADS_MATTER_FROM:
            progress.threads.hold("numpy", "scipy")
        self.point, self.error = scaled.project(point), inf
        self.method: SequentialQP | ProjectedLBFGS
        self._is_lbfgs = has_limited_memory(scaled, options) or _prefers_lbfgs(scaled, options)
        # A dense model would have learned the whole Hessian by then, and so takes over.
        is_first = self._is_lbfgs and not has_limited_memory(scaled, options)
        self._max_steps = _LBFGS_STEPS * point.x.size if is_first else inf
        if self._is_lbfgs:
            self.method = ProjectedLBFGS(scaled, self.point, model, options.maxcor or _PAIRS)
        else:
            self.method = SequentialQP(scaled, self.point, model)
        self._iterates, self._seeks_kinks = 1, options.kinks
        self._cut_short = self._idle = 0
        self._least_step = _RESOLUTIONS * EPSILON * max_norm(scaled.origin / scaled.scaling.sizes)
        self._idle_limit = _NOISE_PATIENCE[self._is_lbfgs and not scaled.lacks_gradient]
        self._acceptable = Patience(self._idle_limit, 0.5)
        self._converged: Point | None = None

    def run(self, deadline: float) -> Exit | None:
        """Iterate until there is a claim to make. None leaves the rest to the barrier."""
        ending = self._iterate(deadline)
        if ending is Exit.NOISE_FLOOR and self._converged is not None:
            # The step that was to make a converged point exactly feasible has only added noise.
            self.point, ending = self._converged, Exit.CONVERGED
        return ending

    def _iterate(self, deadline: float) -> Exit | None:
        method, scaled, progress = self.method, self.scaled, self._progress
        if not has_independent_equalities(scaled, self.point):
            return None
        patience, next_kink_test = Patience(_PATIENCE + self.point.x.size, *_PROGRESS), 0.0
        is_forward, threshold = scaled.differences.is_forward, max(ACCEPTABLE, self._options.tol)
        meets_kink = (
            has_crossed_a_kink
            if self.point.x.size <= MAX_BUNDLE_VARIABLES
            else is_among_separable_kinks
        )
        while (solution := self._direction()) is not None:
            point, violation = method.point, largest(method.outside)
            residual = method.residual(solution)
            self.error = max(
                residual / max(abs(point.objective), scaled.scaling.objective), violation
            )
            patience.see(self.error, point.objective, violation or inf)
            found = self._errors(solution) if self.error <= threshold else None
            if found is not None and not is_forward and (ending := self._ending(found, violation)):
                return ending
            if max_norm(solution.step) < self._least_step or self._idle >= self._idle_limit:
                return self._stop(solution, Exit.NOISE_FLOOR)
            if progress.iterations >= deadline:
                return self._stop(solution, Exit.STUCK)
            if (
                patience.is_over
                or self._cut_short >= _CUT_STEPS
                or self._iterates > self._max_steps
                or max_norm(point.x) > _DRIFT
            ):
                return self._stop(solution, None)
            if is_forward and self._needs_central(solution):
                scaled.differences.switch_to_central()
            progress.allow_iteration()
            is_done = is_forward and found is not None and found.meet(self._options)
            if not is_done and (alpha := method.step(solution)):
                self._record(alpha, residual)
                if self._iterates >= next_kink_test and self._may_have_crossed_a_kink():
                    next_kink_test = _KINK_TEST_SPACING * self._iterates
                    if meets_kink(scaled, method.point, method.point.x - point.x):
                        return self._stop(solution, Exit.KINK)
            elif is_forward:
                scaled.differences.switch_to_central()
                method.differentiate_again()
            else:
                # Feasible steps that find no descent have met noise, which the verdict measures.
                feasibility = violation if found is None else min(found.feasibility, violation)
                has_settled = method.previous is not None or found is not None
                is_at_noise_floor = has_settled and feasibility <= self._options.catol
                return self._stop(solution, Exit.NOISE_FLOOR if is_at_noise_floor else None)
            is_forward = is_forward and scaled.differences.is_forward
        self.point, self.error = method.point, inf
        return None

    def _direction(self) -> Solution | None:
        start = perf_counter()
        solution = self.method.direction()
        if not self._is_lbfgs:
            self._progress.solvers[-1].account("dense", start)
        return solution

    def _errors(self, solution: Solution) -> Errors:
        previous, self.point = self.method.previous, self.method.with_multipliers(solution)
        original = self.scaled.lift(self.point)
        if previous is not None:
            self.scales = with_curvature(self.scales, self.scaled.lift(previous), original)
        return errors(self.scaled.root(), original, self.scales)

    def _ending(self, found: Errors, violation: float) -> Exit | None:
        if not found.are_acceptable(self._options):
            return None
        self._acceptable.see(found.worst)
        is_exact = violation <= _EXACT and _is_on_its_bounds(self.scaled, self.point)
        if found.meet(self._options):
            self._converged = self.point
            if is_exact or self._acceptable.waited:
                return Exit.CONVERGED
        return Exit.NOISE_FLOOR if self._acceptable.is_over else None

    def _stop(self, solution: Solution, ending: Exit | None) -> Exit | None:
        """End at the iterate. With no `ending` given, test whether a kink or noise is the cause."""
        point = self.point = self.method.with_multipliers(solution)
        if ending is None and self._seeks_kinks:
            if is_near_kink(self.scaled, point, np.maximum(abs(point.x), 1.0)):
                return Exit.KINK
        if ending is None and (old := self.method.previous) is not None:
            is_feasible = largest(self.method.outside) <= self._options.catol
            if is_feasible and abs(old.objective - point.objective) < _SETTLED * abs(old.objective):
                return Exit.NOISE_FLOOR
        return ending

    def _may_have_crossed_a_kink(self) -> bool:
        """Whether the slope has jumped over a short step, and not as a parabola's would."""
        old, new = self.method.previous, self.method.point
        assert old is not None
        if not (
            self._seeks_kinks
            and self.error > _KINK_ERROR
            and max_norm(step := new.x - old.x) < _KINK_STEP
        ):
            return False
        before, after = (
            dot(old.lagrangian_gradient(new.y), step),
            dot(new.lagrangian_gradient(new.y), step),
        )
        change = new.objective - old.objective + dot(new.y, new.constraints - old.constraints)
        return abs(2 * change - before - after) > _KINK_ASYMMETRY * (after - before) > 0

    def _needs_central(self, solution: Solution) -> bool:
        if self.error <= max(_CENTRAL_FROM, self._options.tol):
            return True
        if self.error > _CENTRAL_SOON:
            return False
        return max_norm(solution.step / np.maximum(abs(self.method.point.x), 1.0)) < _SHORT_STEP

    def _record(self, alpha: float, residual: float) -> None:
        point, (_, weight, rows), progress = self.method.point, self.scaled.scaling, self._progress
        self._iterates += 1
        self._cut_short = self._cut_short + 1 if self.method.cut <= SHARP_CUT else 0
        old = self.method.previous
        assert old is not None
        is_idle = abs(old.objective - point.objective) <= _IDLE * abs(point.objective)
        is_idle &= largest(self.method.outside) <= _EXACT and not self.scaled.differences.is_forward
        assert point.gradient is not None
        self._idle = self._idle + 1 if is_idle and np.count_nonzero(point.gradient) else 0
        violation, infeasibility = (
            progress.ranked(self.method.outside / rows) if rows.size else (0.0, 0.0)
        )
        entry = Entry(
            point.objective / weight, violation, residual / weight, 0.0, alpha, "active-set"
        )
        progress.record(entry, partial(self.scaled.lift, point), infeasibility)


def _is_on_its_bounds(problem: Problem, point: Point) -> bool:
    """Whether each variable with a multiplier is exactly at its bound."""
    if not np.count_nonzero(point.z):
        return True
    return not np.count_nonzero(point.z * (point.x != problem.lower) * (point.x != problem.upper))
