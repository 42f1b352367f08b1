"""The pivoted sparse LDLᵀ of `feral-solver`."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np

from ..arrays import Array, all_finite
from .factor import SINGULAR
from .fill import require_room_for_factor
from .matrix import Pattern

_BYTES_PER_ENTRY = 40  # Each entry of the factor needs this much, with the frontal matrices.
FERAL_SLOWNESS = 4.0  # A flop takes feral about this many times as long as it takes LAPACK.


def find_feral() -> Any:
    """The module `feral`, or None on a platform that has no wheel of it."""
    try:
        return import_module("feral")
    except ImportError:
        return None


def column_counts(pattern: Pattern) -> Array:
    """The number of entries in each column of this upper triangle's factor."""
    return np.array(_analysis(_matrix(pattern)).col_counts, float)


def _matrix(pattern: Pattern) -> Any:
    indptr, rows = pattern.indptr.astype(np.int64), pattern.columns.astype(np.int64)
    return find_feral().CscMatrix(pattern.shape[0], indptr, rows, np.zeros(rows.size))


def _analysis(matrix: Any) -> Any:
    """A symbolic analysis by AMD, which fills like the factorisation's AMF but takes less time."""
    return find_feral().analyze(matrix, ordering="amd")


class Feral:
    """Factorises matrices whose upper triangle has the given CSR pattern."""

    def __init__(self, pattern: Pattern) -> None:
        feral = self._module = find_feral()
        self._matrix: Any = _matrix(pattern)
        # feral ends the whole process if an allocation fails.
        require_room_for_factor(
            pattern, _BYTES_PER_ENTRY, lambda: np.array(_analysis(self._matrix).perm)
        )
        self._solver: Any = feral.Solver(parallel=False, ordering="amf")

    def factor(self, values: Array) -> int:
        if not all_finite(values):  # feral would panic
            return SINGULAR
        self._matrix.set_values(values)
        try:
            status, inertia = self._solver.factor(self._matrix)
        except self._module.FeralError:
            return SINGULAR
        if status != self._module.FactorStatus.SUCCESS or inertia.n_zero:
            return SINGULAR
        return int(inertia.n_neg)

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._solver.solve(rhs)
        return solution

    def improve(self) -> bool:
        """Pivot more carefully from the next factorisation on, if that is still possible."""
        return bool(self._solver.increase_quality())

    def close(self) -> None:
        """Free feral's objects now, since a traceback could delay that to the wrong thread."""
        self._matrix = self._solver = None
