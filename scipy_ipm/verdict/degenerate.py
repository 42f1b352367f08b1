"""Finds rows whose slope all but vanishes at a point, where huge multipliers may balance anything.

Beside `x = y = 0` the row `x y = 0` has a tiny slope, which a huge multiplier makes as large as
needed. In the corner itself it has none, and either variable is free to leave.
"""

from __future__ import annotations

import numpy as np

from ..arrays import ROUND_OFF, Mask, max_norm
from ..linalg.matrix import absolute
from ..model.context import SolveContext
from ..model.steps import LOCAL, ProbeSteps
from ..problem.base import Point


def degenerate_rows(context: SolveContext, point: Point, probes: ProbeSteps) -> Mask:
    """The rows whose curvature outweighs their slope over a short step, if any has a multiplier."""
    problem, x = context.problem, point.x
    has_multiplier: Mask = (point.y != 0) & ~problem.linear_rows
    if not np.count_nonzero(has_multiplier):
        return has_multiplier
    # The probe steps will not do, since huge multipliers have shortened them.
    sizes = problem.precision.scales(x)
    # A variable that has come to rest by a bound tells nothing of its size, and borrows one.
    borrowed = np.minimum(problem.upper - problem.lower, max_norm(sizes))
    is_resting = np.minimum(x - problem.lower, problem.upper - x) < LOCAL * borrowed
    sizes = np.where(
        is_resting, np.maximum(sizes, borrowed), np.where(sizes < ROUND_OFF, 1.0, sizes)
    )
    lengths = LOCAL * np.minimum(probes.tolerance.scale / abs(point.gradient), sizes)
    step = problem.precision.generic_step(x, lengths)
    curved = problem.probe(x + step).constraints - point.constraints - point.jacobian.dot(step)
    is_degenerate: Mask = abs(curved) > absolute(point.jacobian).dot(abs(step))
    is_degenerate &= ~problem.linear_rows
    return is_degenerate & (is_degenerate & has_multiplier).any()
