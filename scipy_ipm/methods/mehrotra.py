"""Mehrotra's method for a convex quadratic program: the barrier's steps, with no filter."""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import advanced, all_finite, dot, max_norm, one_norm, quotient, smallest
from ..derivatives.quasi_newton import Curvature
from ..patience import Patience
from ..status import Exit
from ..tolerances import NEARLY_FEASIBLE
from .barrier.form import Iterate
from .barrier.line_search import LineSearch
from .barrier.method import BarrierMethod
from .barrier.oracles import correct_centrality, probing_sigma
from .barrier.parameter import Barrier
from .barrier.step import Step, Stepper
from .base import Observer

_LEAST_TAU, _LEAST_GAP = 0.995, 1e-6  # The fraction to the boundary τ lies in [0.995, 1 - 1e-6].
# μ may fall to this fraction of its usual floor, because where no point is strictly inside the
# bounds, the violation falls only as fast as μ does.
_FLOOR_FRACTION = 1e-4
# Once μ is below this fraction of the dual error, it falls by at most this factor, since far below
# that error the systems are too ill-conditioned to remove it.
_MU_PER_DUAL_ERROR, _LAGGING_SIGMA = 1e-3, 0.1
_NEAR_THE_END = 1e-6  # A larger μ is not held back, as the dual error may still be far from small.
_MAX_CONVEX_SHIFT = 1e-4  # A larger δ_w shows negative curvature, and a smaller one only rounding.
_RIDGE = 1e-8  # This regularises the start's least squares for dependent rows and free variables.
# Mehrotra's start shifts a vector by 1.5 times its most negative entry, and by at least 1.
_OVERSHOOT, _LEAST_SHIFT = 1.5, 1.0
_DIVERGED = 1e14  # A larger scaled variable or multiplier shows an unbounded or infeasible program.
_FAR_BOUND = 100.0  # A bound more than this many shifts away starts with a smaller multiplier.
_PROXIMAL = 1e-12, 1e-14  # These δ_w and δ_c make each step unique, and do not move the solution.
# So many steps in a row may fail to halve the violation, the duality gap or the dual error.
_PATIENCE, _HALVED = 10, (0.5, 0.5, 0.5)
_IMPROVE_AFTER = 3, 6  # After so many steps without progress, a more accurate factor is sought.
_MAX_GAP_GROWTH = 1e6  # A gap that grows by this factor shows an unbounded or infeasible program.
_ROUNDING_SHIFT = 1e-10  # The search for δ_w starts from this, as only rounding calls for one here.


class ProbingBarrier(Barrier):
    """Takes μ from the affine step in every iteration, however the last one went."""

    def update(self, it: Iterate) -> None:
        self.is_free = True

    def fix(self, it: Iterate) -> bool:
        return False

    def lower(self) -> bool:
        return False

    def step(self, stepper: Stepper, it: Iterate) -> Step:
        mean, affine = dot(it.z, it.distance) / it.z.size, stepper.direction(0.0, 0.0, rough=True)
        least = min(_LAGGING_SIGMA * mean, _MU_PER_DUAL_ERROR * it.dual_error, _NEAR_THE_END)
        sigma = min(probing_sigma(it, affine, mean)[0], 1.0)
        self.mu = mu = max(sigma * mean, least, _FLOOR_FRACTION * self.floor)
        self.tau = max(_LEAST_TAU, 1 - max(mean, _LEAST_GAP))
        step = stepper.direction(mu, mu - affine.distance * affine.z)
        return correct_centrality(
            stepper, it, step, mu, self.tau, self._options.centrality_corrections
        )


class FullSteps(LineSearch):
    """Goes as far as the bounds allow, in the variables and in the multipliers separately."""

    resets_multipliers = False  # Their growth is how an infeasible program shows.

    def search(self, it: Iterate, step: Step, mu: float, tau: float) -> Iterate | None:
        if not all_finite(step.w) or self._regularization.primal > _MAX_CONVEX_SHIFT:
            return None
        primal, dual = step.sizes(tau)
        trial = self._form.evaluate(advanced(it.w, primal, step.w))
        trial.y, trial.z = advanced(it.y, dual, step.y), advanced(it.z, dual, step.z)
        trial.step_size = primal
        return trial if trial.theta < np.inf and self._form.differentiate(trial) else None


class MehrotraMethod(BarrierMethod):
    """Has no step where the general method would restore, or find the problem unbounded."""

    def begin(self, is_warm: bool) -> None:
        """Move to Mehrotra's start, if there is one."""
        core, self._max_gap = self.core, -inf
        self._stagnation = Patience(_PATIENCE, *_HALVED)
        core.stepper.primal_shift, core.stepper.dual_shift = _PROXIMAL
        if (start := _start(core.stepper, self.iterate, core.hessian.at(self.iterate))) is not None:
            core.stepper.system.regularization.expect(_ROUNDING_SHIFT)
            self._interior, self._max_gap = start, _MAX_GAP_GROWTH * one_norm(start.products)
            self._show(start)

    def step(self, monitor: Observer) -> Exit | None:
        it = self.iterate
        self._stagnation.see(it.theta, gap := one_norm(it.products), it.dual_error)
        if self._stagnation.waited in _IMPROVE_AFTER and it.theta < NEARLY_FEASIBLE:
            self.core.solver.improve()
        has_diverged = gap > self._max_gap or max(max_norm(it.w), max_norm(it.y)) > _DIVERGED
        if self._stagnation.is_over or has_diverged or not (trial := self.core.step(it)[0]):
            return Exit.NO_STEP
        self._interior = trial
        self._report(monitor, trial, "")
        return None

    def recover(self, monitor: Observer) -> Exit | None:
        return Exit.STALLED


def _start(stepper: Stepper, it: Iterate, curvature: Curvature) -> Iterate | None:
    """The least-squares solution of the equations, shifted so that all products are alike."""
    form, system = stepper.form, stepper.system
    weights = np.minimum(form.bounds.total(np.ones(it.z.size)), 1.0)
    if not system.factor(curvature, it.jacobian, weights + _RIDGE, 1.0, _RIDGE):
        return None
    size, none = form.size, np.zeros(form.m)
    nearest = np.clip(0.0, form.lower, form.upper)
    pull = weights * (nearest - it.w)
    w = it.w + system.solve(np.concatenate((pull, -it.residual)), rough=True)[:size]
    cost = np.concatenate((it.gradient + curvature.dot((w - it.w)[: form.n]), form.cost))
    y = system.solve(np.concatenate((-cost, none)), rough=True)[size:]
    reduced = cost + form.transposed_product(it.jacobian, y)
    if not (all_finite(w) and all_finite(reduced)):
        return None
    distance, z = form.sides * (w[form.bounded] - form.limits), form.bounds.pick(reduced)
    widths = (form.upper - form.lower)[form.bounded]
    is_boxed = widths < np.inf
    z = np.where(is_boxed, np.maximum(z, 0.0), z)
    shift, z_shift = (max(-_OVERSHOOT * smallest(v), _LEAST_SHIFT) for v in (distance, z))
    near = np.minimum(distance + shift, 0.5 * widths)
    near[near > _DIVERGED] = 0.0  # the iteration gives up before it reaches such a bound
    gap = dot(near, z + z_shift)
    shift, z_shift = (
        shift + quotient(0.5 * gap, one_norm(z + z_shift)),
        z_shift + 0.5 * gap / (one_norm(near) or 1.0),
    )
    margin = np.minimum(shift, 0.5 * (form.upper - form.lower))
    w = np.where(form.upper == np.inf, w + shift * (form.lower > -np.inf), w)
    w = np.where(form.lower == -np.inf, w - shift * (form.upper < np.inf), w)
    inner = np.clip(w, form.lower + margin, form.upper - margin)
    new = form.evaluate(np.where(form.upper - form.lower < np.inf, inner, w))
    new.y, new.z = y, (z + z_shift) * np.minimum(1.0, _FAR_BOUND * shift / new.distance)
    return new if new.theta < np.inf and form.differentiate(new) else None
