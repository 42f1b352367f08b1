"""Dense and sparse matrices behind the few operations that the solver needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array

from ..arrays import Array, Indices, all_finite

_BLOCK_ENTRIES = 2**15  # A block of rows has about this many entries, to stay in the cache.
_KEPT_UP_TO = 10**6  # Row indices are cached up to this many entries. More take too much memory.
_LONG_ROWS = 16  # Above this mean row length, a pass for each row beats one over all entries.


class Pattern:
    """A sorted CSR structure. Index maps are cached against this object's identity."""

    def __init__(self, shape: tuple[int, int], indptr: Indices, columns: Indices) -> None:
        self.shape, self.indptr, self.columns = shape, indptr, columns
        self._shells: dict[bool, Any] = {}
        self._rows: Indices | None = None
        self.colours: Indices | None = None  # These are kept by `group_columns`.

    @classmethod
    def from_keys(cls, shape: tuple[int, int], keys: Indices) -> Pattern:
        """The pattern whose entries are the sorted, distinct `row * width + column`."""
        rows = keys // max(shape[1], 1)
        indptr = np.zeros(shape[0] + 1, np.int32)
        np.cumsum(np.bincount(rows, minlength=shape[0]), out=indptr[1:])
        return cls(shape, indptr, (keys - rows * shape[1]).astype(np.int32))

    @classmethod
    def merging(cls, shape: tuple[int, int], keys: Indices) -> tuple[Pattern, Indices]:
        """The pattern that holds `keys`, which may repeat, and the position of each in it."""
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        first = np.ones(keys.size, bool)
        np.not_equal(keys[1:], keys[:-1], out=first[1:])
        positions = np.empty(keys.size, np.int32)
        positions[order] = np.cumsum(first, dtype=np.int32) - 1
        return cls.from_keys(shape, keys[first]), positions

    @property
    def counts(self) -> Indices:
        """The number of entries in each row."""
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def rows(self) -> Indices:
        """The row of each entry."""
        if self._rows is not None:
            return self._rows
        rows = np.repeat(np.arange(self.shape[0], dtype=np.int32), self.counts)
        self._rows = rows if rows.size <= _KEPT_UP_TO else None
        return rows

    @cached_property
    def bandwidth(self) -> int:
        """How many diagonals, from the main one up, hold the entries of an upper triangle."""
        return int((self.columns - self.rows).max()) + 1

    def filled(self, data: Array, transposed: bool = False) -> Any:
        """A SciPy array that shares the `data`. It copies a cached one, to skip SciPy's checks."""
        if (shell := self._shells.get(transposed)) is None:
            kind, shape = (csc_array, self.shape[::-1]) if transposed else (csr_array, self.shape)
            shell = self._shells[transposed] = kind((data, self.columns, self.indptr), shape)
            shell.data = None
        return with_data(shell, data)

    def keys(self) -> Indices:
        """`row * width + column` for each entry."""
        starts = np.arange(self.shape[0], dtype=np.int64) * self.shape[1]
        return np.repeat(starts, self.counts) + self.columns


class Sparse:
    """Values on a pattern, with the part of `ndarray`'s interface that the solver uses."""

    def __init__(self, pattern: Pattern, data: Array) -> None:
        self.pattern, self.data, self.shape = pattern, data, pattern.shape

    @classmethod
    def undefined(cls, height: int, width: int) -> Sparse:
        """A matrix with NaN as its one entry, which stands for a derivative that is not known."""
        keys = np.arange(min(height, width, 1))
        return cls(Pattern.from_keys((height, width), keys), np.full(keys.size, np.nan))

    @classmethod
    def zeros(cls, height: int, width: int) -> Sparse:
        """A matrix with no entries."""
        return cls(Pattern.from_keys((height, width), np.zeros(0, np.intp)), np.zeros(0))

    @cached_property
    def csr(self) -> Any:
        """A SciPy view of the same arrays."""
        return self.pattern.filled(self.data)

    @cached_property
    def T(self) -> Any:
        """The transpose, as a SciPy view."""
        return self.pattern.filled(self.data, transposed=True)

    def dot(self, other: Array) -> Array:
        """The product with a dense vector or matrix."""
        product: Array = self.csr @ other
        return product


Matrix: TypeAlias = Array | Sparse
Product: TypeAlias = Callable[[Array], Array]  # a matrix that is known only by its products


def with_data(matrix: Any, data: Array) -> Any:
    """The SciPy sparse array with other values on the same pattern."""
    other = object.__new__(type(matrix))  # `copy` takes as long as a product
    other.__dict__ = matrix.__dict__ | {"data": data}
    return other


def to_dense(matrix: Matrix) -> Array:
    """The matrix as an array, which is the matrix itself if it is one."""
    dense: Array = matrix.csr.toarray() if isinstance(matrix, Sparse) else matrix
    return dense


def from_scipy(matrix: Any) -> Sparse:
    """One of SciPy's sparse arrays, with the 32-bit indices that the factorisations need."""
    matrix = matrix.tocsr().sorted_indices()
    indptr, columns = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return Sparse(Pattern(matrix.shape, indptr, columns), matrix.data)


def to_scipy(matrix: Matrix) -> Any:
    """The matrix as a SciPy CSR array."""
    if isinstance(matrix, Sparse):
        return matrix.csr
    keys = np.flatnonzero(matrix != 0)
    return Sparse(Pattern.from_keys((len(matrix), matrix.shape[1]), keys), matrix.take(keys)).csr


def absolute(matrix: Matrix) -> Matrix:
    """The magnitudes of the entries."""
    return Sparse(matrix.pattern, abs(matrix.data)) if isinstance(matrix, Sparse) else abs(matrix)


def is_finite(matrix: Matrix) -> bool:
    """Whether no entry is NaN or infinite."""
    return all_finite(entries(matrix))


def entries(matrix: Matrix) -> Array:
    """The stored values."""
    return matrix.data if isinstance(matrix, Sparse) else matrix


def row_blocks(matrix: Array, least: int = 1) -> Iterator[slice]:
    """Slices of `least` rows or more, whose temporaries stay in the processor's cache."""
    height = max(_BLOCK_ENTRIES // max(matrix.shape[1], 1), least)
    return (slice(start, start + height) for start in range(0, len(matrix), height))


def row_maxima(matrix: Matrix, column_weights: Array) -> Array:
    """`max_j |A_ij| weight_j` for each row; 0 for an empty one."""
    if not isinstance(matrix, Sparse):
        if matrix.size > _BLOCK_ENTRIES and len(matrix) > 1:
            return np.concatenate(
                [row_maxima(matrix[rows], column_weights) for rows in row_blocks(matrix)]
            )
        maxima: Array = np.maximum.reduce(abs(matrix) * column_weights, axis=1, initial=0.0)
        return maxima
    pattern, maxima = matrix.pattern, np.zeros(matrix.shape[0])
    weighted = abs(matrix.data) * column_weights.take(pattern.columns)
    if weighted.size > _LONG_ROWS * maxima.size:
        filled = pattern.counts > 0
        maxima[filled] = np.maximum.reduceat(weighted, pattern.indptr[:-1][filled])
    else:
        np.maximum.at(maxima, pattern.rows, weighted)
    return maxima


def column_maxima(matrix: Matrix) -> Array:
    """`max_i |A_ij|` for each column."""
    if isinstance(matrix, Sparse):
        maxima: Array = np.zeros(matrix.shape[1])
        np.maximum.at(maxima, matrix.pattern.columns, abs(matrix.data))
    else:
        maxima = np.maximum.reduce(abs(matrix), axis=0, initial=0.0)
    return maxima


def column_range(matrix: Matrix, row_weights: Array) -> tuple[Array, Array]:
    """The least and greatest nonzero `|A_ij| weight_i` of each column; (inf, 0) if none."""
    if not isinstance(matrix, Sparse):
        weighted = abs(matrix) * row_weights[:, None]
        least = np.minimum.reduce(weighted, axis=0, initial=np.inf, where=weighted > 0)
        return least, np.maximum.reduce(weighted, axis=0, initial=0.0)
    weighted = abs(matrix.data) * row_weights.take(matrix.pattern.rows)
    least, greatest = np.full(matrix.shape[1], np.inf), np.zeros(matrix.shape[1])
    np.maximum.at(greatest, matrix.pattern.columns, weighted)
    np.minimum.at(least, matrix.pattern.columns, np.where(weighted > 0, weighted, np.inf))
    return least, greatest
