"""Active-set steps from an iterate with good multipliers, for as long as they converge."""

from __future__ import annotations

from math import inf

import numpy as np

from ...active_set.step import KKTStep
from ...arrays import Mask
from ...convergence.patience import Patience
from ...form.form import Iterate, kkt_error
from ...status import Exit
from .optimality import OptimalityPhase
from .polish import allowed_rise

_HALVED = 0.5  # what counts as progress in the KKT error
_LEARNED_REACH = 2.0  # in sizes; no line search checks these steps, and a model can be far too flat


def follow_active_set(
    phase: OptimalityPhase, it: Iterate, active: Mask, rounds: int, patience: int
) -> tuple[Exit | None, Iterate]:
    """Take SQP steps from `it` until the phase ends, or else return the best iterate.

    `patience` steps running may fail to halve the KKT error.
    """
    method = phase.method
    active_set = KKTStep(method.form, method.stepper.system, method.stepper.dual_shift)
    best, least_error, setbacks = it, inf, Patience(patience, _HALVED)
    reach = _LEARNED_REACH if method.hessian.is_learned else inf
    while not setbacks.is_over:
        phase.progress.allow_iteration()
        new = active_set.step(it, method.hessian.at(it), active, rounds, reach)
        if new is None:
            break
        # With no line search, a step can land far uphill, at a corner that is a KKT point too.
        y = np.maximum(abs(it.y), abs(new.y))
        if new.objective > it.objective + allowed_rise(method, it, y):
            break
        method.hessian.update(it, new)
        phase.record(method, new, "active-set")
        if ending := phase.test(new, it):
            return ending, new
        it, active, error = new, new.z > 0, kkt_error(new)
        setbacks.see(error)
        if error < least_error:
            best, least_error = it, error
    return None, best
