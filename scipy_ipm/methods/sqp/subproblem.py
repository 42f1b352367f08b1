"""The quadratic program that gives SQP its step and its multipliers."""

from __future__ import annotations

from math import isfinite
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...arrays import EPSILON, TINY, Array, Indices, dot
from ...linalg.qp import QuadraticProgram
from ...model.free_space import ROUGHLY_INDEPENDENT
from ...problem.base import Point, Problem

_INSIDE = 2 * EPSILON  # The last steps aim inside each inequality by this fraction of its terms.
# A positive bound below this many sizes guards a logarithm or a root, whose slope there would spoil
# the model. Above that level, a step keeps at least the second fraction of such a variable.
_NEAR_ZERO, _KEPT = 1e-7, 0.01


class Step(NamedTuple):
    """A step d with its multipliers, its `image` B d, its `slope` gᵀd and its `curvature` dᵀB d.

    Attributes
    ----------
    has_conflict : bool
        Whether the linearised limits conflict, so that the step only violates them least.
    """

    direction: Array
    y: Array
    z: Array
    image: Array
    slope: float
    curvature: float
    has_conflict: bool


class Subproblem:
    """Minimises quadratic models under the linearised limits of a `problem`.

    Attributes
    ----------
    is_scaled : bool
        Whether the models' diagonals are of about one size, so that they need no scaling here.
    """

    is_scaled = True

    def __init__(self, problem: Problem, first: Point) -> None:
        self._problem, self._lower, self._upper = problem, problem.row_lower, problem.row_upper
        self._bounds = first.x.size if problem.is_bounded else 0
        if self._bounds:
            self._lower = np.concatenate((problem.lower, self._lower))
            self._upper = np.concatenate((problem.upper, self._upper))
        self._is_equality, self._no_z = self._lower == self._upper, np.zeros(first.x.size)
        self._guess: Array | None = None
        self._guarded = ((problem.lower > 0) & (problem.lower < _NEAR_ZERO)).nonzero()[0]
        # The errors of differences would make dependent equalities fix a direction that is free. So
        # the spare ones are loosened, for as long as there have been any at each iterate.
        self._equalities = (self._is_equality[self._bounds :] & problem.is_differenced).nonzero()[0]

    def solve(self, point: Point, hessian: Array, outside: Array | None = None) -> Step | None:
        """The step from `point`, whose Jacobian is dense, for a positive definite `hessian`.

        Given each row's violation, the step aims inside the inequalities by that and by rounding.
        """
        x, _, rows, gradient, jacobian = point[:5]
        assert isinstance(jacobian, np.ndarray)
        below, above, bounds = self._lower, self._upper, self._bounds
        if below.size:
            values = rows if not bounds else np.concatenate((x, rows)) if rows.size else x
            below, above = below - values, above - values
        if (guarded := self._guarded).size:
            guarded = guarded[x[guarded] > _NEAR_ZERO]
            below[guarded] = np.maximum(below[guarded], (_KEPT - 1) * x[guarded])
        if outside is not None and self._problem.inequality_limits is not None:
            margins = outside + _INSIDE * (abs(jacobian).dot(abs(x)) + abs(rows))
            margins = np.minimum(margins, 0.5 * (above - below)[bounds:])
            below[bounds:] += margins
            above[bounds:] -= margins
        is_equality = self._is_equality
        if self._equalities.size:
            if (spare := self._equalities[_dependent(jacobian[self._equalities])]).size:
                slack = ROUGHLY_INDEPENDENT * abs(jacobian[spare]).dot(np.maximum(abs(x), 1.0))
                below[spare + bounds] -= slack
                above[spare + bounds] += slack
                is_equality = below == above
            else:
                self._equalities = spare
        program = QuadraticProgram(hessian, gradient, jacobian, below, above, is_equality)
        solution = program.solve_unscaled(self._guess) if self.is_scaled else None
        if not (solution := solution or program.solve(None, True)):
            return None
        direction, multipliers, has_conflict = solution
        if has_conflict and outside is not None:  # There is no room inside.
            return self.solve(point, hessian)
        if not isfinite(curvature := dot(direction, image := hessian.dot(direction))):
            return None
        self._guess = None if has_conflict else multipliers
        y, z = multipliers[bounds:], multipliers[:bounds] if bounds else self._no_z
        if guarded.size:  # Those variables have not reached their own bounds.
            z[guarded] = np.maximum(z[guarded], 0.0)
        y = 0 * y if has_conflict else y  # Those of a least violation say nothing of a minimum.
        return Step(direction, y, z, image, dot(gradient, direction), curvature, has_conflict)


def _dependent(normals: Array) -> Indices:
    """The rows that the others span, to the accuracy of differences."""
    if len(normals) < 2:
        return np.zeros(0, np.intp)
    products = normals.dot(normals.T)
    lengths = np.sqrt(products.diagonal()) + TINY
    _, order, rank, _ = lapack.dpstrf(products / lengths / lengths[:, None], ROUGHLY_INDEPENDENT**2)
    spare: Indices = order[rank:] - 1
    return spare
