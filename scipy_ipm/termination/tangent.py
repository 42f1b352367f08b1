"""The steepest way down that keeps the active limits, in a diagonal metric."""

from __future__ import annotations

from contextlib import closing
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq

from ..arrays import Array, Mask, all_finite, dot, largest, quotient
from ..derivatives.quasi_newton import Curvature
from ..kkt.choice import LinearSolver
from ..kkt.newton import NewtonSystem
from ..linalg.incidence import Incidence
from ..linalg.maps import Scaler
from ..linalg.matrix import Matrix, absolute, row_maxima, to_dense
from ..problem.base import Point
from .case import Case
from .errors import ACCEPTABLE, complementarity

_ROUNDS = 6  # of holding and releasing limits, from a claim's nearly right guess
_NEAR = 1e-3  # of a row's terms: a row with a multiplier is first held if its limit is this near
_DECISIVE = 4.0  # margins that a step must promise, so that a parabola still gains one
_DENSE_UP_TO = 250_000  # entries
_RIDGE = 1e-12  # for dependent rows, whose entries are at most 1


class Tangent(NamedTuple):
    """A direction with the multipliers that go with it.

    Attributes
    ----------
    fall : float
        The Lagrangian's slope along the direction, negated.
    longest : float
        The step at which a bound or a linearised row is reached.
    held : Mask
        The rows that the direction keeps as they are.
    """

    direction: Array
    y: Array
    fall: float
    longest: float
    held: Mask

    def decisive(self, margin: float) -> float:
        """The shortest step that would show a gain of `margin`."""
        return quotient(_DECISIVE * margin, self.fall)


def steepest_tangent(
    case: Case, point: Point, stiffness: Array, margin: float, floor: float
) -> Tangent | None:
    """Minimise `∇fᵀd + dᵀD d / 2` along the active limits. None if that gains under `floor`.

    The direction is zero if the search does not settle on which limits are active, or cannot
    hold them.
    """
    assert point.jacobian is not None
    problem, x, values, jacobian = case.problem, point.x, point.constraints, point.jacobian
    is_equality, magnitudes = problem.row_lower == problem.row_upper, absolute(jacobian)
    above, below = problem.row_upper - values, values - problem.row_lower
    up, down = problem.upper - x, x - problem.lower
    gaps = np.where(point.y > 0, above, below)
    held = is_equality | (point.y != 0) & (gaps <= _NEAR * magnitudes.dot(abs(x)))
    residual = point.lagrangian_gradient(y := point.y * held)
    room = np.where(residual > 0, down, up)
    pinned = (abs(residual) > stiffness * room) & (abs(residual) * room <= margin)
    for _ in range(_ROUNDS):
        compliance = ~pinned / stiffness
        y = y * held
        y = y + _correction(case, jacobian, held, compliance, point.lagrangian_gradient(y))
        residual = point.lagrangian_gradient(y)
        direction = -compliance * residual
        fall, change = -dot(residual, direction), jacobian.dot(direction)
        # A limit is let go if it pulls, or if reaching it would gain the margin.
        loose = (
            held
            & ~is_equality
            & (complementarity(y, values, values - below, values + above) > margin)
        )
        freed = pinned & (abs(residual) * np.where(residual > 0, down, up) > margin)
        rows = np.where(
            held | (change == 0), np.inf, np.where(change > 0, above, below) / abs(change)
        )
        bounds = np.where(
            direction == 0, np.inf, np.where(direction > 0, up, down) / abs(direction)
        )
        stray = (abs(change) > ACCEPTABLE * magnitudes.dot(abs(direction))) & held
        if fall > floor and all_finite(direction) and _is_tangent(change * stray, y, fall):
            longest = -max(largest(-rows, -np.inf), largest(-bounds))
            tangent = Tangent(direction, y, fall, longest, held)
            if longest >= (needed := tangent.decisive(margin)):
                return tangent
            held, pinned = held | (rows < needed), pinned | (bounds < needed)
        elif np.count_nonzero(loose) or np.count_nonzero(freed):
            held, pinned = held & ~loose, pinned & ~freed
        elif fall > floor:
            break
        else:
            return None
    return Tangent(0 * x, y, 0.0, 0.0, held)


def _is_tangent(strays: Array, y: Array, fall: float) -> bool:
    """Whether the fall is the objective's own, and not the price of rows that fail to hold."""
    return dot(abs(strays), abs(y)) < 0.5 * fall


def _correction(
    case: Case, jacobian: Matrix, held: Mask, compliance: Array, residual: Array
) -> Array:
    """The change in the held rows' multipliers that leaves the least `Σ compliance r²`."""
    (m, n), sizes = jacobian.shape, np.sqrt(compliance)
    lengths = row_maxima(jacobian, sizes)
    weights = np.where(held & (lengths > 0), 1 / lengths, 0.0)
    change: Array = np.zeros(m)
    rows, target = np.flatnonzero(weights), -sizes * residual
    if not (rows.size and all_finite(target) and all_finite(weights)):
        return change
    scaled = Scaler(weights, sizes)(jacobian)
    if m * n <= _DENSE_UP_TO:
        normals = to_dense(scaled)[rows].T
        change[rows] = lstsq(normals, target, lapack_driver="gelsy", check_finite=False)[0]
        return weights * change
    solver = LinearSolver("auto", n, m, rows.size, case.threads)
    solver.is_convex = True
    system = NewtonSystem(solver, n, Incidence(np.arange(m), np.ones(m), m))
    # Each row gets a slack: a rigid one if it is held.
    diagonal = np.concatenate((np.ones(n), np.where(weights > 0, 1 / _RIDGE, 1.0)))
    with closing(solver):
        if system.factor(Curvature(), scaled, diagonal, 1.0):
            change = system.solve(np.concatenate((target, np.zeros(2 * m))))[n + m :]
    return weights * change
