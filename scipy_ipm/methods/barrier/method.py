"""The barrier method as a `Method`: its steps, its crossover, and what it does without a step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from math import inf, isfinite

import numpy as np

from ...arrays import EPSILON, Array, max_norm, one_norm
from ...linalg.maps import Scaler
from ...linalg.matrix import Matrix, Sparse
from ...options import Options
from ...problem.scaled import Scaled
from ...status import Exit
from ...tolerances import ACCEPTABLE, ACCEPTABLE_VIOLATION
from ..base import Method, Observer
from .active_set import converging_steps, warm_steps
from .active_step import guess_active
from .algorithm import InteriorPoint
from .form import Iterate, kkt_error
from .restoration.restore import reduce_kkt_error, restore, resume
from .stall import StallDetector
from .start import allow_for_dependence, centre, estimate_multipliers
from .step import Step

_FEASIBLE = 1e-2 * ACCEPTABLE  # Restoration could not reduce a violation below this.
# So many acceptable iterates may fail to halve the error: fewer if differences make them expensive.
_NOISE_PATIENCE, _DIFFERENCED_NOISE_PATIENCE = 14, 3
_FIX_AFTER = 10  # After so many iterations without progress, μ is fixed.
_MAX_SOFT_STEPS = 10  # So many soft restoration steps (§3.3.2) may precede the full restoration.
# After the k-th jam (multipliers that soar at a constant violation), restoration must reduce θ by
# this factor to the power k², though not below the least goal.
_JAM_FACTOR, _LEAST_GOAL = 0.1, 1e-7
# With more equalities than variables no step follows restoration, so it must reach this fraction of
# `catol`, or of its default.
_OVERDETERMINED_MARGIN = 0.1
# Active-set steps are tried at this relative KKT error, and again after each fall by this factor.
_CROSSOVER = 1e-2
_CROSSOVER_UP_TO = 1000  # With more variables and slacks, no early active-set steps are tried.
_CROSSOVER_ROUNDS = 3  # The barrier's guess of the active set is either nearly right or premature.
_MU_MARGIN = 0.01  # The least μ is this fraction of the tolerance on each complementarity product.
_SUMMED_FROM = 1e3  # From this many bounds, the limit on the products' sum is the stricter one.


class BarrierMethod(Method):
    """Steps from the iterate `it`, which may wait `patience` iterations for progress.

    Attributes
    ----------
    iterate : Iterate
        The `point`, with its slacks.
    """

    has_barrier = True

    def __init__(self, core: InteriorPoint, it: Iterate, patience: float) -> None:
        form, self.core, self._patience = core.form, core, patience
        assert isinstance(form.problem, Scaled)
        self.problem, self._stall = form.problem, StallDetector(form.bounded.size)
        self.noise_patience = (
            _DIFFERENCED_NOISE_PATIENCE if self.problem.is_differenced else _NOISE_PATIENCE
        )
        crosses = core.options.active_set and form.size <= _CROSSOVER_UP_TO and form.bounded.size
        self._crossover = _CROSSOVER if crosses else 0.0
        self._active_steps: Iterator[Iterate] | None = None
        self._refused: Step | None = None
        self._soft_steps = self._jams = self._steps = 0
        self._reset_at = -inf
        self._interior = it
        self._show(it)

    def begin(self, is_warm: bool) -> None:
        """Give the first iterate its multipliers, unless it `is_warm` and has them."""
        core, it = self.core, self.iterate
        centre(core.form, it, core.barrier.mu if is_warm else 0.0)
        (allow_for_dependence if is_warm else estimate_multipliers)(core.stepper, it)
        self._stall.see(it)
        self._show(it)

    def step(self, monitor: Observer) -> Exit | None:
        core, form, it = self.core, self.core.form, self._interior
        if not self._steps:
            # With more equalities than variables, y means nothing before they hold.
            if form.m - form.slack_rows.size > form.n and it.theta > ACCEPTABLE:
                return self._restore(
                    monitor, _OVERDETERMINED_MARGIN * min(core.options.catol, Options.catol)
                )
        elif self._crossover and self._crosses_over(monitor):
            return None
        if self._stall.is_jammed:
            # Ask more of restoration each time, so that it ends feasible or proves otherwise.
            self._jams += 1
            return self._restore(monitor, max(it.theta * _JAM_FACTOR**self._jams**2, _LEAST_GOAL))
        if (waited := monitor.waited) and not waited % _FIX_AFTER:
            core.barrier.fix(it)
        trial = self._refused = None
        # Idle steps mean that this barrier problem is solved as well as it can be (§3.9).
        if not self._stall.is_idle or core.barrier.lower():
            trial, self._refused = core.step(it)
        if trial is None:
            self._stall.reset()
            self._show(it)
            return Exit.NO_STEP
        self._move(monitor, trial)
        return None

    def recover(self, monitor: Observer) -> Exit | None:
        """Step A-9, after cheaper remedies: a fixed μ, and a fresh quasi-Newton model."""
        core, it = self.core, self._interior
        is_feasible = monitor.infeasibility(self.point) <= _FEASIBLE
        if core.barrier.fix(it) or (is_feasible and self._reset_model(monitor.waited)):
            core.line_search.restart()
            return None
        if self._refused is not None and self._soft_steps < _MAX_SOFT_STEPS:
            self._soft_steps += 1
            if (trial := reduce_kkt_error(core, it, self._refused)) is not None:
                core.line_search.forbid(it, core.barrier.mu)
                core.hessian.update(it, trial)
                self._move(monitor, trial, "restoration")
                return None
        self._soft_steps = 0
        return Exit.STALLED if is_feasible and it.theta <= ACCEPTABLE else self._restore(monitor)

    def differentiate_again(self) -> None:
        form, it = self.core.form, self.iterate
        kept = it.gradient, it.jacobian
        if not form.differentiate(it):
            it.gradient, it.jacobian = kept
            form.update_residuals(it)
        self.core.line_search.restart()
        self._show(it)

    def aim_at(self, gap: float) -> None:
        share = min(1.0, _SUMMED_FROM / (self.core.form.bounded.size + 1))
        self.core.barrier.floor = _MU_MARGIN * share * gap

    @property
    def patience(self) -> float:
        # A learned model that no longer gains may lack a valley, which the verdict measures.
        if self.core.hessian.is_learned and self.violation <= _FEASIBLE:
            return (2 if self.iterate.z.size else 1) * _FIX_AFTER - 1
        return self._patience

    def curvature(self) -> tuple[Array | None, Callable[[Array], Matrix | None] | None]:
        hessian, (sizes, weight, _) = self.core.hessian, self.problem.scaling
        if hessian.is_learned or self.problem.has_products or not hessian.is_evaluated:
            return hessian.export(), None
        scaled = (
            Sparse.zeros(sizes.size, sizes.size) if hessian.supplied is None else hessian.supplied
        )
        return None, lambda _: Scaler(1 / (weight * sizes), 1 / sizes)(scaled)

    def _show(self, it: Iterate) -> None:
        """Make `it` the iterate that the monitor sees."""
        self.iterate, self.point = it, self.core.form.point(it, self.core.barrier.mu)
        self.dual_error, self.complementarity, self.violation = (
            it.dual_error,
            it.complementarity,
            it.theta,
        )
        self.merit = it.objective + 2 * one_norm(it.y * it.residual) if it.theta else it.objective
        search = self.core.line_search
        self.is_provisional = search.is_watchdog_trial or it is not self._interior
        self.non_finite = search.non_finite

    def _report(self, monitor: Observer, it: Iterate, phase: str) -> None:
        """Show `it` to the monitor as a new iterate."""
        self.previous, self.step_size, self.phase = self.point, it.step_size, phase
        self._steps += 1
        self._show(it)
        monitor.record()

    def _move(self, monitor: Observer, it: Iterate, phase: str = "") -> None:
        self._interior = it
        self._stall.see(it)
        self._report(monitor, it, phase)

    def _crosses_over(self, monitor: Observer) -> bool:
        """Take an active-set step, if the error is small and such steps keep halving it."""
        it = self._interior
        if self._active_steps is None:
            error = kkt_error(it) / max(max_norm(it.gradient), 1.0)
            if not (error < self._crossover and np.count_nonzero(active := guess_active(it))):
                return False
            self._crossover = _CROSSOVER * error or EPSILON**2
            self._active_steps = converging_steps(self.core, it, active, _CROSSOVER_ROUNDS, 0)
        if (new := next(self._active_steps, None)) is None:
            self._active_steps = None
            self._show(it)
            return False
        self._report(monitor, new, "active-set")
        return True

    def _reset_model(self, waited: int) -> bool:
        """Forget the learned curvature, unless there has been no progress since the last time."""
        since, self._reset_at = self._steps - self._reset_at, self._steps
        return waited < since and self.core.hessian.reset()

    def _restore(self, monitor: Observer, goal: float = inf) -> Exit | None:
        core, it, before = self.core, self._interior, self.point
        self._stall.reset()
        ending, new = restore(core, it, partial(self._report, monitor, phase="restoration"), goal)
        if ending is not Exit.RESTORED and new.w is not it.w and isfinite(new.dual_error):
            # What the convergence test would call feasible is restored enough.
            is_enough = monitor.infeasibility(core.form.point(new, 0.0)) <= ACCEPTABLE_VIOLATION
            if is_enough and resume(core, it, new):
                core.line_search.restart()
                ending = Exit.RESTORED
        self._interior = it if ending is Exit.STALLED else new
        self._show(self._interior)
        self.previous, self._steps = before, self._steps + 1
        if ending is Exit.LEAST_VIOLATION:
            self.point = self.point._replace(y=new.y, mu=0.0)
        elif ending is Exit.RESTORED:
            self._stall.see(new)
            return None
        return ending


class WarmSteps(BarrierMethod):
    """Active-set steps from an earlier solve's multipliers. They end at their best iterate."""

    def begin(self, is_warm: bool) -> None:
        allow_for_dependence(self.core.stepper, self.iterate)
        self._active_steps = warm_steps(self.core, self.iterate)

    def step(self, monitor: Observer) -> Exit | None:
        if (new := next(self._active_steps or iter(()), None)) is None:
            self._show(self._interior)
            return Exit.STALLED
        if not self._steps or kkt_error(new) < kkt_error(self._interior):
            self._interior = new
        self._report(monitor, new, "active-set")
        return None
