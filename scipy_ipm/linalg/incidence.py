"""Signed incidence matrices, which have a single entry ±1 in each column."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array, Indices, scatter

_SPARSE_FROM = 3000  # From this many columns, SciPy's product is fast enough to repay its checks.
_DENSE_UP_TO = 1600  # Up to this many entries, a dense product beats two indexing operations.


class Incidence:
    """A matrix of `height` rows, whose columns each hold one of `signs` at one of `positions`.

    Attributes
    ----------
    spread, pick : callable
        The products of the matrix, and of its transpose, with a finite vector.
    """

    def __init__(self, positions: Indices, signs: Array, height: int) -> None:
        self.positions, self.signs, self.height, self.size = positions, signs, height, signs.size
        self.spread: Callable[[Array], Array]
        self.pick: Callable[[Array], Array]
        if height * signs.size <= _DENSE_UP_TO:
            matrix = self.dense()
            self.spread, self.pick = matrix.dot, matrix.T.dot
            return
        self.pick = lambda vector: signs * vector.take(positions)
        if signs.size < _SPARSE_FROM:
            self.spread = lambda values: scatter(positions, signs * values, height)
        else:
            starts = np.arange(signs.size + 1, dtype=np.int32)
            arrays = signs, positions.astype(np.int32), starts
            self.spread = csc_array(arrays, (height, signs.size)).__matmul__

    def dense(self) -> Array:
        """The matrix as an array."""
        matrix = np.zeros((self.height, self.size))
        if self.size:
            matrix[self.positions, np.arange(self.size)] = self.signs
        return matrix

    def total(self, values: Array) -> Array:
        """The sum of the `values` that belong to each row, ignoring the signs."""
        return scatter(self.positions, values, self.height) if self.size else np.zeros(self.height)
