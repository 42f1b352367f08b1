"""Resets the variables that no function depends on, which a barrier moves from their start."""

from __future__ import annotations

import numpy as np

from ..arrays import Mask
from ..problem.base import Point
from ..problem.sizes.probe import steepest_slopes
from ..status import Exit
from ..termination.context import SolveContext
from .outcome import Claim


def idle_variables(point: Point) -> Mask | None:
    """The variables that have no slope in any function, or None if there are no such."""
    if point.gradient is None or np.count_nonzero(point.gradient) == point.x.size:
        return None
    idle: Mask = steepest_slopes(point) == 0
    return idle if np.count_nonzero(idle) else None


def with_idle_variables_reset(context: SolveContext, claim: Claim) -> Claim:
    """The claim with its idle variables at their start, if that changes no value and no slope."""
    point, idle = claim.point, claim.idle
    if (
        idle is None
        or idle.size != point.x.size
        or claim.exit not in (Exit.CONVERGED, Exit.NOISE_FLOOR)
    ):
        return claim
    idle = idle & (point.x != context.start) & (steepest_slopes(point) == 0)
    if not np.count_nonzero(idle):
        return claim
    reset = context.problem.evaluate(np.where(idle, context.start, point.x), derivatives=False)
    if reset.objective != point.objective or not np.array_equal(
        reset.constraints, point.constraints
    ):
        return claim
    reset = context.problem.differentiate(reset)._replace(y=point.y, z=point.z * ~idle, mu=point.mu)
    if not reset.is_finite() or np.count_nonzero(steepest_slopes(reset) * idle):
        return claim
    return claim._replace(point=reset)
