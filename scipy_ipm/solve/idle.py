"""Resets the variables that no function depends on, which a barrier moves from their start."""

from __future__ import annotations

import numpy as np

from ..problem.base import Point
from ..problem.sizes.probe import steepest_slopes
from .progress import Progress


def with_idle_variables_reset(progress: Progress, first: Point, point: Point) -> Point:
    """The `point` with its idle variables at the user's start, if that changes no value or slope.

    A variable is idle if it has no slope in any function, neither there nor at the stage's `first`.
    """
    if np.count_nonzero(point.gradient) == point.x.size:
        return point
    problem, start = progress.problem, progress.first.x
    idle = (steepest_slopes(first) == 0) & (steepest_slopes(point) == 0) & (point.x != start)
    if not np.count_nonzero(idle):
        return point
    values = problem.probe(np.where(idle, start, point.x))
    if values.objective != point.objective or not np.array_equal(
        values.constraints, point.constraints
    ):
        return point
    reset = problem.differentiate(values, point._replace(z=point.z * ~idle))
    return (
        reset
        if reset.is_finite() and not np.count_nonzero(steepest_slopes(reset) * idle)
        else point
    )
