"""The sparse augmented system, by pivoted LDLᵀ, or unpivoted where no library offers that."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..linalg.feral import Feral
from ..linalg.matrix import Pattern, Sparse
from ..linalg.qdldl import Qdldl
from .formulation import Inertia, judge_inertia
from .sparse_base import SparseFormulation

# QDLDL's diagonals are at least this, about √ε, which balances the bias against the growth of
# unpivoted factors.
_FLOOR = 1e-8


class _Augmented(SparseFormulation):
    def _pattern(self, jacobian: Sparse) -> Pattern:
        (m, n), entries = jacobian.shape, jacobian.pattern
        keys = entries.columns.astype(np.int64) * (n + m) + (entries.rows + n)
        pattern, self._jacobian_positions = self._merge(n + m, keys)
        return pattern

    def _values(self, primal: Array, dual: Array) -> Array:
        values = self._hessian_values()
        values[self._jacobian_positions] = self._jacobian.data
        values[self._diagonal] += np.concatenate((primal, -dual))
        return values


class SparseAugmented(_Augmented):
    """The whole system, by feral."""

    name, threaded = "feral", None

    def _analyse(self, jacobian: Sparse) -> None:
        self._factor = Feral(self._pattern(jacobian))

    def factor(self, primal: Array, dual: Array) -> Inertia:
        return judge_inertia(self._factor.factor(self._values(primal, dual)), dual.size)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)

    def improve(self) -> bool:
        return self._factor.improve()

    def close(self) -> None:
        if hasattr(self, "_factor"):  # there is none if the first was refused as too large
            self._factor.close()


class SparseRegularised(_Augmented):
    """The whole system by QDLDL, with floors under both diagonals for refinement to remove."""

    name, is_exact, threaded = "qdldl", False, None

    def _analyse(self, jacobian: Sparse) -> None:
        self._factor = Qdldl(self._pattern(jacobian))

    def factor(self, primal: Array, dual: Array) -> Inertia:
        values = self._values(np.maximum(primal, _FLOOR), np.maximum(dual, _FLOOR))
        return judge_inertia(self._factor.factor(values), dual.size)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)
