"""The normal equations `D + J (H + Σ)⁻¹ Jᵀ`, for a diagonal H: the other way to condense."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, smallest
from ..linalg.matrix import Matrix, Pattern, Sparse
from .formulation import Formulation, Inertia
from .sparse_condensed import SparseCondensed, balanced

# These fractions of the diagonal are tried in turn as floors under D, since dependent rows would
# otherwise have no pivot.
_RIDGES = 1e-14, 1e-11, 1e-8
# The range of the floor under H + Σ. Without one, the inverse of a free variable's entry would
# dominate the others, but a floor also shortens the step of a variable that has far to go.
_MIN_FLOOR, _MAX_FLOOR = 1e-12, 1e-10


def is_diagonal(hessian: Matrix | None) -> bool:
    """Whether the matrix is zero, or stores no entry off its diagonal."""
    if not isinstance(hessian, Sparse):
        return hessian is None
    return np.array_equal(hessian.pattern.rows, hessian.pattern.columns)


class NormalEquations(Formulation):
    """Applies `SparseCondensed` to the augmented system with the roles of x and y exchanged."""

    is_exact = False

    def __init__(self) -> None:
        self._exchanged = SparseCondensed(_MIN_FLOOR)
        self._floor = _MAX_FLOOR
        self._jacobian: Matrix | None = None

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._is_suitable = is_diagonal(hessian)
        self._curvatures = hessian.csr.diagonal() if isinstance(hessian, Sparse) else 0.0
        if jacobian is not self._jacobian:
            assert isinstance(jacobian, Sparse)
            known = self._jacobian
            if not (isinstance(known, Sparse) and known.pattern is jacobian.pattern):
                (m, n), pattern = jacobian.shape, jacobian.pattern
                keys = pattern.columns.astype(np.int64) * m + pattern.rows
                self._order = np.argsort(keys)
                self._pattern = Pattern.from_keys((n, m), keys[self._order])
            self._jacobian, self._squares = jacobian, Sparse(jacobian.pattern, jacobian.data**2)
            self._exchanged.load(None, Sparse(self._pattern, jacobian.data[self._order]))
            self.threaded = self._exchanged.threaded

    def factor(self, primal: Array, dual: Array) -> Inertia:
        if not self._is_suitable or smallest(primal := primal + self._curvatures) < 0:
            return Inertia.UNSUITABLE
        primal = np.maximum(primal, self._floor)
        diagonal = self._squares.dot(1 / primal)
        for ridge in _RIDGES:
            own = np.maximum(dual, np.where(diagonal > 0, ridge * diagonal, _RIDGES[-1]))
            if self._exchanged.factor(own, primal) is Inertia.CORRECT:
                self.name = self._exchanged.name
                return Inertia.CORRECT
        return Inertia.UNSUITABLE

    def solve(self, rhs: Array) -> Array:
        # [D, J; Jᵀ, -P] [-dy; dx] = [b; -a]
        n, m = self._pattern.shape
        solution = self._exchanged.solve(np.concatenate((rhs[n:], -rhs[:n])))
        return np.concatenate((solution[m:], -solution[:m]))

    def balance(self, rounding: float, bias: float) -> None:
        # Since x and y are exchanged, the first block holds the bias and the second the rounding.
        self._floor = min(max(balanced(self._floor, bias, rounding), _MIN_FLOOR), _MAX_FLOOR)

    def close(self) -> None:
        self._exchanged.close()
