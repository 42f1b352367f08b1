"""The pivoted sparse LDLᵀ of `feral-solver`."""

from __future__ import annotations

from typing import Any

import feral
import numpy as np

from ..arrays import Array
from .factor import SINGULAR
from .matrix import Pattern


class Feral:
    """Factorises matrices whose upper triangle has the given CSR pattern."""

    def __init__(self, pattern: Pattern) -> None:
        indptr, rows = pattern.indptr.astype(np.int64), pattern.columns.astype(np.int64)
        self._matrix: Any = feral.CscMatrix(pattern.shape[0], indptr, rows, np.zeros(rows.size))
        self._solver: Any = feral.Solver(parallel=False, ordering="amf")

    def factor(self, values: Array) -> int:
        self._matrix.set_values(values)
        try:
            status, inertia = self._solver.factor(self._matrix)
        except feral.FeralError:
            return SINGULAR
        if status != feral.FactorStatus.SUCCESS or inertia.n_zero:
            return SINGULAR
        return int(inertia.n_neg)

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._solver.solve(rhs)
        return solution

    def improve(self) -> bool:
        """Pivot more carefully from the next factorisation on, if that is still possible."""
        return bool(self._solver.increase_quality())
