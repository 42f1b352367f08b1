"""QDLDL's sparse LDLᵀ, which goes column by column and does not pivot."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
from scipy.sparse import csc_matrix, eye
from scipy.sparse.linalg import spilu

from ..arrays import Array, Indices, all_finite
from .factor import SINGULAR
from .fill import require_room_for_factor
from .matrix import Pattern

# Each entry of the factor, as counted under COLAMD, needs this much. Reading the pivots copies it.
_BYTES_PER_ENTRY = 30


class Qdldl:
    """Factorises matrices whose upper triangle has the given CSR pattern.

    Without pivoting it is stable only for matrices that are definite, or definite by blocks.
    """

    def __init__(self, pattern: Pattern) -> None:
        by_column = pattern.filled(np.arange(1.0, pattern.columns.size + 1)).tocsc()
        self._matrix, self._sources = csc_matrix(by_column), by_column.data.astype(np.intp) - 1
        self._solver: Any = None
        require_room_for_factor(pattern, _BYTES_PER_ENTRY, self._ordering)

    def factor(self, values: Array) -> int:
        self._matrix.data = values.take(self._sources)
        if self._solver is not None:
            self._solver.update(self._matrix, upper=True)
        else:
            try:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            except RuntimeError:  # A pivot was zero.
                return SINGULAR
        pivots = self._solver.factors()[1]
        if not all_finite(pivots) or np.count_nonzero(pivots) < pivots.size:
            return SINGULAR
        return int(np.count_nonzero(pivots < 0))

    def solve(self, rhs: Array) -> Array:
        solve = self._solver.solve
        solution: Array = solve(rhs) if rhs.ndim == 1 else np.array(list(map(solve, rhs.T))).T
        return solution

    def _ordering(self) -> Indices:
        """The COLAMD order, by factorising a diagonal, since QDLDL has no separate analysis.

        COLAMD fills about twice as much as QDLDL's own order.
        """
        whole = (self._matrix + self._matrix.T + eye(self._matrix.shape[0])).tocoo()
        whole.data = 1.0 * (whole.row == whole.col)
        return np.argsort(spilu(whole.tocsc(), 1.0, 1.0, permc_spec="COLAMD").perm_c)
