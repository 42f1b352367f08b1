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

_HALVED = 0.5  # The KKT error must shrink by this fraction to count as progress.
# Quasi-Newton steps may be this many sizes long. No line search checks them, and the model can be
# far too flat.
_MAX_LEARNED_STEP = 2.0


def follow_active_set(
    phase: OptimalityPhase, it: Iterate, active: Mask, rounds: int, patience: int
) -> tuple[Exit | None, Iterate]:
    """Take SQP steps from `it` until the phase ends, or else return the best iterate.

    `patience` steps in a row may fail to halve the KKT error.
    """
    method = phase.method
    active_set = KKTStep(method.form, method.stepper.system, method.stepper.dual_shift)
    best, least_error, setbacks = it, inf, Patience(patience, _HALVED)
    max_step = _MAX_LEARNED_STEP if method.hessian.is_learned else inf
    while not setbacks.is_over:
        phase.progress.allow_iteration()
        new = active_set.step(it, method.hessian.at(it), active, rounds, max_step)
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
