"""The sparse augmented system, by pivoted LDLᵀ."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..linalg.feral import Feral
from ..linalg.matrix import Sparse
from .formulation import Inertia, judge_inertia
from .sparse_base import SparseFormulation


class SparseAugmented(SparseFormulation):
    """The whole system, by feral."""

    name = "feral"

    def _analyse(self, jacobian: Sparse) -> None:
        (m, n), entries = jacobian.shape, jacobian.pattern
        keys = entries.columns.astype(np.int64) * (n + m) + (entries.rows + n)
        pattern, self._jacobian_positions = self._merge(n + m, keys)
        self._factor = Feral(pattern)

    def factor(self, primal: Array, dual: Array) -> Inertia:
        values = self._hessian_values()
        values[self._jacobian_positions] = self._jacobian.data
        values[self._diagonal] += np.concatenate((primal, -dual))
        return judge_inertia(self._factor.factor(values), dual.size)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)

    def improve(self) -> bool:
        return self._factor.improve()
