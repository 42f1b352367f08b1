"""Restoration by the ℓ1 problem (§3.3.1): the barrier's steps, in the elastic form."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from math import nan

import numpy as np

from ....arrays import Array, max_norm
from ....patience import Patience
from ....problem.restoration import Proximity
from ....status import Exit
from ..algorithm import InteriorPoint
from ..form import Form, Iterate
from ..parameter import Barrier, barrier_error

_PENALTY = 1e3  # ρ
_TOLERANCE = 1e-9 * _PENALTY  # The tolerance on the KKT error scales with ρ, as the error does.
_RESIDUAL_TOLERANCE = 1e-2 * _TOLERANCE  # This is tighter, as residuals do not scale with ρ.
# Where no step helps, this KKT error suffices, since the verdict tests the claim anyway.
_ROUGH_TOLERANCE = 1e5 * _TOLERANCE
_LEAST_MU = 1e-3 * _TOLERANCE  # μ may fall this far, so that the tolerance can be met.
_LEAST_THETA_MAX = 1e-4  # This leaves room for a residual in the elastic rows, which start at none.
_NEGLIGIBLE_PROXIMITY = 10 * _TOLERANCE  # A proximity term with a smaller slope holds nothing back.
_ZETA_DECREASE, _LEAST_ZETA = 1e-4, 1e-7  # Two new centres take ζ from 1 to below the tolerance.
_RECENTRED_MU = 1e-3  # A run from a new centre starts near a solution, so μ is at most this.
# Multipliers over ρ count as zero below √(μ / ρ), clipped to this range. The barrier causes those.
_LEAST_CUTOFF, _MAX_CUTOFF = 1e-5, 1e-2
# A run ends after this many iterations without these relative decreases in violation or error.
_PATIENCE, _PROGRESS = 30, (1e-3, 0.5)


def _elastic_iterate(
    form: Form, it: Iterate, size: int, residual: Array, z: Array, mu: float
) -> Iterate:
    """The iterate with the best elastics for a fixed x, (33)."""
    spread = np.hypot(mu / _PENALTY, residual)
    small = 0.5 * (mu / _PENALTY) * (1 + (mu / _PENALTY) / (spread + abs(residual)))
    elastics = small + np.maximum(residual, 0.0), small + np.maximum(-residual, 0.0)
    new = form.evaluate(np.concatenate((it.w[:size], *elastics)))
    new.y, new.z = np.zeros(form.m), mu / new.distance
    new.z[form.bounded < size] = z
    new.gradient, new.jacobian = form.problem.gradient(new.x), it.jacobian
    form.update_residuals(new)
    return new


class _Elastic:
    """Steps in the elastic problem, and follows them in the `outer` one."""

    def __init__(self, method: InteriorPoint, outer: Form, start: Iterate) -> None:
        self._method, self._outer, self.outer_iterate = method, outer, start

    def run(
        self, it: Iterate, is_restored: Callable[[Iterate], bool], record: Callable[[Iterate], None]
    ) -> tuple[Exit, Iterate]:
        """Iterate until the outer problem accepts an iterate, or the violation is least."""
        form, patience, was_reset = self._method.form, Patience(_PATIENCE, *_PROGRESS), False
        while (error := barrier_error(it, 0.0)) > _TOLERANCE or max_norm(
            it.residual
        ) > _RESIDUAL_TOLERANCE:
            ending = Exit.LEAST_VIOLATION if error <= _ROUGH_TOLERANCE else Exit.STALLED
            if patience.is_over:
                return ending, it
            if (trial := self._method.step(it)[0]) is not None:
                it, was_reset = trial, False
                record(self._follow(it))
                if is_restored(self.outer_iterate):
                    return Exit.RESTORED, it
            elif form.problem.precision.is_forward:
                form.problem.precision.switch_to_central()
                form.differentiate(it)
                continue
            elif was_reset or ending is Exit.LEAST_VIOLATION:
                return ending, it
            else:
                it, was_reset = self._reset(it), True
            patience.see(it.objective, barrier_error(it, 0.0))
        return Exit.LEAST_VIOLATION, it

    def _follow(self, it: Iterate) -> Iterate:
        """Move the outer iterate to `it`. Its objective is not differentiated there."""
        outer = self._outer.evaluate(it.w[: self._outer.size].copy())
        outer.y, outer.z, outer.step_size = self.outer_iterate.y, self.outer_iterate.z, it.step_size
        outer.gradient, outer.jacobian = np.full(it.x.size, nan), it.jacobian
        outer.dual_error = outer.complementarity = nan
        self.outer_iterate = outer
        return outer

    def _reset(self, it: Iterate) -> Iterate:
        """Start afresh at the same x, with the best elastics."""
        method, size = self._method, self._outer.size
        method.barrier.fix(it)
        method.hessian.reset()
        method.line_search.restart()
        z, residual = it.z[method.form.bounded < size], self.outer_iterate.residual
        return _elastic_iterate(method.form, it, size, residual, z, method.barrier.mu)


def minimize_violation(
    method: InteriorPoint,
    it: Iterate,
    is_restored: Callable[[Iterate], bool],
    record: Callable[[Iterate], None],
) -> tuple[Exit, Iterate]:
    """Reduce the ℓ1 violation until `is_restored`, or to a local minimum.

    At a minimum the iterate has the multipliers of the ℓ1 problem, divided by ρ.
    """
    outer = method.form
    options = replace(method.options, barrier_strategy="monotone", initial_barrier_parameter=None)
    zeta = max(min(method.barrier.mu, 1.0) ** 0.5, _LEAST_ZETA)
    mu = max(method.barrier.mu, max_norm(it.residual))
    while True:
        form = Form(Proximity(outer.problem, it.x, zeta), outer.relaxation, _PENALTY, outer.pinned)
        start = _elastic_iterate(form, it, outer.size, it.residual, np.minimum(it.z, _PENALTY), mu)
        barrier = Barrier(options, mu, _LEAST_MU)
        inner = InteriorPoint(form, method.solver, options, barrier, start)
        inner.line_search.theta_max = max(it.theta, _LEAST_THETA_MAX)
        ending, last = (elastic := _Elastic(inner, outer, it)).run(start, is_restored, record)
        it = elastic.outer_iterate
        # A minimum counts only if it is not the proximity term that holds it there.
        proximity_slope = max_norm(last.gradient * np.maximum(abs(last.x), 1.0))
        if ending is not Exit.LEAST_VIOLATION:
            return ending, it
        if proximity_slope <= _NEGLIGIBLE_PROXIMITY or zeta <= _LEAST_ZETA:
            threshold = _PENALTY * max(
                _LEAST_CUTOFF, min((barrier.mu / _PENALTY) ** 0.5, _MAX_CUTOFF)
            )
            least = copy(it)
            parts = last.y, last.z[form.bounded < outer.size]
            least.y, least.z = (part * (abs(part) > threshold) / _PENALTY for part in parts)
            return ending, least
        zeta, mu = max(_ZETA_DECREASE * zeta, _LEAST_ZETA), min(mu, _RECENTRED_MU)
