"""The Hessian of a large fit: `JᵀJ` with Levenberg's damping, beside the rows' own curvature."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ...arrays import TINY, Array, dot, two_norm
from ...derivatives.quasi_newton import Curvature
from ...linalg.maps import Assembler
from ...linalg.matrix import Matrix, Sparse, from_scipy, to_dense, to_scipy
from ...linalg.memory import require_memory
from ...options import Options
from ...problem.base import Linearisation, Problem
from .form import Iterate
from .hessian import HessianModel

# The damping is a fraction of each diagonal entry. It stays above the rounding of JᵀJ, and so far
# above that of differences that they cannot move x along a flat direction.
_FIRST_DAMPING, _LEAST_DAMPING, _LEAST_FORWARD, _LEAST_CENTRAL = 1e-6, 1e-13, 1e-8, 1e-11
_LEAST_ENTRY = 1e-8  # A diagonal entry counts as at least this fraction of the mean one.
# After a full step the damping shrinks by the model's relative error, within these limits.
_SHRINKING = 1e-3, 0.3
# A residual that reads more than this many times √n variables would fill JᵀJ. Up to the second
# number of them are kept apart, as a term of low rank.
_WIDE, _MAX_WIDE = 10.0, 100
_BENT = 0.5  # The residuals' curvature is in the way if it changes their move by this fraction.


class GaussNewtonModel(HessianModel):
    """Adds `JᵀJ + λ D²` to what its base knows and learns of the rows."""

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._damping, self._sums = _FIRST_DAMPING, Assembler((problem.lower.size,) * 2)
        self._diagonal: Array = np.zeros(problem.lower.size)
        self._wide: Array | None = None
        self._fit: tuple[Array, Linearisation, Matrix] | None = None

    def at(self, it: Iterate) -> Curvature:
        rows = super().at(it)
        if self._fit is None or self._fit[0] is not it.x:
            fit = self._problem.linearised(it.x)
            narrow, self._wide = _split(fit.jacobian)
            self._fit, squares = (
                (it.x, fit, fit._replace(jacobian=narrow).square()),
                fit.norms() ** 2,
            )
            self._diagonal = np.maximum(self._diagonal, squares + _LEAST_ENTRY * squares.mean())
        square = self._fit[2]
        if isinstance(square, Sparse) and not isinstance(rows.matrix, np.ndarray):
            terms = (square,) if rows.matrix is None else (square, rows.matrix)
            square = self._sums([(to_scipy(term), 0) for term in terms])
        elif rows.matrix is not None:
            square = to_dense(square) + to_dense(rows.matrix)
        if (wide := self._wide) is not None:
            basis, middle = wide, -np.eye(wide.shape[1])
            if rows.basis is not None:
                basis, middle = np.hstack((rows.basis, wide)), block_diag(rows.middle, middle)
            rows = rows._replace(basis=basis, middle=middle)
        return rows._replace(matrix=square, shift=rows.shift + self._damping * self._diagonal)

    def update(self, old: Iterate, new: Iterate) -> None:
        super().update(old, new)
        if self._fit is None or self._fit[0] is not old.x:
            return
        fit, step, alpha = self._fit[1], new.x - old.x, new.step_size
        linear = fit.jacobian.dot(step)
        bend = fit.weights * (self._problem.residuals(new.x) - fit.given) - linear
        curvature = dot(linear, linear) / (dot(step, self._diagonal * step) + TINY)
        if alpha < 1:
            if two_norm(bend) > _BENT * alpha * two_norm(linear):  # No bound has cut the step.
                # With this damping the whole step would have been as short as the one taken.
                self._damping += (1 / alpha - 1) * (curvature + self._damping)
        else:
            error = abs(dot(bend, 2 * (fit.residuals + linear) + bend)) / (
                dot(linear, linear) + TINY
            )
            factor = min(max(error, _SHRINKING[0]), _SHRINKING[1] if error < _BENT else 1.0)
            least = _LEAST_FORWARD if self._problem.precision.is_forward else _LEAST_CENTRAL
            least = least if self._problem.is_differenced else _LEAST_DAMPING
            self._damping = max(factor * self._damping, least)

    def export(self) -> Array | None:
        """`JᵀJ` if it is dense, since the verdict takes this as a guess."""
        square = self._fit and self._fit[2]
        return square if isinstance(square, np.ndarray) else None


def _split(jacobian: Matrix) -> tuple[Matrix, Array | None]:
    """The Jacobian without its few wide rows, and those as columns."""
    if isinstance(jacobian, Sparse):
        counts = jacobian.pattern.counts
        is_wide = counts > _WIDE * jacobian.shape[1] ** 0.5
        if 0 < np.count_nonzero(is_wide) <= _MAX_WIDE:
            return from_scipy(jacobian.csr[~is_wide]), jacobian.csr[is_wide].toarray().T
    width = int(counts.max()) if isinstance(jacobian, Sparse) else jacobian.shape[1]
    require_memory(width, width, "The residuals' JᵀJ", "Give `minimize` the cost's own gradient.")
    return jacobian, None
