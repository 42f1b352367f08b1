"""Matrix transformations that analyse a pattern once and then refill its values by index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Indices, scatter
from .matrix import Matrix, Pattern, Sparse, to_scipy


class Assembler:
    """Sums or stacks sparse terms on a pattern that only grows, so that analyses stay valid."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._pattern = Pattern.from_keys(shape, np.zeros(0, np.int64))
        self._maps: dict[int, tuple[Indices, Indices, int, Indices]] = {}

    def __call__(self, terms: Sequence[tuple[Any, int]]) -> Sparse:
        """The sum of the CSR `terms`, each moved down by its row offset."""
        pattern, data = self._pattern, None
        for slot, (term, offset) in enumerate(terms):
            if not term.nnz:
                continue
            positions = self._positions(slot, term, offset)
            if positions is None:
                self._grow(terms)
                return self(terms)
            part = scatter(positions, term.data[: term.nnz], pattern.columns.size)
            data = part if data is None else np.add(data, part, out=data)
        return Sparse(pattern, np.zeros(pattern.columns.size) if data is None else data)

    def _keys(self, term: Any, offset: int) -> Indices:
        rows = np.arange(offset, offset + term.shape[0], dtype=np.int64) * self._shape[1]
        keys: Indices = np.repeat(rows, np.diff(term.indptr)) + term.indices[: term.nnz]
        return keys

    def _remember(self, slot: int, term: Any, offset: int, positions: Indices) -> None:
        self._maps[slot] = (term.indptr.copy(), term.indices.copy(), offset, positions)

    def _positions(self, slot: int, term: Any, offset: int) -> Indices | None:
        if slot in self._maps:
            indptr, indices, known_offset, positions = self._maps[slot]
            same = np.array_equal(indices, term.indices) and np.array_equal(indptr, term.indptr)
            if same and offset == known_offset:
                return positions
        if not self._pattern.columns.size:
            return None
        known, keys = self._pattern.keys(), self._keys(term, offset)
        positions = np.searchsorted(known, keys)
        if not np.array_equal(known.take(positions, mode="clip"), keys):
            return None
        self._remember(slot, term, offset, positions)
        return positions

    def _grow(self, terms: Sequence[tuple[Any, int]]) -> None:
        keys = [self._pattern.keys(), *(self._keys(*term) for term in terms)]
        self._pattern, positions = Pattern.merging(self._shape, np.concatenate(keys))
        parts = np.split(positions.astype(np.intp), np.cumsum([part.size for part in keys[:-1]]))
        self._maps.clear()
        for slot, (term, offset) in enumerate(terms):
            self._remember(slot, term, offset, parts[slot + 1].copy())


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

    def __call__(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Sparse):
            kept = matrix if self._rows is None else matrix.take(self._rows, 0)
            return kept.take(self._columns, 1)
        if self._cache is None or self._cache[0] is not matrix.pattern:
            numbered = Sparse(matrix.pattern, np.arange(1.0, matrix.data.size + 1)).csr
            part = (numbered if self._rows is None else numbered[self._rows])[:, self._columns]
            part.sort_indices()
            pattern = Pattern(
                part.shape, *(a.astype(np.int32) for a in (part.indptr, part.indices))
            )
            self._cache = matrix.pattern, pattern, part.data.astype(np.intp) - 1
        return Sparse(self._cache[1], matrix.data[self._cache[2]])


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
