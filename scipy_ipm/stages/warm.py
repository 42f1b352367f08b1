"""A start from known multipliers: active-set steps, for as long as they converge."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from ..active_set.step import ActiveSet
from ..arrays import Array, Mask
from ..form.form import Iterate, kkt_error
from ..problem.scaled import Scaling
from .interior.judge import Judge


class WarmStart(NamedTuple):
    """What an earlier solve knew, in the original problem's units."""

    y: Array
    z: Array
    mu: float
    scaling: Scaling
    curvature: float
    model: Array | None


def follow_active_set(
    judge: Judge, it: Iterate, active: Mask, rounds: int, patience: int
) -> Iterate | None:
    """Take SQP steps from `it` until they converge (None), or else return the best iterate.

    `patience` steps running may fail to halve the KKT error.
    """
    method = judge.method
    active_set = ActiveSet(method.form, method.stepper.system, method.stepper.dual_shift)
    best, least_error, setbacks = it, inf, 0
    while setbacks <= patience:
        judge.progress.allow_iteration()
        new = active_set.step(it, method.hessian.at(it), active, rounds)
        if new is None:
            break
        method.hessian.update(it, new)
        judge.record(new, "active-set")
        if judge.has_converged(new, it):
            return None
        it, active, error = new, new.z > 0, kkt_error(new)
        setbacks = 0 if error < 0.5 * least_error else setbacks + 1
        if error < least_error:
            best, least_error = it, error
    return best
