"""The shared feasibility test: each row's violation beyond rounding, in that row's own unit."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..linalg.matrix import absolute
from .base import Point, Problem


def infeasibility(outside: Array, units: Array, rounding: Array | float = 0.0) -> Array:
    """Each row's violation `outside`, less its `rounding`, divided by its entry in `units`.

    A row holds if this is within the tolerance. It is NaN where the row's value is.
    """
    beyond = np.maximum(outside - rounding, 0.0)
    relative: Array = np.divide(beyond, units, out=beyond, where=beyond != 0)
    return relative


def limit_units(problem: Problem) -> Array:
    """The rows' units where no derivative is known: the size of the limit, but at least 1."""
    units: Array = np.maximum(problem.limit_sizes, 1.0)
    return units


def row_terms(problem: Problem, point: Point) -> Array:
    """The sum of the magnitudes of each row's linear terms, which sets its rounding error."""
    assert point.jacobian is not None
    terms: Array = absolute(point.jacobian).dot(abs(point.x + problem.origin))
    terms += problem.constant_terms
    return terms
