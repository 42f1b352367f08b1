"""Step A-9: KKT-error reduction, then Gauss-Newton steps, then the ℓ1 problem."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite

import numpy as np

from ....arrays import dot, largest, one_norm
from ....status import Exit
from ..algorithm import InteriorPoint
from ..form import Iterate
from ..start import estimate_multipliers
from ..step import Step, advance_multipliers, fraction_to_boundary
from .elastic import minimize_violation
from .gauss_newton import GaussNewton

_ERROR_DECREASE = 0.999  # κ_F
_VIOLATION_DECREASE = 0.9  # κ_resto
_MAX_BOUND_MULTIPLIER = 1e3  # If any z exceeds this after restoration, all are reset to 1 (§3.3).


def reduce_kkt_error(method: InteriorPoint, it: Iterate, step: Step) -> Iterate | None:
    """The longest step, if it reduces the error in the primal-dual equations (§3.3.2)."""
    mu, tau = method.barrier.mu, method.barrier.tau
    if not isfinite(dot(step.w, step.w)):
        return None
    alpha = min(step.sizes(tau))
    trial = method.form.evaluate(it.w + alpha * step.w)
    if not method.line_search.is_within_limits(it, trial, mu):
        return None
    advance_multipliers(
        it, step._replace(z=alpha * step.z, dual_decrease=0.0), trial, alpha, mu, tau
    )

    def error(at: Iterate) -> float:
        return one_norm(at.dual_residual) + at.theta + one_norm(at.products - mu)

    if method.form.differentiate(trial) and error(trial) <= _ERROR_DECREASE * error(it):
        return trial
    return None


def restore(
    method: InteriorPoint, it: Iterate, record: Callable[[Iterate], None], goal: float = np.inf
) -> tuple[Exit, Iterate]:
    """Find an iterate that the filter accepts, with a violation well below `it`'s and `goal`."""
    mu = method.barrier.mu
    if isfinite(it.theta):
        method.line_search.forbid(it, mu)
        goal = min(goal, _VIOLATION_DECREASE * it.theta)

    def is_restored(trial: Iterate) -> bool:
        return trial.theta <= goal and method.line_search.allows(trial, mu)

    current = it
    if method.options.gauss_newton and isfinite(it.theta):
        gauss_newton = GaussNewton(method.stepper)
        while not is_restored(current) and (trial := gauss_newton.step(current)) is not None:
            current = trial
            record(current)
    ending = Exit.RESTORED
    if not is_restored(current):
        ending, current = minimize_violation(method, current, is_restored, record)
    if ending is Exit.LEAST_VIOLATION:
        return (ending if method.form.differentiate(current) else Exit.STALLED), current
    if current is not it and isfinite(current.theta) and not resume(method, it, current):
        return Exit.STALLED, current
    return ending, current


def resume(method: InteriorPoint, old: Iterate, new: Iterate) -> bool:
    """Give `new` the multipliers of one Newton step from `old`, and its derivatives."""
    change = (method.barrier.mu - old.z * new.distance) / old.distance
    new.z = old.z + fraction_to_boundary(old.z, change, method.barrier.tau) * change
    if largest(new.z) > _MAX_BOUND_MULTIPLIER:
        new.z = np.ones(new.z.size)
    if not method.form.differentiate(new):
        return False
    estimate_multipliers(method.stepper, new)
    return True
