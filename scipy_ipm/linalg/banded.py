"""LAPACK's Cholesky factorisation for sparse matrices that can be ordered into a narrow band."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Array, Indices, smallest
from .dense import DenseCholesky
from .factor import INDEFINITE, Factor
from .matrix import Pattern
from .memory import fits_in_memory

_MAX_BAND_FILL = 4  # A narrow band and its border hold up to this many times the matrix's entries.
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


def band_order(pattern: Pattern) -> tuple[Indices, int]:
    """An order of the unknowns that narrows the band, and how many come before the dense border.

    The border would widen the band, and make the Cuthill-McKee ordering take quadratic time.
    """
    n, rows, columns = pattern.shape[0], pattern.rows, pattern.columns
    counts = pattern.counts + np.bincount(columns, minlength=n)
    is_dense = counts > _DENSE_COLUMN * counts.mean()
    border, kept = np.flatnonzero(is_dense), ~(is_dense[rows] | is_dense[columns])
    graph = csr_array((np.ones(np.count_nonzero(kept)), (rows[kept], columns[kept])), (n, n))
    order = reverse_cuthill_mckee(graph)
    return np.concatenate((order[~is_dense[order]], border)), n - border.size


def reordered_entries(pattern: Pattern, order: Indices) -> tuple[Indices, Indices]:
    """The earlier and the later place in the order of each entry's two unknowns."""
    places = np.empty(order.size, np.int64)
    places[order] = np.arange(order.size)
    ends = places[pattern.rows], places[pattern.columns]
    return np.minimum(*ends), np.maximum(*ends)


def banded_factor(pattern: Pattern, other_cost: Callable[[], float] | None = None) -> Factor | None:
    """A factorisation for this upper-triangular pattern, if it has a narrow band in some order.

    A wide band serves too if its flops are below the `other_cost` of a general sparse method.
    """
    n, narrow = pattern.shape[0], _MAX_BAND_FILL * pattern.columns.size / pattern.shape[0]
    if pattern.bandwidth == 1:
        return Diagonal()
    if pattern.bandwidth <= narrow:
        return BandedCholesky(n, pattern.rows, pattern.columns)
    order, size = band_order(pattern)
    rows, columns = reordered_entries(pattern, order)
    width = int((columns - rows)[columns < size].max()) + 1 + n - size
    if width > narrow:
        flops = width**2 * (n - 2 * width / 3)
        if other_cost is None or not fits_in_memory(n, width) or flops > other_cost():
            return None
    return Reordered(order, size, rows, columns)
