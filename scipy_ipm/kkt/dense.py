"""The formulations that LAPACK factorises."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas
from scipy.sparse import diags_array

from ..arrays import Array
from ..linalg.dense import DenseCholesky, DenseLDL
from ..linalg.matrix import Matrix, Sparse, row_blocks, to_dense
from .formulation import Formulation, Inertia, judge_inertia

_CHOLESKY_FROM = 150  # From this many variables, Cholesky and a Schur complement beat LDLᵀ.
_SYRK_ROWS = 512  # Jᵀ D⁻¹ J is summed over at least this many rows at a time, for BLAS-3 speed.
_NEARLY_ACTIVE = 1e-4  # Condensing a row whose dual diagonal is below this would cost accuracy.


class DenseAugmented(Formulation):
    """Factorises the whole system by Bunch-Kaufman, or by Cholesky if that shows the inertia."""

    name = "dense"

    def __init__(self) -> None:
        self._ldl, self._cholesky = DenseLDL(), DenseCholesky()
        self._matrix = np.zeros((0, 0))
        self._schur: tuple[Array, DenseLDL] | None = None
        self._tries_schur = True

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._jacobian = to_dense(jacobian)
        n = jacobian.shape[1]
        self._hessian = np.zeros((n, n)) if hessian is None else to_dense(hessian)

    def factor(self, primal: Array, dual: Array) -> Inertia:
        n, m = primal.size, dual.size
        self._schur = None
        if not m or (self._tries_schur and n >= _CHOLESKY_FROM and 10 * m <= n):
            matrix = self._hessian.copy()
            matrix.ravel()[:: n + 1] += primal
            if not self._cholesky.factor(matrix):
                return self._factor_schur(dual) if m else Inertia.CORRECT
            if not m:
                return Inertia.NONCONVEX
            self._tries_schur = False
        if len(self._matrix) != n + m:
            self._matrix = np.zeros((n + m, n + m))
        matrix = self._matrix
        matrix[:n, :n], matrix[:n, n:] = self._hessian, self._jacobian.T
        diagonal = matrix.ravel()[:: n + m + 1]
        diagonal[:n] += primal
        diagonal[n:] = -dual
        return judge_inertia(self._ldl.factor(matrix), m)

    def _factor_schur(self, dual: Array) -> Inertia:
        solved_rows, factor = self._cholesky.solve(self._jacobian.T), DenseLDL()
        self._schur = solved_rows, factor
        failed = factor.factor(self._jacobian.dot(solved_rows) + np.diag(dual))
        return Inertia.SINGULAR if failed else Inertia.CORRECT

    def solve(self, rhs: Array) -> Array:
        m, n = self._jacobian.shape
        if not m:
            return self._cholesky.solve(rhs)
        if self._schur is None:
            return self._ldl.solve(rhs)
        solved_rows, factor = self._schur
        free = self._cholesky.solve(rhs[:n])
        dy = factor.solve(self._jacobian.dot(free) - rhs[n:])
        return np.concatenate((free - solved_rows.dot(dy), dy))

    def improve(self) -> bool:
        self._tries_schur = False
        return self._schur is not None


class DenseCondensed(Formulation):
    """Condenses inequalities into `H + Jᵀ D⁻¹ J`, but keeps equalities and the most active rows."""

    name = "dense-condensed"

    def __init__(self) -> None:
        self._inner = DenseAugmented()

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._hessian = None if hessian is None else to_dense(hessian)
        self._jacobian = jacobian

    def factor(self, primal: Array, dual: Array) -> Inertia:
        n, jacobian = primal.size, self._jacobian
        kept = np.flatnonzero(dual < _NEARLY_ACTIVE)
        room = np.count_nonzero(dual == 0) + n
        if kept.size > room:
            kept = np.sort(kept[np.argpartition(dual[kept], room)[:room]])
        self._kept, self._weights = kept, 1 / np.maximum(dual, 1e-300)
        self._weights[kept] = 0.0
        if isinstance(jacobian, Sparse):
            condensed = (jacobian.T @ (diags_array(self._weights) @ jacobian.csr)).toarray()
            rows = jacobian.csr[kept].toarray()
        else:
            condensed, roots = np.zeros((n, n)), np.sqrt(self._weights)[:, None]
            for block in row_blocks(jacobian, _SYRK_ROWS):
                weighted = jacobian[block] * roots[block]
                blas.dsyrk(1.0, weighted.T, 1.0, condensed.T, lower=1, overwrite_c=1)
            rows = jacobian[kept]
        if self._hessian is not None:
            condensed += self._hessian
        self._inner.load(condensed, rows)
        return self._inner.factor(primal, dual[kept])

    def solve(self, rhs: Array) -> Array:
        n, jacobian, kept = self._jacobian.shape[1], self._jacobian, self._kept
        weights = self._weights if rhs.ndim == 1 else self._weights[:, None]
        b = rhs[n:]
        inner = self._inner.solve(np.concatenate((rhs[:n] + jacobian.T.dot(weights * b), b[kept])))
        dy = weights * (jacobian.dot(inner[:n]) - b)
        dy[kept] = inner[n:]
        return np.concatenate((inner[:n], dy))

    def improve(self) -> bool:
        return self._inner.improve()
