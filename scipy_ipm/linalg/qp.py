"""Dense, strictly convex quadratic programs:

    min gᵀd + dᵀB d / 2   subject to   below <= N d <= above.

A guess of the active rows is tried first, as it costs one solve. Otherwise non-negative least
squares finds them, from the least-distance form of Lawson and Hanson.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, nnls

from ..arrays import (
    EPSILON,
    Array,
    Indices,
    Mask,
    all_finite,
    largest,
    max_norm,
    one_norm,
    scatter,
    smallest,
    two_norm,
)

_GUESSES = 3  # This many active sets are guessed. Each corrects every row that the last got wrong.
# One more guess is allowed for each so many variables, as least squares grows more expensive.
_VARIABLES_PER_GUESS = 25
# A row may be violated by this fraction of the step, and a multiplier may have the wrong sign by
# this fraction of g.
_TOLERANCE = 1e-13
# If the least-distance problem's squared residual is below this, no step satisfies the rows.
_MIN_SQUARED_RESIDUAL = 1e-12
_NNLS_STEPS_PER_ROW = 10  # This limits non-negative least squares. Three usually suffice.
# Before SciPy 1.15, `nnls` solves the normal equations, which loses half the digits.
_HAS_ACCURATE_NNLS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 15)
# A solution above both this and this multiple of g indicates dependent rows. It also caps the
# relative distance of inactive limits in the least-distance problem.
_HUGE = 1e10


def nonnegative_least_squares(system: Array, target: Array) -> tuple[Array, float]:
    """The least-squares solution with no negative entry, and the length of its residual."""
    limit = _NNLS_STEPS_PER_ROW * max(system.shape[1], 1)
    if _HAS_ACCURATE_NNLS or not system.size:
        found, residual = nnls(system, target, maxiter=limit)
        return found, residual
    fit = lsq_linear(system, target, (0.0, inf), "bvls", EPSILON, max_iter=limit)
    return np.maximum(fit.x, 0.0), two_norm(fit.fun)


def _equality_step(
    hessian: Array, gradient: Array, normals: Array, targets: Array
) -> tuple[Array, Array] | None:
    """The step and the multipliers under `normals d = targets`; None if those are dependent."""
    n, size = gradient.size, gradient.size + targets.size
    matrix, right = np.zeros((size, size)), np.concatenate((-gradient, targets))
    matrix[:n, :n], matrix[n:, :n], matrix[:n, n:] = hessian, normals, normals.T
    _, _, solution, failed = lapack.dgesv(matrix.T, right, 1, 1)
    if failed or not (length := one_norm(solution)) < inf:
        return None
    if length > _HUGE and length > _HUGE * max_norm(gradient):
        return None
    return solution[:n], solution[n:]


class Solution(NamedTuple):
    """A step with its multipliers, in `g + B d + Nᵀy = 0`.

    Attributes
    ----------
    sides : Array
        1 for a row that is held at its upper limit, -1 at its lower, and else 0.
    """

    step: Array
    multipliers: Array
    sides: Array


class QuadraticProgram(NamedTuple):
    """The data: B, g, N, the limits, and which rows are inequalities, or None if none is.

    Attributes
    ----------
    bounded : Indices or None
        The variables whose unit vectors are the last rows of N.
    """

    hessian: Array
    gradient: Array
    normals: Array
    below: Array
    above: Array
    is_inequality: Mask | None
    bounded: Indices | None = None

    def solve(self, sides: Array) -> Solution | None:
        """The solution, from a guess of its `sides`; None if the rows are inconsistent."""
        if self.is_inequality is None:
            return self.holding(np.ones(sides.size) if sides.size else sides)
        for _ in range(_GUESSES + self.gradient.size // _VARIABLES_PER_GUESS):
            if (held := self.holding(sides)) is None:
                break
            if (sides := self._exchanged(held)) is held.sides:
                return held
        if (found := self._least_distance()) is None:
            return None
        held = self.holding(found.sides)  # solving on that active set is more accurate
        return held if held and self._exchanged(held) is held.sides else found

    def holding(self, sides: Array) -> Solution | None:
        """The solution with the rows of nonzero `sides` held at their limits, and no others."""
        rows, n = sides.nonzero()[0], self.gradient.size
        if not (count := rows.size):
            _, step, failed = lapack.dposv(self.hessian, self.gradient)
            return None if failed else Solution(-step, sides, sides)
        if count > n:
            return None
        if self.is_inequality is None:
            found = _equality_step(self.hessian, self.gradient, self.normals, self.below)
            return found and Solution(*found, sides)
        targets = np.where(sides > 0, self.above, self.below)[rows]
        if self.bounded is not None and rows.item(-1) >= sides.size - self.bounded.size:
            found = self._on_bounds(rows, targets)
        else:
            found = _equality_step(self.hessian, self.gradient, self.normals.take(rows, 0), targets)
        return found and Solution(found[0], scatter(rows, found[1], sides.size), sides)

    def _on_bounds(self, rows: Indices, targets: Array) -> tuple[Array, Array] | None:
        """The step and multipliers, with variables at their bounds substituted out.

        That is exact, and leaves a smaller system.
        """
        assert self.bounded is not None
        first = self.below.size - self.bounded.size
        count = rows.searchsorted(first)
        held, normals = self.bounded[rows[count:] - first], self.normals.take(rows[:count], 0)
        step, is_free = np.zeros(self.gradient.size), np.ones(self.gradient.size, bool)
        step[held], is_free[held], y = targets[count:], False, targets[:0]
        if (free := is_free.nonzero()[0]).size:
            lines = self.hessian.take(free, 0)
            found = _equality_step(
                lines.take(free, 1), self.gradient[free] + lines.dot(step),
                normals.take(free, 1), targets[:count] - normals.dot(step),
            )  # fmt: skip
            if found is None:
                return None
            step[free], y = found
        slopes = self.gradient + self.hessian.dot(step) + y.dot(normals)
        return step, np.concatenate((y, -slopes[held]))

    def _exchanged(self, held: Solution) -> Array:
        """The next guess: violated rows are held, and those with wrong-signed multipliers freed.

        If there are none, the result is the same object as `held.sides`.
        """
        step, multipliers, sides = held
        if self.is_inequality is None:
            return sides
        values = self.normals.dot(step)
        outside = np.maximum(values - self.above, self.below - values)
        signed = multipliers * sides * self.is_inequality
        allowed = _TOLERANCE * (max_norm(step) + _TOLERANCE**0.5)
        if largest(outside) <= allowed and smallest(signed) >= 0:
            return sides
        is_violated = (outside > allowed) & (sides == 0)
        wrong_sign = signed < -_TOLERANCE * max_norm(self.gradient)
        if not np.count_nonzero(is_violated | wrong_sign):
            return sides
        return np.where(is_violated, np.where(values > self.above, 1.0, -1.0), sides * ~wrong_sign)

    def _least_distance(self) -> Solution | None:
        """With `B = L Lᵀ` and `u = Lᵀd + L⁻¹g`, the program is `min |u|` subject to `G u >= h`."""
        factor, failed = lapack.dpotrf(self.hessian, 1)
        if failed:
            return None
        limits = np.concatenate((self.below, -self.above))
        kept = np.isfinite(limits).nonzero()[0]
        solved = lapack.dtrtrs(factor, np.vstack((self.normals, self.gradient)).T, 1)[0]
        centre = solved[:, -1]
        system = np.empty((centre.size + 1, kept.size))
        system[:-1] = np.hstack((solved[:, :-1], -solved[:, :-1]))[:, kept]
        system[-1] = limits[kept] + centre.dot(system[:-1])
        lengths = np.sqrt(np.einsum("ij,ij->j", system[:-1], system[:-1]))
        lengths[lengths == 0] = 1.0
        # The nearest point is at least this far away, and is best found at a distance near 1.
        distance = max(largest(system[-1] / lengths), np.finfo(float).tiny)
        system[-1] = np.maximum(system[-1] / distance, -_HUGE * lengths) - _TOLERANCE * lengths
        system /= lengths
        target, weights = np.zeros(centre.size + 1), np.zeros(limits.size)
        target[-1] = 1.0
        try:
            found, residual = nonnegative_least_squares(system, target)
        except (RuntimeError, ValueError, np.linalg.LinAlgError):
            return None
        if not residual**2 > _MIN_SQUARED_RESIDUAL:
            return None
        weights[kept] = found * distance / (residual**2 * lengths)
        multipliers = weights[self.below.size :] - weights[: self.below.size]
        step = -lapack.dpotrs(factor, self.gradient + multipliers.dot(self.normals), 1)[0]
        return Solution(step, multipliers, np.sign(multipliers)) if all_finite(step) else None
