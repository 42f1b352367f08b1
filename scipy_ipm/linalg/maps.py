"""Matrix transformations that analyse a pattern once and then refill its values by index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .matrix import Matrix, Pattern, Sparse, to_scipy

_COMPARE_BYTES_BELOW = 20_000  # Arrays with fewer entries are compared faster as bytes.


class _Slot(NamedTuple):
    """A term's structure as it was last seen, and its entries' positions in the whole."""

    indptr: Indices
    indices: Indices
    offset: int
    positions: Indices | slice

    def fits(self, term: Any, offset: int) -> bool:
        return (
            offset == self.offset
            and _are_equal(self.indices, term.indices)
            and _are_equal(self.indptr, term.indptr)
        )


class Assembler:
    """Sums or stacks sparse terms on a pattern that only grows, so that analyses stay valid."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._pattern: Pattern | None = None
        self._slots: dict[int, _Slot] = {}

    def __call__(self, terms: Sequence[tuple[Any, int]]) -> Sparse:
        """The sum of the CSR `terms`, each moved down by its row offset."""
        filled = {index: (term, offset) for index, (term, offset) in enumerate(terms) if term.nnz}
        if self._pattern is None or not all(self._place(i, *term) for i, term in filled.items()):
            self._grow(filled)
        assert self._pattern is not None
        data = np.zeros(self._pattern.columns.size)
        for index, (term, _) in filled.items():
            positions, values = self._slots[index].positions, term.data[: term.nnz]
            if isinstance(positions, slice):
                data[positions] += values
            else:
                np.add.at(data, positions, values)
        return Sparse(self._pattern, data)

    def _keys(self, term: Any, offset: int) -> Indices:
        rows = np.arange(offset, offset + term.shape[0], dtype=np.int64) * self._shape[1]
        keys: Indices = np.repeat(rows, np.diff(term.indptr)) + term.indices[: term.nnz]
        return keys

    def _remember(self, index: int, term: Any, offset: int, positions: Indices) -> None:
        first, count = int(positions[0]), positions.size
        is_run = _are_equal(positions, np.arange(first, first + count, dtype=positions.dtype))
        places = slice(first, first + count) if is_run else positions.astype(np.intp)
        assert self._pattern is not None
        own = self._pattern.indptr, self._pattern.columns
        is_whole = is_run and count == own[1].size and term.shape == self._shape
        indptr, indices = own if is_whole else (term.indptr.copy(), term.indices.copy())
        self._slots[index] = _Slot(indptr, indices, offset, places)

    def _place(self, index: int, term: Any, offset: int) -> bool:
        """Find the term's positions. False if the pattern lacks some."""
        assert self._pattern is not None
        if index in self._slots and self._slots[index].fits(term, offset):
            return True
        known, keys = self._pattern.keys(), self._keys(term, offset)
        positions = np.searchsorted(known, keys)
        if not (known.size and np.array_equal(known.take(positions, mode="clip"), keys)):
            return False
        self._remember(index, term, offset, positions)
        return True

    def _grow(self, terms: dict[int, tuple[Any, int]]) -> None:
        known = np.zeros(0, np.int64) if self._pattern is None else self._pattern.keys()
        keys = np.concatenate([known, *(self._keys(*term) for term in terms.values())])
        self._pattern, positions = Pattern.merging(self._shape, keys)
        self._slots, end = {}, known.size
        for index, (term, offset) in terms.items():
            self._remember(index, term, offset, positions[end : end + term.nnz])
            end += term.nnz


def _are_equal(left: Indices, right: Indices) -> bool:
    if left.size < _COMPARE_BYTES_BELOW and left.dtype == right.dtype:
        return left.tobytes() == right.tobytes()
    return np.array_equal(left, right)


class Sparsifier:
    """Gives dense matrices a stable pattern, and passes sparse ones through."""

    def __init__(self) -> None:
        self._assembler: Assembler | None = None

    def __call__(self, matrix: Matrix) -> Sparse:
        if isinstance(matrix, Sparse):
            return matrix
        self._assembler = self._assembler or Assembler((len(matrix), matrix.shape[1]))
        return self._assembler([(to_scipy(matrix), 0)])


class Selector:
    """Takes the same sorted rows (None for all) and columns from each matrix."""

    def __init__(self, rows: Indices | None, columns: Indices) -> None:
        self._rows, self._columns = rows, columns
        self._cache: tuple[Pattern, Pattern, Indices] | None = None
        self._last: tuple[Matrix, Matrix] | None = None

    def __call__(self, matrix: Matrix) -> Matrix:
        if self._last is None or self._last[0] is not matrix:  # reuse it for a constant matrix
            self._last = matrix, self._selected(matrix)
        return self._last[1]

    def _selected(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Sparse):
            kept = matrix if self._rows is None else matrix.take(self._rows, 0)
            return kept.take(self._columns, 1)
        if self._cache is None or self._cache[0] is not matrix.pattern:
            self._cache = matrix.pattern, *self._part_of(matrix.pattern)
        return Sparse(self._cache[1], matrix.data.take(self._cache[2]))

    def _part_of(self, pattern: Pattern) -> tuple[Pattern, Indices]:
        """The pattern that is left, and where its entries stand in the whole one."""
        numbers = np.full(pattern.shape[1], -1, np.int32)
        numbers[self._columns] = np.arange(self._columns.size)
        rows = np.arange(pattern.shape[0]) if self._rows is None else self._rows
        columns = numbers.take(pattern.columns)
        is_kept = columns >= 0
        if self._rows is not None:
            is_wanted = np.zeros(pattern.shape[0], bool)
            is_wanted[rows] = True
            is_kept &= np.repeat(is_wanted, pattern.counts)
        kept = np.flatnonzero(is_kept)
        indptr = np.append(np.searchsorted(kept, pattern.indptr[rows]), kept.size).astype(np.int32)
        return Pattern((rows.size, self._columns.size), indptr, columns[kept]), kept


class Scaler:
    """Multiplies the rows and columns of each matrix by the same factors."""

    def __init__(self, rows: Array, columns: Array | None) -> None:
        self._rows, self._columns = rows, columns
        self._pattern: Pattern | None = None
        self._factors = rows

    def __call__(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Sparse):
            scaled = matrix * self._rows[:, None]
            if self._columns is not None:
                scaled *= self._columns
            return scaled
        if self._pattern is not matrix.pattern:
            self._pattern = matrix.pattern
            self._factors = self._rows[matrix.pattern.rows]
            if self._columns is not None:
                self._factors *= self._columns[matrix.pattern.columns]
        return Sparse(matrix.pattern, matrix.data * self._factors)
