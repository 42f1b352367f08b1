"""The main phase: when the iteration has converged or should end, and what it does when stuck."""

from __future__ import annotations

from functools import partial
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ...active_set.step import guess_active
from ...arrays import max_norm, one_norm
from ...convergence.errors import ACCEPTABLE_VIOLATION, Errors
from ...convergence.patience import Patience
from ...form.form import Iterate, kkt_error
from ...form.multipliers import with_best_multipliers
from ...ipm.algorithm import InteriorPoint
from ...ipm.barrier import Barrier
from ...ipm.line_search import LineSearch
from ...ipm.restoration.restore import reduce_kkt_error, restore, resume
from ...ipm.stall import StallDetector
from ...ipm.start import allow_for_dependence, centre, estimate_multipliers
from ...ipm.step import Step
from ...log import Entry
from ...nonsmooth.bundle import is_among_separable_kinks
from ...problem.scaled import Scaling
from ...status import Exit
from ...tolerances import ACCEPTABLE
from ..progress import Progress
from .accuracy import Accuracy

_CENTRAL_FROM = 1e-4  # Below this KKT error, forward differences no longer suffice.
_FAR_FROM_FEASIBLE = 1e-2  # No tolerance accepts a mean scaled residual above this.
_NEARLY_FEASIBLE = 1e-4  # Noise might explain a violation below this.
_FEASIBLE = 1e-2 * ACCEPTABLE  # Restoration could not reduce a violation below this.
_HALVED = 0.5  # An error must shrink by this fraction to count as progress.
# So many acceptable iterates may fail to halve the error: fewer if differences make them expensive.
_ACCEPTABLE_PATIENCE = {True: 3, False: 14}
_PATIENCE = {True: 60, False: 300}  # So many iterations may stall: fewer if other stages wait.
_PROGRESS = 0.1, 1e-6  # These relative decreases in the violation and the merit count as progress.
_SETTLE_AFTER = 10  # After so many iterations without progress, an acceptable iterate will do.
_MAX_SOFT_STEPS = 10  # So many soft restoration steps (§3.3.2) may precede the full restoration.
# After the k-th jam (multipliers that soar at a constant violation), restoration must reduce θ by
# this factor to the power k², though not below the least goal.
_JAM_FACTOR, _LEAST_GOAL = 0.1, 1e-7
# With more equalities than variables no step follows restoration, so it must reach the smaller of
# this fraction of `catol` and this goal.
_OVERDETERMINED_MARGIN, _OVERDETERMINED_GOAL = 0.1, 1e-9
_FIRST_KINK_TEST = 30  # A problem without Hessians is first tested for kinks at this iteration.
_FULL_TEST_EVERY = 10  # The full convergence test runs this often, to keep the scales up to date.
_DRIFT = 1e4  # The problem is rescaled if the variables grow, or f's scale shrinks, by this factor.
_LOWEST_OBJECTIVE = -1e30  # Below this scaled objective, overflow is near.
# Active-set steps are tried at this relative KKT error, and again after each fall by this factor.
_CROSSOVER = 1e-2
_CROSSOVER_UP_TO = 1000  # With more variables and slacks, no early active-set steps are tried.


class Answer(NamedTuple):
    """An iterate that is good enough to claim success with, and its error."""

    iterate: Iterate
    exit: Exit
    error: float


def _measures(it: Iterate) -> tuple[float, float, float]:
    """The KKT error, the violation, and the objective plus a penalty for that violation."""
    merit = it.objective + 2 * one_norm(it.y * it.residual) if it.theta else it.objective
    return kkt_error(it), it.theta if it.theta > _FEASIBLE else inf, merit


class OptimalityPhase:
    """Runs the loop until it has an `answer`, or must be interrupted.

    Attributes
    ----------
    answer : Answer or None
        The best acceptable iterate so far.
    has_stepped : bool
        Whether a Newton system has given a step.
    barrier, search : type
        The strategies for μ and for the step size that this phase needs.
    """

    barrier: type[Barrier] = Barrier
    search: type[LineSearch] = LineSearch

    def __init__(
        self,
        method: InteriorPoint,
        scaling: Scaling,
        accuracy: Accuracy,
        progress: Progress,
        deadline: float,
        may_rescale: bool,
    ) -> None:
        self.method, self.accuracy, self.progress = method, accuracy, progress
        self.scaling, self._deadline, self._may_rescale = scaling, deadline, may_rescale
        form, is_differenced = method.form, method.form.problem.is_differenced
        self._stall = StallDetector(form.bounded.size)
        self._patience = Patience(_PATIENCE[deadline < inf], _HALVED, *_PROGRESS)
        self._acceptable = Patience(_ACCEPTABLE_PATIENCE[is_differenced], _HALVED)
        crosses = method.options.active_set and form.size <= _CROSSOVER_UP_TO
        self._crossover = _CROSSOVER if crosses and form.bounded.size else 0.0
        self._soft_steps = self._checks = self._jams = 0
        self._reset_at = -inf
        may_have_kinks = method.options.kinks and progress.problem.lacks_curvature
        self._next_kink_test = _FIRST_KINK_TEST if may_have_kinks else inf
        self.answer: Answer | None = None
        self.has_stepped = False

    def begin(self, it: Iterate, is_warm: bool) -> tuple[Exit | None, Iterate]:
        """Give the first iterate its multipliers, unless it `is_warm` and has them."""
        method, form, options = self.method, self.method.form, self.method.options
        centre(form, it, method.barrier.mu if is_warm else 0.0)
        (allow_for_dependence if is_warm else estimate_multipliers)(method.stepper, it)
        # With more equalities than variables, y means nothing before they hold.
        if form.m - form.slack_rows.size > form.n and it.theta > ACCEPTABLE:
            goal = min(_OVERDETERMINED_MARGIN * options.catol, _OVERDETERMINED_GOAL)
            return self._restore(it, goal)
        return None, it

    def advance(self, method: InteriorPoint, it: Iterate) -> Exit | None:
        stall, patience, is_new = self._stall, self._patience, it is not self._stall.current
        if is_new:
            stall.see(it, method.line_search.noise)
            if stall.previous is not None:  # The start is off the central path, so it is skipped.
                patience.see(*_measures(it))
        self._checks += 1
        is_full_test = not self._checks % _FULL_TEST_EVERY
        if (is_full_test or self._is_near(it)) and (ending := self.test(it, stall.previous)):
            return ending
        if is_new and self._checks >= self._next_kink_test and stall.previous is not None:
            # Steps can zigzag along kinks without stalling, so they are sought now and then.
            self._next_kink_test, form = 2 * self._checks, method.form
            step = it.x - stall.previous.x
            if is_among_separable_kinks(form.problem, form.own_point(it, 0.0), step):
                return Exit.KINK
        if is_new and patience.waited and not patience.waited % _SETTLE_AFTER:
            if ending := self._settle_for(it):
                return ending
            # A learned model that no longer gains may lack a valley, which the verdict measures.
            if not method.barrier.fix(it) and method.hessian.is_learned and it.theta <= _FEASIBLE:
                return Exit.STUCK
        if self.progress.iterations >= self._deadline or patience.is_over:
            return self._settle_for(it) or Exit.STUCK
        self.progress.allow_iteration()
        if (
            self._may_rescale
            and not method.line_search.is_watchdog_trial
            and self._has_drifted(it, is_full_test)
        ):
            return Exit.RESCALE
        if self._crossover and self._checks > 1:
            error = kkt_error(it) / max(max_norm(it.gradient), 1.0)
            if error < self._crossover and np.count_nonzero(guess_active(it)):
                self._crossover = _CROSSOVER * error
                return Exit.CROSS_OVER
        return None

    def prepare_step(self) -> bool:
        # Idle steps mean that this barrier problem is solved as well as it can be (§3.9).
        return not self._stall.is_jammed and (
            not self._stall.is_idle or self.method.barrier.lower()
        )

    def record(self, method: InteriorPoint, it: Iterate, phase: str = "") -> None:
        weight, mu, progress = self.scaling.objective, method.barrier.mu, self.progress
        point = partial(method.form.point, it, mu)
        is_reformulated = it.x.size != progress.problem.lower.size
        rows = point().constraints if is_reformulated else it.constraints / self.scaling.rows
        violation, infeasibility = progress.violation(rows)
        entry = Entry(
            it.smooth_objective / weight, violation, it.dual_error / weight,
            mu / weight if it.z.size else 0.0, it.step_size, phase or progress.stages[-1],
        )  # fmt: skip
        self.has_stepped = True
        self.accuracy.is_forward = (
            self.accuracy.is_forward and method.form.problem.differences.is_forward
        )
        progress.record(entry, point, infeasibility)

    def test(self, it: Iterate, previous: Iterate | None) -> Exit | None:
        """Test convergence (step A-2), switch to central differences, and keep the best answer."""
        accuracy, options = self.accuracy, self.method.options
        errors = accuracy.follow(it, previous)
        if accuracy.is_forward:
            if not errors.meet(options):
                if errors.worst <= _CENTRAL_FROM:
                    self.method.form.problem.differences.switch_to_central()
                return None
            accuracy.switch_to_central(it)
            errors = accuracy.follow(it)
        self._consider(it, errors)
        # Acceptable iterates that no longer halve the error have met the noise.
        return self._claim() if errors.meet(options) or self._acceptable.is_over else None

    def recover(
        self, method: InteriorPoint, it: Iterate, step: Step | None
    ) -> tuple[Exit | None, Iterate]:
        accuracy, is_jammed = self.accuracy, self._stall.is_jammed
        self._stall.reset()
        if is_jammed:
            # Ask more of restoration each time, so that it ends feasible or proves otherwise.
            self._jams += 1
            return self._restore(it, max(it.theta * _JAM_FACTOR**self._jams**2, _LEAST_GOAL))
        if accuracy.switch_to_central(it):
            return None, it
        feasibility = accuracy.follow(it, self._stall.previous).feasibility
        if ending := self._settle_for(it):
            return ending, it
        if feasibility <= _NEARLY_FEASIBLE and accuracy.calibrate(it):
            return None, it
        is_feasible = feasibility <= _FEASIBLE
        if method.barrier.fix(it) or (is_feasible and self._reset_model()):
            method.line_search.restart()
            return None, it
        if (trial := self._soft_step(it, step)) is not None:
            return None, trial
        self._soft_steps = 0
        return (Exit.STUCK, it) if is_feasible and it.theta <= ACCEPTABLE else self._restore(it)

    def _reset_model(self) -> bool:
        """Forget the learned curvature, unless there has been no progress since the last time."""
        since, self._reset_at = self.progress.iterations - self._reset_at, self.progress.iterations
        return self._patience.waited < since and self.method.hessian.reset()

    def _soft_step(self, it: Iterate, step: Step | None) -> Iterate | None:
        """Take the step that the line search has refused, if it lessens the KKT error."""
        method = self.method
        if step is None or self._soft_steps >= _MAX_SOFT_STEPS:
            return None
        self._soft_steps += 1
        if (trial := reduce_kkt_error(method, it, step)) is not None:
            method.line_search.forbid(it, method.barrier.mu)
            method.hessian.update(it, trial)
            self.record(method, trial, "restoration")
        return trial

    def _is_near(self, it: Iterate) -> bool:
        """A cheap necessary condition for `it` to pass the full convergence test."""
        if it.theta > _FAR_FROM_FEASIBLE * it.y.size:
            return False
        limit = max(
            self.method.options.tol, _CENTRAL_FROM if self.accuracy.is_forward else ACCEPTABLE
        )
        limit *= max(abs(it.objective), self.scaling.objective)
        return max(it.dual_error, it.complementarity) <= limit or not np.count_nonzero(it.gradient)

    def _has_drifted(self, it: Iterate, is_full_test: bool) -> bool:
        if it.objective < _LOWEST_OBJECTIVE or max_norm(it.x) > _DRIFT:
            return True
        return is_full_test and (
            0 < self.accuracy.variation(it) < 1 / _DRIFT or max_norm(it.gradient) > _DRIFT**2
        )

    def _claim(self) -> Exit | None:
        return None if self.answer is None else self.answer.exit

    def _consider(self, it: Iterate, errors: Errors) -> None:
        """Keep `it` as the answer if it is the best acceptable one."""
        options = self.method.options
        if not errors.are_acceptable(options):
            return
        self._acceptable.see(errors.worst)
        if errors.meet(options):
            self.answer = Answer(it, Exit.CONVERGED, errors.worst)
        elif self.answer is None or errors.worst < self.answer.error:
            self.answer = Answer(it, Exit.NOISE_FLOOR, errors.worst)

    def _settle_for(self, it: Iterate) -> Exit | None:
        """Take any acceptable answer, given that the iteration will do no better than `it`."""
        if self.accuracy.is_forward:
            return None
        self._consider(it, errors := self.accuracy.follow(it))
        if self.answer is None and errors.feasibility <= ACCEPTABLE:
            if (best := with_best_multipliers(self.method.form, it)) is not None:
                self._consider(best, self.accuracy.follow(best))
        return self._claim()

    def _restore(self, it: Iterate, goal: float = inf) -> tuple[Exit | None, Iterate]:
        method, accuracy = self.method, self.accuracy
        ending, new = restore(method, it, lambda at: self.record(method, at, "restoration"), goal)
        if ending is Exit.RESTORED:
            return None, new
        if new.w is not it.w and isfinite(new.dual_error):
            # What the convergence test would call feasible is restored enough.
            if accuracy.errors(new).feasibility <= ACCEPTABLE_VIOLATION and resume(method, it, new):
                method.line_search.restart()
                return None, new
        return ending, new if ending is Exit.LEAST_VIOLATION else it
