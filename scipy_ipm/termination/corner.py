"""Puts a point into the corner that it only nears, where huge multipliers may balance anything.

Beside `x = y = 0` the row `x y = 0` has a tiny slope, which a huge multiplier makes as large as
needed. In the corner itself it has none.
"""

from __future__ import annotations

import numpy as np

from ..arrays import max_norm
from ..linalg.matrix import row_maxima
from ..problem.base import Point
from .case import Case

_NEAR = 1e-5  # of the largest variable
_VANISHING = 1e-4  # of the row's value at the start, or of its unit: a slope that has all but gone


def in_its_corner(case: Case, point: Point) -> Point | None:
    """The point on the bounds that it nears, if a row with a multiplier loses its slope there."""
    problem, x = case.problem, point.x
    if not (
        problem.is_bounded and np.count_nonzero(priced := (point.y != 0) & ~problem.linear_rows)
    ):
        return None
    assert point.jacobian is not None
    length = max(max_norm(x), max_norm(case.start)) or 1.0
    corner = np.where(x - problem.lower < _NEAR * length, problem.lower, x)
    corner = np.where(problem.upper - x < _NEAR * length, problem.upper, corner)
    if not np.count_nonzero(corner != x):
        return None
    slopes = row_maxima(point.jacobian, lengths := np.full(x.size, length))
    priced &= slopes < _VANISHING * np.maximum(abs(case.first_constraints), 1.0)
    if not (np.count_nonzero(priced) and (there := problem.evaluate(corner)).is_finite()):
        return None
    assert there.jacobian is not None
    is_lost = priced & (row_maxima(there.jacobian, lengths) < _VANISHING * slopes)
    if not np.count_nonzero(is_lost):
        return None
    return there._replace(y=point.y * ~is_lost, z=point.z)
