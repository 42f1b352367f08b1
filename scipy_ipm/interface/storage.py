"""Joins the users' matrices into one, stored dense or sparse by its content and not its type."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..linalg.maps import Assembler
from ..linalg.matrix import Matrix, to_scipy

_SPARSE_FROM = 300  # variables and rows
_SPARSE_DENSITY = 0.1


class Joiner:
    """Sums or stacks arrays and CSR arrays. The first call decides how the result is stored."""

    def __init__(self, shape: tuple[int, int], problem_size: int) -> None:
        self._shape = shape
        self._is_sparse: bool | None = None if problem_size >= _SPARSE_FROM else False
        self._assembler: Assembler | None = None

    def __call__(self, terms: Sequence[tuple[Any, int]]) -> Matrix:
        """The sum of the terms, each moved down by its row offset. Arrays may be overwritten."""
        rows, columns = self._shape
        if self._is_sparse is None:
            stored = [term.nnz for term, _ in terms if type(term) is not np.ndarray]
            filled = sum(stored) + sum(
                np.count_nonzero(t) for t, _ in terms if type(t) is np.ndarray
            )
            is_mostly_zero = bool(filled < _SPARSE_DENSITY * rows * columns)
            self._is_sparse = len(stored) == len(terms) or is_mostly_zero
        if self._is_sparse:
            self._assembler = self._assembler or Assembler(self._shape)
            return self._assembler(
                [(to_scipy(t) if type(t) is np.ndarray else t, at) for t, at in terms]
            )
        arrays = [term if type(term) is np.ndarray else term.toarray() for term, _ in terms]
        if len(arrays) == 1 or (arrays and sum(map(len, arrays)) > rows):
            total: Matrix = arrays[0]
            for array in arrays[1:]:
                total += array
            return total
        return np.concatenate(arrays) if arrays else np.zeros(self._shape)
