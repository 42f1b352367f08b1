"""SciPy's SuperLU restricted to diagonal pivots, which makes it an LDLᵀ that gives the inertia."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import spilu, splu

from ..arrays import Array, Indices, all_finite
from .factor import SINGULAR
from .fill import require_room_for_factor
from .matrix import Pattern

# Each entry of the factor, as counted under COLAMD, needs this much. Both triangles are stored,
# with their indices.
_BYTES_PER_ENTRY = 30


class SuperLU:
    """Factorises matrices whose upper triangle has the given CSR pattern.

    With diagonal pivots it is stable only for matrices that are definite, or definite by blocks.
    """

    def __init__(self, pattern: Pattern) -> None:
        rows, columns, size = pattern.rows.astype(np.int64), pattern.columns, pattern.shape[0]
        keys = np.concatenate((pattern.keys(), columns.astype(np.int64) * size + rows))
        self._whole, positions = Pattern.merging(pattern.shape, keys)
        self._sources = np.empty(self._whole.columns.size, np.intp)
        self._sources[positions] = np.tile(np.arange(rows.size), 2)
        require_room_for_factor(pattern, _BYTES_PER_ENTRY, self._ordering)

    def factor(self, values: Array) -> int:
        if not all_finite(values):
            return SINGULAR
        whole = self._whole
        matrix = csc_array((values[self._sources], whole.columns, whole.indptr), whole.shape)
        try:
            self._factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return SINGULAR
        if not np.array_equal(self._factor.perm_r, self._factor.perm_c):  # a pivot was zero
            return SINGULAR
        return int(np.count_nonzero(self._factor.U.diagonal() < 0))

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._factor.solve(rhs)
        return solution

    def _ordering(self) -> Indices:
        """The COLAMD order, by factorising a diagonal, since SuperLU has no separate analysis.

        COLAMD fills about twice as much as the order in `factor`, but that one takes minutes where
        the fill is heavy.
        """
        whole = self._whole
        diagonal = 1.0 * (whole.rows == whole.columns)
        matrix = csc_array((diagonal, whole.columns, whole.indptr), whole.shape)
        return np.argsort(spilu(matrix, 1.0, 1.0, permc_spec="COLAMD").perm_c)
