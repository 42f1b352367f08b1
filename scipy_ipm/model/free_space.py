"""The moves that a small problem's active limits leave free, and the Lagrangian along them.

SQP measures its Hessian along these directions, and the verdict tests that matrix along them.
"""

from __future__ import annotations

from copy import copy
from math import sqrt

import numpy as np
from scipy.linalg import lapack

from ..arrays import TINY, Array, Mask, dot
from ..linalg.matrix import to_dense
from ..problem.base import Point, Problem
from ..problem.probing import inside, values_at

_CLEAR = 100.0  # A limit is held if leaving it by its variables' sizes costs this many rises.
# Normals of unit length are dependent below these singular values: if exact, and if differenced.
INDEPENDENT, ROUGHLY_INDEPENDENT = 1e-7, 1e-5
LONGEST = 0.1  # No direction is longer than this many sizes, however flat the Hessian is.
_NEGLIGIBLE = 1e-9  # A move of fewer sizes than this may be cut off at a bound.


def held_limits(
    problem: Problem, point: Point, sizes: Array, rise: float
) -> tuple[Mask, Array, Array]:
    """The equalities and the limits whose multipliers are clearly not zero.

    With them come all the multipliers, and each limit's change over a move of the `sizes`.
    """
    if not point.y.size:
        return abs(point.z) * sizes > _CLEAR * rise, point.z, sizes
    multipliers = np.concatenate((point.z, point.y))
    reach = np.concatenate((sizes, abs(to_dense(point.jacobian)).dot(sizes)))
    is_held = abs(multipliers) * reach > _CLEAR * rise
    is_held[sizes.size :] |= problem.row_lower == problem.row_upper
    return is_held, multipliers, reach


class FreeSpace:
    """The moves from `point` that keep its `held_limits`.

    Vectors over the limits list the bounds and then the rows.

    Attributes
    ----------
    is_held : Mask
        The limits that are held.
    reach : Array
        The change in each limit over a move of the variables' `sizes`.
    basis : Array
        The free moves, as rows that are orthonormal in sizes.
    is_cramped : bool
        Whether the last `directions` had to be turned away from a bound, and so allow only
        positive multiples.
    """

    def __init__(self, problem: Problem, point: Point, sizes: Array, rise: float) -> None:
        self._problem, self.point, self._sizes, self._rise = problem, point, sizes, rise
        n, self.basis, self.is_cramped = sizes.size, np.diag(sizes), False
        self._jacobian = to_dense(point.jacobian)
        self._factors: tuple[Array, Array, Array] | None = None
        self.is_held, self.multipliers, self.reach = held_limits(problem, point, sizes, rise)
        self.residual = point.lagrangian_gradient(point.y)
        if not (point.y.size or problem.is_bounded):
            return
        free = self.basis = self.basis[~self.is_held[:n]]
        if free.size and np.count_nonzero(rows := self.is_held[n:]):
            least = ROUGHLY_INDEPENDENT if problem.is_differenced else INDEPENDENT
            units = self.reach[n:][rows] + TINY
            left, singular, right, _ = lapack.dgesdd(free.dot(self._jacobian[rows].T) / units)
            rank, moves = np.count_nonzero(singular > least), left.T.dot(free)
            self._factors = right[:rank] / units, singular[:rank], moves[:rank]
            self.basis = moves[rank:]

    def on(self, problem: Problem) -> FreeSpace:
        """The same moves, probed on another problem that agrees with this one at the point."""
        other = copy(self)
        other._problem = problem
        return other

    def directions(self, hessian: Array, longest: float = LONGEST) -> Array | None:
        """Conjugate free moves, along each of which the `hessian` rises by the rise.

        None is more than `longest` sizes long. They are None if it has negative curvature.
        """
        if not (count := len(basis := self.basis)):
            return basis
        reduced = basis.dot(hessian).dot(basis.T)
        reduced.flat[:: count + 1] += 2 * self._rise / longest**2
        factor, failed = lapack.dpotrf(reduced, 1, 1)
        if failed:
            return None
        directions: Array = lapack.dtrtri(factor, 1)[0].dot(basis) * sqrt(2 * self._rise)
        return self._inward(directions) if self._problem.is_bounded else directions

    def move_limits(self, changes: Array) -> Array:
        """The shortest move that makes these `changes` in the held limits."""
        n = self._sizes.size
        if self._factors is None:
            return changes[:n]
        right, singular, moves = self._factors
        rows = (changes[n:] - self._jacobian.dot(changes[:n]))[self.is_held[n:]]
        move: Array = changes[:n] + (right.dot(rows) / singular).dot(moves)
        return move

    def multiplier_errors(self, unbalanced: Array) -> Array:
        """The changes in the held limits' multipliers that best cancel this gradient."""
        errors = np.zeros(self.multipliers.size)
        errors[: unbalanced.size] = -unbalanced
        if self._factors is not None:
            right, singular, moves = self._factors
            rows = errors[unbalanced.size :]
            rows[self.is_held[unbalanced.size :]] = -(moves.dot(unbalanced) / singular).dot(right)
            errors[: unbalanced.size] -= rows.dot(self._jacobian)
        return errors

    def remainder(self, x: Array) -> float:
        """The Lagrangian's change from the point to `x`, less its linear part."""
        point, (objective, rows) = self.point, self._problem.values(x)
        change = objective - point.objective - dot(x - point.x, self.residual)
        return change + dot(rows - point.constraints, point.y) if rows.size else change

    def remainders(self, moves: Array) -> Array:
        """The Lagrangian's change over each move, less its linear part."""
        point = self.point
        ends = point.x + moves
        table = values_at(self._problem, ends)
        changes: Array = table[:, 0] - point.objective - moves.dot(self.residual)
        if point.y.size:
            changes += (table[:, 1:] - point.constraints).dot(point.y)
        return changes

    def gradient_change(self, x: Array) -> Array:
        """The Lagrangian's gradient at `x`, less that at the point."""
        gradient, jacobian = self._problem.slopes(x)
        y = self.point.y
        change: Array = gradient - self.residual
        return change + y.dot(to_dense(jacobian)) if y.size else change

    def hessian(self, directions: Array) -> Array:
        """The Lagrangian's Hessian in k `directions`, from k gradients or k (k + 1) / 2 values."""
        problem, count = self._problem, len(directions)
        if not problem.lacks_gradient:
            ends: Array = self.point.x + directions
            ends = inside(problem, ends) if problem.is_bounded else ends
            products = np.array([self.gradient_change(end) for end in ends]).dot(directions.T)
            symmetric: Array = 0.5 * (products + products.T)
            return symmetric
        first, second = np.tri(count, k=-1, dtype=bool).nonzero()
        changes = self.remainders(
            np.concatenate((directions, directions[first] + directions[second]))
        )
        matrix = np.diag(2 * changes[:count])
        matrix[first, second] = matrix[second, first] = (
            changes[count:] - changes[first] - changes[second]
        )
        return matrix

    def _inward(self, directions: Array) -> Array:
        """A basis of the same space whose positive sums keep the bounds that are within reach."""
        problem, x, reach = self._problem, self.point.x, 2 * abs(directions).sum(axis=0)
        is_low, is_high = x - reach < problem.lower, x + reach > problem.upper
        is_close = (is_low != is_high) & (reach > _NEGLIGIBLE * self._sizes)
        self.is_cramped = bool(np.count_nonzero(is_close))
        if not self.is_cramped:
            return directions
        signs = np.where(is_low, 1.0, -1.0)[is_close]
        parts = directions[:, is_close] * signs
        flips = np.where((parts / reach[is_close]).sum(axis=1) < 0, -1.0, 1.0)[:, None]
        directions, parts = directions * flips, parts * flips
        if np.count_nonzero(outward := np.maximum(-parts, 0.0)):
            directions += outward.dot(np.linalg.pinv(parts).dot(directions))
        return directions
