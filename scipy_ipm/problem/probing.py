"""Evaluates a problem near a point. Every probe stays inside the bounds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..arrays import Array
from ..derivatives.noise import noise_level
from .base import Point, Problem


def inside(problem: Problem, x: Array) -> Array:
    """The point within the bounds that is nearest to `x`."""
    nearest: Array = np.minimum(np.maximum(x, problem.lower), problem.upper)
    return nearest


def probe_at(problem: Problem, x: Array) -> Point:
    """The values at `x`, or at the nearest point within the bounds."""
    return problem.evaluate(inside(problem, x), derivatives=False)


def values_at(problem: Problem, points: Sequence[Array]) -> Array:
    """The objective and then the rows at each point, in one batch so that `workers` share it."""
    table = np.empty((len(points), problem.row_lower.size + 1))
    problem.sample([inside(problem, point) for point in points], table)
    return table


def objective_noise(problem: Problem, x: Array, sizes: Array) -> float:
    """The noise in the objective near `x`."""
    return noise_in(problem, x, sizes, lambda values: values[:1], 1).item()


def noise_in(
    problem: Problem, x: Array, sizes: Array, quantities: Callable[[Array], Array], count: int
) -> Array:
    """The noise near `x` in `count` quantities, which are computed from a row of `values_at`."""

    def sampler(points: Iterable[Array], table: Array) -> None:
        for row, values in enumerate(values_at(problem, list(points))):
            table[row] = quantities(values)

    return noise_level(sampler, x, count, sizes, problem.lower, problem.upper)
