"""LAPACK's Cholesky factorisation for sparse matrices that can be ordered into a narrow band."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array, Indices, smallest
from .dense import DenseCholesky
from .factor import INDEFINITE, Factor
from .matrix import Pattern

_MAX_BAND_FILL = 4  # The band and its border may hold this many times the matrix's entries.
_DENSE_COLUMN = 5  # A column with over this many times the mean count of entries joins the border.


class Diagonal:
    """Factorises a diagonal matrix."""

    def factor(self, values: Array) -> int:
        self._inverse = 1 / values
        return 0 if smallest(values) > 0 else INDEFINITE

    def solve(self, rhs: Array) -> Array:
        return (rhs.T * self._inverse).T


class BandedCholesky:
    """Factorises a matrix of this `size`, whose upper triangle has the given entries."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        width = int((columns - rows).max()) + 1
        self._shape, self._positions = (size, width), rows.astype(np.intp) * (width - 1) + columns

    def factor(self, values: Array) -> int:
        band = np.zeros(self._shape)
        band.ravel()[self._positions] = values
        self._factor, info = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return INDEFINITE if info else 0

    def solve(self, rhs: Array) -> Array:
        solution: Array = lapack.dpbtrs(self._factor, rhs, lower=1)[0]
        return solution


class Reordered:
    """A band of `size` rows and then a dense border, once the rows are put in this `order`.

    `rows` and `columns` are the entries' places in the upper triangle after that.
    """

    def __init__(self, order: Indices, size: int, rows: Indices, columns: Indices) -> None:
        self._order, self._size = order, size
        self._inner, self._outer = np.flatnonzero(columns < size), np.flatnonzero(columns >= size)
        self._band = BandedCholesky(size, rows[self._inner], columns[self._inner])
        self._places, self._corner = (
            (rows[self._outer], columns[self._outer] - size),
            DenseCholesky(),
        )

    def factor(self, values: Array) -> int:
        failed, size = self._band.factor(values[self._inner]), self._size
        if failed or size == self._order.size:
            return failed
        border = np.zeros((self._order.size, self._order.size - size))
        border[self._places] = values[self._outer]
        self._solved_border = self._band.solve(border[:size])
        return self._corner.factor(border[size:] - border[:size].T.dot(self._solved_border))

    def solve(self, rhs: Array) -> Array:
        ordered, size, solution = rhs[self._order], self._size, np.empty(rhs.shape)
        inner = self._band.solve(ordered[:size])
        if size < len(rhs):
            outer = self._corner.solve(ordered[size:] - self._solved_border.T.dot(ordered[:size]))
            solution[self._order[size:]] = outer
            inner -= self._solved_border.dot(outer)
        solution[self._order[:size]] = inner
        return solution


def banded_factor(pattern: Pattern) -> Factor | None:
    """A factorisation for this upper-triangular pattern, if it has a narrow band in some order."""
    n, rows, columns = pattern.shape[0], pattern.rows, pattern.columns
    widest = _MAX_BAND_FILL * columns.size / n
    if pattern.bandwidth <= widest:
        return Diagonal() if pattern.bandwidth == 1 else BandedCholesky(n, rows, columns)
    counts = pattern.counts + np.bincount(columns, minlength=n)
    is_dense = counts > _DENSE_COLUMN * counts.mean()
    border, kept = np.flatnonzero(is_dense), ~(is_dense[rows] | is_dense[columns])
    graph = csr_array((np.ones(np.count_nonzero(kept)), (rows[kept], columns[kept])), (n, n))
    order = reverse_cuthill_mckee(graph)
    order = np.concatenate((order[~is_dense[order]], border))
    places = np.argsort(order)
    ends = places[rows], places[columns]
    rows, columns = np.minimum(*ends), np.maximum(*ends)
    if (columns - rows)[kept].max() + 1 + border.size > widest:
        return None
    return Reordered(order, n - border.size, rows, columns)
