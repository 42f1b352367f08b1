"""Joins the users' matrices into one, stored dense or sparse by its content and not its type."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np

from ...arrays import Array, join
from ...linalg.maps import Assembler
from ...linalg.matrix import Matrix, to_scipy

_SPARSE_FROM = 300  # With fewer variables and rows in total, matrices are always dense.
_SPARSE_DENSITY = 0.1  # A matrix with dense terms is stored sparse only below this density.
# A tall or square matrix is stored dense from this density, even if all its terms are sparse. A
# wide one stays sparse, since its few rows are set aside from a sparse factorisation.
_FULL_DENSITY = 0.3


class Joiner:
    """Sums or stacks arrays and CSR arrays. The first call decides how the result is stored."""

    def __init__(self, shape: tuple[int, int], problem_size: int) -> None:
        self._shape = shape
        self._is_sparse: bool | None = None if problem_size >= _SPARSE_FROM else False
        self._assembler: Assembler | None = None

    def add(self, terms: Sequence[Any]) -> Matrix:
        """The sum of the terms. Arrays may be overwritten."""
        if self._is_sparse is not False and self._stores_sparse(terms):
            return self._assemble(terms, [0] * len(terms))
        total = _dense(terms[0])
        for term in terms[1:]:
            total += _dense(term)
        return total

    def stack(self, terms: Sequence[Any]) -> Matrix:
        """The terms, each below the last."""
        if self._is_sparse is not False and self._stores_sparse(terms):
            return self._assemble(terms, accumulate((term.shape[0] for term in terms), initial=0))
        return join(list(map(_dense, terms))) if terms else np.zeros(self._shape)

    def _stores_sparse(self, terms: Sequence[Any]) -> bool:
        if self._is_sparse is None:
            arrays = [term for term in terms if type(term) is np.ndarray]
            filled = sum(map(np.count_nonzero, arrays))
            filled += sum(term.nnz for term in terms if type(term) is not np.ndarray)
            is_wide = self._shape[0] < self._shape[1]
            density = _SPARSE_DENSITY if arrays else _FULL_DENSITY
            self._is_sparse = (is_wide and not arrays) or bool(filled < density * prod(self._shape))
        return self._is_sparse

    def _assemble(self, terms: Sequence[Any], offsets: Iterable[int]) -> Matrix:
        self._assembler = self._assembler or Assembler(self._shape)
        sparse = (to_scipy(term) if type(term) is np.ndarray else term for term in terms)
        return self._assembler(list(zip(sparse, offsets, strict=False)))


def _dense(term: Any) -> Array:
    dense: Array = term if type(term) is np.ndarray else term.toarray()
    return dense
