"""What the sparse formulations share: analysing the patterns only when they change."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Indices
from ..linalg.maps import Sparsifier
from ..linalg.matrix import Matrix, Pattern, Sparse
from .formulation import Formulation


class SparseFormulation(Formulation):
    """Keeps an upper-triangular pattern that holds H, the diagonal and a formulation's entries."""

    def __init__(self) -> None:
        self._sparse_hessian, self._sparse_jacobian = Sparsifier(), Sparsifier()
        self._hessian_pattern: Pattern | None = None
        self._jacobian_pattern: Pattern | None = None

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._hessian = None if hessian is None else self._sparse_hessian(hessian)
        self._jacobian = self._sparse_jacobian(jacobian)
        pattern = self._hessian_pattern if self._hessian is None else self._hessian.pattern
        if (
            pattern is not self._hessian_pattern
            or self._jacobian.pattern is not self._jacobian_pattern
        ):
            self._hessian_pattern, self._jacobian_pattern = pattern, self._jacobian.pattern
            self._analyse(self._jacobian)

    def _analyse(self, jacobian: Sparse) -> None:
        raise NotImplementedError

    def _merge(self, size: int, keys: Indices) -> tuple[Pattern, Indices]:
        """The matrix's pattern, and the positions in it of `keys` (`row * size + column`)."""
        self._upper = hessian_keys = np.zeros(0, np.int64)
        if (hessian := self._hessian_pattern) is not None:
            rows = hessian.rows
            self._upper = np.flatnonzero(hessian.columns >= rows)
            hessian_keys = rows[self._upper].astype(np.int64) * size + hessian.columns[self._upper]
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        keys = np.concatenate((diagonal, hessian_keys, keys))
        pattern, positions = Pattern.merging((size, size), keys)
        self._diagonal = positions[:size].astype(np.intp)
        self._entry_count = pattern.columns.size
        own = positions[size : size + hessian_keys.size]
        self._hessian_positions = None if own.size == self._entry_count else own.astype(np.intp)
        return pattern, positions[size + hessian_keys.size :].copy()

    def _hessian_values(self) -> Array:
        """H, laid out on the matrix's pattern."""
        if self._hessian is not None and self._hessian_positions is None:
            return self._hessian.data.take(self._upper)
        values = np.zeros(self._entry_count)
        if self._hessian is not None:
            values[self._hessian_positions] = self._hessian.data.take(self._upper)
        return values
