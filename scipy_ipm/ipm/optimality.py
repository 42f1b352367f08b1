"""The main phase: when the iteration has converged, stalled or diverged, and what it does then."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from math import inf

import numpy as np

from ..arrays import EPSILON, Array, largest, max_norm
from ..log import Entry
from ..options import Options
from ..problem.base import Point
from ..problem.scaled import Scaling
from ..status import Status, Stop
from .active_set import ActiveSet, guess_active
from .algorithm import InteriorPoint
from .convergence import ACCEPTABLE, Convergence, Errors
from .elastic import Restored
from .form import Form, Iterate
from .multipliers import with_best_multipliers
from .progress import Progress
from .restoration import reduce_kkt_error, restore
from .step import Step
from ..knobs import K

_CENTRAL_FROM = K("CENTRAL", 1e-5)  # the error below which forward differences no longer suffice
_ACCEPTABLE_ITERATIONS = K("ACCIT", 10)
_IDLE_ITERATIONS = 3
_MAX_SOFT_STEPS = 10
_MAX_CALIBRATIONS = 4
_DRIFT = K("DRIFT", 1e4)  # by how much sizes may outgrow the scaling
_SURVEY_EVERY = 10  # iterations


class OptimalityPhase:
    """Runs the loop to a solution of a scaled problem.

    Attributes
    ----------
    answer : Iterate or None
        The best iterate that is good enough to succeed with.
    at_noise_floor : bool
        Whether `answer` falls short of the tolerance because no more could be had.
    failed_restoration : Restored or None
        Where restoration gave up.
    wants_rescaling : bool
        Whether the phase has ended because the scaling no longer fits.
    """

    def __init__(
        self,
        form: Form,
        scaling: Scaling,
        convergence: Convergence,
        progress: Progress,
        options: Options,
        deadline: float,
        may_rescale: bool,
    ) -> None:
        self._form, self._scaling, self._convergence = form, scaling, convergence
        self._progress, self._options = progress, options
        self._deadline, self._may_rescale = deadline, may_rescale
        self.answer: Iterate | None = None
        self.at_noise_floor = self.wants_rescaling = False
        self.failed_restoration: Restored | None = None
        self._answer_error = inf
        self.wants_active_set, self._crossover = False, K("X", 1e-2) if form.size <= K("XN", 1000) else 0.0
        self._previous: Iterate | None = None
        self._current: Iterate | None = None
        self._is_coarse = form.problem.is_coarse()
        self._least_error = self._surveyed_objective = inf
        problem = form.problem
        is_learned = problem.lacks_objective_hessian or np.count_nonzero(problem.lacks_row_hessians)
        self._idle_limit = _IDLE_ITERATIONS * (K("IDLE", 3) if is_learned and not problem.is_differenced else 1)
        self._idle = self._acceptable = self._soft_steps = self._calibrations = self._checks = 0
        self._calibrated_at: Array | None = None
        self._restored_at_start = False

    def check(self, method: InteriorPoint, it: Iterate) -> Status | None:
        self._arrive(method, it)
        self._checks += 1
        options, is_survey = self._options, self._checks % _SURVEY_EVERY == 0
        gate = max(options.tol, _CENTRAL_FROM if self._is_coarse else ACCEPTABLE)
        is_near = max(it.dual_error, largest(it.products)) <= gate * max(abs(it.objective), self._scaling.objective)
        if is_near and it.theta <= 1e-2 * it.y.size or is_survey or it.theta < ACCEPTABLE and not it.gradient.dot(it.gradient):
            if self.has_converged(method, it):
                return Status.SOLVED
        if is_survey and self._has_settled(it) and not self._is_coarse:
            if self.answer is not None or self._is_optimal_anyway(it, self.errors(method, it)):
                return Status.SOLVED
            method.barrier.fix(it)
        if it.z.size and options.active_set and self._checks > 1:
            error = max(it.dual_error, largest(it.products), it.theta) / max(max_norm(it.gradient), K("XG", 1.0))
            if error < self._crossover:
                self._crossover = 1e-2 * error
                self.wants_active_set = True
                return Status.STALLED
        if self._progress.iterations >= self._deadline:
            return Status.STALLED
        if self._may_rescale and self._has_drifted(it, is_survey):
            self.wants_rescaling = True
            return Status.STALLED
        self._progress.allow_iteration()
        return None

    def is_idle(self, it: Iterate) -> bool:
        return self._idle >= self._idle_limit or self._starts_overdetermined(it)

    def record(self, method: InteriorPoint, it: Iterate, phase: str = "") -> None:
        scaling, mu = self._scaling, method.barrier.mu
        point = partial(self._form.point, it, mu)
        violation, infeasibility = self._convergence.violation(self._original_rows(it, point))
        weight = scaling.objective
        entry = Entry(
            it.smooth_objective / weight, violation, it.dual_error / weight,
            mu / weight if it.z.size else 0.0, it.step_size, phase or self._progress.stages[-1],
        )  # fmt: skip
        self._is_coarse = self._is_coarse and self._form.problem.is_coarse()
        self._progress.record(entry, point, infeasibility)

    def _original_rows(self, it: Iterate, point: partial[Point]) -> Array:
        if it.x.size == self._convergence.sizes.size:
            return it.constraints / self._scaling.rows
        return point().constraints

    def recover(self, method: InteriorPoint, it: Iterate, step: Step | None) -> Iterate | Status:
        form, self._idle = self._form, 0
        if self._starts_overdetermined(it):
            self._restored_at_start = True
            return self._restore(method, it, 1e-2 * self._options.catol)
        if self._is_coarse:
            return self._sharpen(method, it)
        errors = self.errors(method, it)
        self._consider(it, errors)
        if self.answer is not None or self._is_optimal_anyway(it, errors):
            return Status.SOLVED
        is_feasible = errors.feasibility <= 1e-2 * ACCEPTABLE
        if errors.feasibility <= 1e-4:
            if self._calibrate(method, it):
                return it
            floor_errors = self._convergence.errors(form.point(it, 0.0), at_floor=True)
            if floor_errors.are_acceptable(self._options) and self._calibrations:
                self.answer, self.at_noise_floor = it, True
                return Status.SOLVED
        if method.barrier.fix(it) or (is_feasible and method.hessian.reset()):
            method.line_search.restart()
            return it
        if step is not None and self._soft_steps < _MAX_SOFT_STEPS:
            self._soft_steps += 1
            if (trial := reduce_kkt_error(method, it, step)) is not None:
                method.line_search.forbid(it, method.barrier.mu)
                method.hessian.update(it, trial)
                self.record(method, trial, "restoration")
                return trial
        self._soft_steps = 0
        if is_feasible and it.theta <= ACCEPTABLE:
            return Status.STALLED
        return self._restore(method, it)

    def errors(self, method: InteriorPoint, it: Iterate) -> Errors:
        """The convergence test's errors at `it`. The floor of μ follows the test's scale."""
        convergence, point = self._convergence, self._form.point(it, 0.0)
        if self._previous is not None and it is self._current:
            convergence.observe(self._form.point(self._previous, 0.0), point)
            self._previous = None
        errors = convergence.errors(point)
        self.set_floor(method)
        return errors

    def set_floor(self, method: InteriorPoint) -> None:
        """Let μ fall as far as the tolerance on complementarity needs, and no further."""
        tolerance = min(max(min(self._options.barrier_tol, self._options.tol), 1e-13), 1e-4)
        tolerance *= min(1.0, 1e3 / (self._form.bounded.size + 1))  # the products' sum counts too
        method.barrier.floor = K("MUF", 0.01) * tolerance * self._convergence.scale * self._scaling.objective

    def finish(self, method: InteriorPoint) -> Point:
        """The answer, after a final active-set step if that does no harm."""
        assert self.answer is not None
        answer = self.answer
        with suppress(Stop):  # a limit that strikes now takes nothing from the success
            answer = self._make_exact(method, answer) or answer
        point = self._form.point(answer, method.barrier.mu)
        if self._convergence.is_constant(point):
            return point._replace(y=np.zeros(point.y.size), z=np.zeros(point.z.size))
        return point

    def _make_exact(self, method: InteriorPoint, it: Iterate) -> Iterate | None:
        active, options = guess_active(it), self._options
        is_exact = not (active & (it.products > 1e-100)).any() and max_norm(it.residual) <= 1e-13
        if is_exact or not options.active_set:
            return None
        exact = ActiveSet(self._form, method.solver).step(it, method.hessian.at(it), active, K("ROUNDS", 4))
        if exact is None:
            return None
        after = self._convergence.errors(self._form.point(exact, 0.0), self.at_noise_floor)
        is_optimal = after.meet(options) or (self.at_noise_floor and after.are_acceptable(options))
        allowed = 2 * float(abs(it.y).dot(abs(it.residual) + self._form.relaxation)) + 100 * method.barrier.floor
        allowed += 10 * EPSILON * abs(it.objective) + 4 * method.line_search.noise
        return exact if is_optimal and exact.objective <= it.objective + allowed else None

    def has_converged(self, method: InteriorPoint, it: Iterate) -> bool:
        self._arrive(method, it)
        errors = self.errors(method, it)
        if self._is_coarse:
            if not errors.meet(self._options):
                if max(errors) <= _CENTRAL_FROM:
                    self._form.problem.sharpen()
                return False
            errors = self.errors(method, self._sharpen(method, it))
        self._acceptable += self._consider(it, errors)
        return errors.meet(self._options) or self._acceptable >= _ACCEPTABLE_ITERATIONS

    def _consider(self, it: Iterate, errors: Errors) -> bool:
        """Keep `it` as the answer if it is the best acceptable one. Say if progress has slowed."""
        if not errors.are_acceptable(self._options):
            return False
        is_slow = max(errors) > 0.25 * self._answer_error
        if errors.meet(self._options) or max(errors) < self._answer_error:
            self.answer, self._answer_error = it, max(errors)
            self.at_noise_floor = not errors.meet(self._options)
        return is_slow

    def allow_iteration(self) -> None:
        self._progress.allow_iteration()

    def _arrive(self, method: InteriorPoint, it: Iterate) -> None:
        if it is self._current:
            return
        self._previous, self._current = self._current, it
        old, error = self._previous, max(it.dual_error, it.theta, largest(it.products))
        if old is not None:
            rounding = 100 * EPSILON * abs(it.objective) + 10 * method.line_search.noise
            is_flat = abs(it.objective - old.objective) <= rounding and abs(it.theta - old.theta) <= 1e-6 * it.theta + 1e-13
            is_flat = is_flat or it.step_size < 1e-4 and self._form.problem.is_differenced and it.theta < 1e-4
            self._idle = self._idle + 1 if is_flat and error > 0.7 * self._least_error else 0
            self._least_error = min(self._least_error, error) if is_flat else error

    def _has_settled(self, it: Iterate) -> bool:
        """Whether the objective is still what it was at the last survey."""
        change, self._surveyed_objective = abs(it.objective - self._surveyed_objective), it.objective
        return change <= K("SETTLE", 1e-11) * abs(it.objective)

    def _is_optimal_anyway(self, it: Iterate, errors: Errors) -> bool:
        """Whether other multipliers than the iterate's own make it an answer."""
        if errors.feasibility <= ACCEPTABLE and (best := with_best_multipliers(self._form, it)) is not None:
            self._consider(best, self._convergence.errors(self._form.point(best, 0.0)))
        return self.answer is not None

    def _has_drifted(self, it: Iterate, is_survey: bool) -> bool:
        if it.objective < -1e30 or it.x.dot(it.x) > _DRIFT**2 and max_norm(it.x) > _DRIFT:
            return True
        if not is_survey:
            return False
        variation = self._convergence.variation(self._form.point(it, 0.0)) * self._scaling.objective
        return 0 < variation < K("VLO", 1e-4) or max_norm(it.gradient) > K("VHI", 1e8)

    def _starts_overdetermined(self, it: Iterate) -> bool:
        """With more equalities than variables, Newton's multipliers mean nothing until feasible."""
        form = self._form
        is_overdetermined = form.m - form.slack_rows.size > form.n
        if self._restored_at_start or it.theta <= ACCEPTABLE or self._checks > 1:
            return False
        return is_overdetermined or bool(K("FEAS", 1) and self._options.gauss_newton and not it.gradient.any())

    def _sharpen(self, method: InteriorPoint, it: Iterate) -> Iterate:
        self._form.problem.sharpen()
        self._is_coarse = False
        self._differentiate_again(method, it)
        return it

    def _differentiate_again(self, method: InteriorPoint, it: Iterate) -> None:
        kept = it.gradient, it.jacobian
        if not self._form.differentiate(it):
            it.gradient, it.jacobian = kept
            self._form.update_residuals(it)
        method.line_search.restart()

    def _calibrate(self, method: InteriorPoint, it: Iterate) -> bool:
        """Measure the noise here, unless that was done nearby."""
        last = self._calibrated_at
        is_known = last is not None and max_norm((it.x - last) / np.maximum(abs(last), 1.0)) < 1e-3
        if is_known or self._calibrations >= _MAX_CALIBRATIONS:
            return False
        self._calibrated_at, self._calibrations = it.x, self._calibrations + 1
        self._convergence.calibrate(self._form.point(it, 0.0))
        method.line_search.noise = self._convergence.noise.objective * self._scaling.objective
        if self._form.problem.is_differenced:
            self._differentiate_again(method, it)
        return True

    def _restore(self, method: InteriorPoint, it: Iterate, goal: float = inf) -> Iterate | Status:
        def record(restored: Iterate) -> None:
            self.record(method, restored, "restoration")

        restored = restore(method, it, record, goal)
        new = restored.iterate
        if restored.status is Status.SOLVED:
            return new
        if hasattr(new, "gradient") and new is not it and np.isfinite(new.dual_error):
            if self._convergence.errors(self._form.point(new, 0.0)).feasibility <= 0.1 * ACCEPTABLE:
                method.line_search.restart()
                return new
        self.failed_restoration = restored
        return restored.status
