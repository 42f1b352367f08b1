"""The main phase: when the iteration has converged or should end, and what it does when stuck."""

from __future__ import annotations

from enum import Enum, auto
from math import inf, isfinite

import numpy as np

from ...active_set.step import guess_active
from ...arrays import max_norm
from ...form.form import Iterate, kkt_error
from ...ipm.algorithm import InteriorPoint
from ...ipm.restoration.elastic import Restored
from ...ipm.restoration.restore import reduce_kkt_error, restore
from ...ipm.stall import StallDetector
from ...ipm.step import Step
from ...status import Status
from ...termination.convergence import ACCEPTABLE
from .judge import Judge

_IDLE_ITERATIONS = 3
_MAX_SOFT_STEPS = 10
_SURVEY_EVERY = 10  # iterations
_DRIFT = 1e4  # by how much the variables may outgrow their scaling, or the objective shrink
_CROSSOVER = 1e-2  # the relative KKT error at which active-set steps are first tried,
_CROSSOVER_UP_TO = 1000  # for this many variables and slacks


class Request(Enum):
    """Why the phase has interrupted the loop."""

    RESCALE = auto()
    CROSS_OVER = auto()


class OptimalityPhase:
    """Runs the loop until `judge` has an answer.

    Attributes
    ----------
    request : Request or None
        If set, the loop has only been interrupted.
    failed_restoration : Restored or None
        Where restoration gave up.
    """

    def __init__(self, judge: Judge, deadline: float, may_rescale: bool) -> None:
        method = self._method = judge.method
        self._judge, self._deadline, self._may_rescale = judge, deadline, may_rescale
        self.request: Request | None = None
        self.failed_restoration: Restored | None = None
        is_differenced = method.form.problem.is_differenced
        # With exact gradients a learned model still gains where the objective shows no change.
        is_slow = method.hessian.is_learned and not is_differenced
        self._stall = StallDetector(
            _IDLE_ITERATIONS * (3 if is_slow else 1), is_differenced, method.form.bounded.size
        )
        crosses = method.options.active_set and method.form.size <= _CROSSOVER_UP_TO
        self._crossover = _CROSSOVER if crosses and method.form.bounded.size else 0.0
        self._wandering = 60 if deadline < inf else 300  # less patience if other stages wait
        self._soft_steps = self._checks = self._jams = 0

    def begin(self, it: Iterate) -> Iterate | Status:
        """With more equalities than variables, become feasible first: y means nothing before."""
        form, options = self._method.form, self._method.options
        is_overdetermined = form.m - form.slack_rows.size > form.n
        if is_overdetermined and it.theta > ACCEPTABLE:
            return self._restore(it, min(1e-1 * options.catol, 1e-9))
        return it

    def check(self, method: InteriorPoint, it: Iterate) -> Status | None:
        judge, stall = self._judge, self._stall
        stall.see(it, method.line_search.noise)
        self._checks, self.request = self._checks + 1, None
        is_survey = not self._checks % _SURVEY_EVERY
        if (is_survey or judge.is_near(it)) and judge.has_converged(it, stall.previous):
            return Status.SOLVED
        if stall.has_settled:
            if judge.accepts_stuck(it):
                return Status.SOLVED
            method.barrier.fix(it)
        if judge.progress.iterations >= self._deadline or stall.since_record > self._wandering:
            return Status.SOLVED if judge.accepts_stuck(it) else Status.STALLED
        judge.progress.allow_iteration()
        if self._may_rescale and self._has_drifted(it, is_survey):
            self.request = Request.RESCALE
        elif self._crossover and self._checks > 1:
            error = kkt_error(it) / max(max_norm(it.gradient), 1.0)
            if error < self._crossover and np.count_nonzero(guess_active(it)):
                self._crossover, self.request = 1e-2 * error, Request.CROSS_OVER
        return None if self.request is None else Status.STALLED

    def may_step(self) -> bool:
        # Idle steps mean that this barrier problem is solved as well as it can be (§3.9).
        return not self._stall.is_jammed and (
            not self._stall.is_idle or self._method.barrier.lower()
        )

    def record(self, method: InteriorPoint, it: Iterate) -> None:
        self._judge.record(it)

    def recover(self, method: InteriorPoint, it: Iterate, step: Step | None) -> Iterate | Status:
        judge, is_jammed = self._judge, self._stall.is_jammed
        self._stall.forgive()
        if is_jammed:
            # Ask more of restoration each time, so that it ends feasible or proves otherwise.
            self._jams += 1
            return self._restore(it, max(it.theta * 0.1**self._jams**2, 1e-7))
        if judge.sharpen(it):
            return it
        feasibility = judge.errors(it, self._stall.previous).feasibility
        if judge.accepts_stuck(it):
            return Status.SOLVED
        if feasibility <= 1e-4:
            if judge.calibrate(it):
                return it
            if judge.accepts_at_floor(it):
                return Status.SOLVED
        is_feasible = feasibility <= 1e-2 * ACCEPTABLE
        if method.barrier.fix(it) or (is_feasible and method.hessian.reset()):
            method.line_search.restart()
            return it
        if step is not None and self._soft_steps < _MAX_SOFT_STEPS:
            self._soft_steps += 1
            if (trial := reduce_kkt_error(method, it, step)) is not None:
                method.line_search.forbid(it, method.barrier.mu)
                method.hessian.update(it, trial)
                judge.record(trial, "restoration")
                return trial
        self._soft_steps = 0
        return Status.STALLED if is_feasible and it.theta <= ACCEPTABLE else self._restore(it)

    def _has_drifted(self, it: Iterate, is_survey: bool) -> bool:
        if it.objective < -1e30 or max_norm(it.x) > _DRIFT:
            return True
        return is_survey and (
            0 < self._judge.variation(it) < 1 / _DRIFT or max_norm(it.gradient) > _DRIFT**2
        )

    def _restore(self, it: Iterate, goal: float = inf) -> Iterate | Status:
        judge = self._judge
        restored = restore(self._method, it, lambda new: judge.record(new, "restoration"), goal)
        new = restored.iterate
        if restored.status is Status.SOLVED:
            return new
        if new is not it and isfinite(new.dual_error):
            # Never call infeasible what the convergence test would call feasible.
            if judge.errors(new).feasibility <= 1e-4:
                judge.calibrate(new)
            if judge.errors(new).feasibility <= 0.1 * ACCEPTABLE:
                self._method.line_search.restart()
                return new
        self.failed_restoration = restored
        return restored.status
