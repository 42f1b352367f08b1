"""Which rows a point violates, beyond the verdict's tolerance and the rows' noise."""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import Array, largest
from ..model.context import SolveContext
from ..problem.base import Point
from ..problem.feasibility import backward_errors, limit_units
from ..problem.probing import noise_at
from ..tolerances import ACCEPTABLE, ROUNDING

_NOISE_UP_TO = 100  # A violation of more tolerances than this is real, however noisy the row.
_CLEARLY = 1e-3  # A backward error above this is no slight excess.


def violated_rows(context: SolveContext, point: Point, longest: Array | float = inf) -> Array:
    """Each row's violation where its backward error is too large, and else 0."""
    problem, first, tolerance = (
        context.problem,
        context.first,
        max(context.options.catol, ACCEPTABLE),
    )
    if not point.y.size:
        return point.y
    errors = backward_errors(problem, point, first, longest)
    if tolerance < largest(errors) <= _NOISE_UP_TO * tolerance:
        noise = noise_at(problem, point.x, problem.precision.scales(point.x))
        errors = backward_errors(problem, point, first, longest, noise[1:])
    return np.where(errors <= tolerance, 0.0, problem.violations(point.constraints))


def rests_on_sizes(context: SolveContext, point: Point) -> bool:
    """Whether a violation that users would see passes only by the guessed sizes of variables."""
    problem = context.problem
    if not (point.y.size and largest(problem.violations(point.constraints)) > ACCEPTABLE):
        return False
    return largest(backward_errors(problem, point, context.first, 0.0)) > _CLEARLY


def rests_on_secants(context: SolveContext, point: Point) -> bool:
    """Whether a clear violation passes only by differences that are far steeper than its row.

    A step that is too long for an exponential makes any violation look like the rounding of x.
    """
    problem, x = context.problem, point.x
    if not (point.y.size and problem.is_differenced):
        return False
    is_clear = problem.violations(point.constraints) > _CLEARLY * limit_units(problem)
    if not np.count_nonzero(is_clear):
        return False
    step = problem.precision.generic_step(x, ROUNDING * problem.precision.scales(x))
    changes = problem.probe(x + step).constraints - point.constraints
    return bool((abs(changes) < _CLEARLY * abs(point.jacobian.dot(step)))[is_clear].any())
