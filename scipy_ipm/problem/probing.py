"""Evaluates a problem near a point. Every probe stays inside the bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .base import Problem


def inside(problem: Problem, x: Array) -> Array:
    """The point within the bounds that is nearest to `x`."""
    nearest: Array = np.minimum(np.maximum(x, problem.lower), problem.upper)
    return nearest


def values_at(problem: Problem, points: Sequence[Array] | Array) -> Array:
    """The objective and then the rows at each point, in one batch so that `workers` share it."""
    table = np.empty((len(points), problem.row_lower.size + 1))
    problem.sample(
        inside(problem, np.asarray(points)) if len(points) and problem.is_bounded else points, table
    )
    return table


def noise_at(problem: Problem, x: Array, sizes: Array) -> Array:
    """The noise near `x` in the objective and then in each row."""
    return problem.precision.noise(problem.sample, x, problem.row_lower.size + 1, sizes)
