"""Gives back the variables that nothing reads, which a barrier moves away from their bounds."""

from __future__ import annotations

import numpy as np

from ..problem.sizes.probe import steepest_slopes
from ..status import Exit
from ..termination.case import Case
from .outcome import Claim


def with_idle_variables_reset(case: Case, claim: Claim) -> Claim:
    """The claim with such variables at their start, if no value and no slope changes by that."""
    point, idle = claim.point, claim.idle
    if idle is None or claim.exit not in (Exit.CONVERGED, Exit.AT_FLOOR):
        return claim
    if not np.count_nonzero(idle := idle & (point.x != case.start) & (steepest_slopes(point) == 0)):
        return claim
    reset = case.problem.evaluate(np.where(idle, case.start, point.x), derivatives=False)
    if reset.objective != point.objective or not np.array_equal(
        reset.constraints, point.constraints
    ):
        return claim
    reset = case.problem.differentiate(reset)._replace(y=point.y, z=point.z * ~idle, mu=point.mu)
    if not reset.is_finite() or np.count_nonzero(steepest_slopes(reset) * idle):
        return claim
    return claim._replace(point=reset)
