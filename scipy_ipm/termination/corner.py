"""Puts a point into the corner that it only nears, where huge multipliers may balance anything.

Beside `x = y = 0` the row `x y = 0` has a tiny slope, which a huge multiplier makes as large as
needed. In the corner itself it has none.
"""

from __future__ import annotations

import numpy as np

from ..arrays import max_norm
from ..derivatives.noise import inward_step
from ..linalg.matrix import Matrix, Sparse, row_maxima, to_dense, to_scipy
from ..problem.base import Point
from .case import Case

_NEAR = 1e-5  # of the largest variable
_VANISHING = 1e-4  # of the row's value at the start, or of its unit: a slope that has all but gone


def in_its_corner(case: Case, point: Point) -> Point | None:
    """The point on the bounds that it nears, if a row loses its slope there.

    A row without a multiplier counts too, since the verdict may fit one.
    """
    problem, x = case.problem, point.x
    if not (problem.is_bounded and np.count_nonzero(~problem.linear_rows)):
        return None
    assert point.jacobian is not None
    # The start gives a length where x has none, but a far one would make every bound look near.
    length = max(max_norm(x), min(max_norm(case.start), 1.0)) or 1.0
    slopes = row_maxima(point.jacobian, lengths := np.full(x.size, length))
    is_gentle = ~problem.linear_rows & (
        slopes < _VANISHING * np.maximum(abs(case.first_constraints), 1.0)
    )
    corner = np.where(x - problem.lower < _NEAR * length, problem.lower, x)
    corner = np.where(problem.upper - x < _NEAR * length, problem.upper, corner)
    is_on_bound = (corner == problem.lower) | (corner == problem.upper)
    if not (np.count_nonzero(is_gentle) and np.count_nonzero(is_on_bound)):
        return None
    step = inward_step(corner, _NEAR * lengths * is_on_bound, problem.lower, problem.upper)
    there, beside = problem.evaluate(corner), problem.evaluate(corner + step)
    if not (there.is_finite() and beside.is_finite()):
        return None
    assert there.jacobian is not None and beside.jacobian is not None
    jacobian = _without_lost_entries(there.jacobian, beside.jacobian)
    left, nearby = row_maxima(jacobian, lengths), row_maxima(beside.jacobian, lengths)
    if not np.count_nonzero(is_lost := is_gentle & (left == 0) & (nearby > 0)):
        return None
    return there._replace(jacobian=jacobian, y=point.y * ~is_lost, z=point.z)


def _without_lost_entries(jacobian: Matrix, beside: Matrix) -> Matrix:
    """The rest of a vanishing entry is the error of differences, which no multiplier may use."""
    if not isinstance(jacobian, Sparse):
        return jacobian * (abs(jacobian) > _VANISHING * abs(to_dense(beside)))
    pattern = jacobian.pattern
    others = to_scipy(beside)[pattern.rows, pattern.columns] if jacobian.data.size else 0.0
    return Sparse(pattern, jacobian.data * (abs(jacobian.data) > _VANISHING * abs(others)))
