"""Matrices that only say which entry of a vector each of some values belongs to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Indices, scatter

_DENSE_UP_TO = 1600  # entries, for which one product is quicker than two indexing operations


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
        else:
            self.spread = lambda values: scatter(positions, signs * values, height)
            self.pick = lambda vector: signs * vector[positions]

    def dense(self) -> Array:
        """The matrix as an array."""
        matrix = np.zeros((self.height, self.size))
        if self.size:
            matrix[self.positions, np.arange(self.size)] = self.signs
        return matrix

    def total(self, values: Array) -> Array:
        """`spread` without the signs."""
        return scatter(self.positions, values, self.height) if self.size else np.zeros(self.height)
