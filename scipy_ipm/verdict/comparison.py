"""Whether one point is so much better than another that the other is no answer."""

from __future__ import annotations

import numpy as np

from ..arrays import dot
from ..model.context import SolveContext
from ..problem.base import Point
from ..problem.probing import noise_at
from ..tolerances import ACCEPTABLE, NOISE_MARGIN
from .feasibility import violated_rows

_PENALTY = 2.0  # Violation costs this multiple of the multipliers, which are only first-order.
_MAX_NOISE = 1e-2  # A decrease above this fraction of |f| or its scale is never taken for noise.


def is_clearly_lower(
    context: SolveContext, other: Point, point: Point, scale: float, noise: float
) -> bool:
    """Whether `other` is feasible, and lower than `point` by more than tolerance and noise explain.

    `scale` is the objective's, for where its value is near zero.
    """
    problem, options, scale = context.problem, context.options, max(abs(point.objective), scale)
    outside = problem.violations(other.constraints)
    # `other` may owe its objective to a tolerated violation.
    decrease = point.objective - other.objective - _PENALTY * dot(abs(point.y), outside)
    decrease -= options.stricter(options.margin, scale, ACCEPTABLE) * scale
    if not decrease > NOISE_MARGIN * noise:
        return False
    if np.count_nonzero(outside):
        other = other if other.is_finite() else problem.differentiate(other.values)
        if not other.is_finite() or np.count_nonzero(violated_rows(context, other)):
            return False
    if decrease > _MAX_NOISE * scale:
        return True
    sizes = np.maximum(abs(point.x), abs(other.x - point.x))
    noise = noise_at(problem, point.x, sizes).item(0)
    return decrease > NOISE_MARGIN * noise
