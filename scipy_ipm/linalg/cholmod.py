"""CHOLMOD's sparse Cholesky factorisation, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

import warnings
from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix

from ..arrays import EPSILON, Array, Indices, smallest
from .factor import INDEFINITE
from .fill import factor_entries, factor_too_large, require_room_for_factor
from .matrix import Pattern
from .threads import WARNING_FILTERS

_BYTES_PER_ENTRY = 16  # Each entry of the factor needs this much, with padding and workspace.


def find_cholmod() -> Any:
    """The module `sksparse.cholmod`, or None where it does not import."""
    try:
        import_module("sksparse")
        return import_module("sksparse.cholmod")
    except ImportError:
        return None


class Cholmod:
    """Factorises matrices whose upper triangle has the given CSR pattern."""

    def __init__(self, pattern: Pattern) -> None:
        self._module = find_cholmod()
        self._is_legacy = hasattr(self._module, "analyze")
        overflow = "CholmodTooLargeError" if self._is_legacy else "CholmodOverflowError"
        self._too_large = self._module.CholmodOutOfMemoryError, getattr(self._module, overflow)
        self._pattern = pattern
        self._matrix: Any = None
        self._factor: Any = None
        self._condition = 1.0

    def factor(self, values: Array) -> int:
        try:
            if self._matrix is None:
                self._analyse(values)
            return self._factorise(values)
        except self._too_large:  # its indices have overflowed, or the estimate was a little low
            needed = _BYTES_PER_ENTRY * factor_entries(self._pattern, self._ordering())
            raise factor_too_large(self._pattern.shape[0], needed) from None

    def _factorise(self, values: Array) -> int:
        self._matrix.data = values
        try:
            if not self._is_legacy:
                self._factor.factorize(self._matrix, ldl=False)
                self._condition = self._factor.rcond
                return 0 if self._condition > 0 else INDEFINITE
            self._factor.cholesky_inplace(self._matrix)
        except self._module.CholmodNotPositiveDefiniteError:
            return INDEFINITE
        # Version 0.4's simplicial mode is an LDLᵀ that accepts negative pivots.
        return 0 if smallest(self._factor.D()) > 0 else INDEFINITE

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._factor(rhs) if self._is_legacy else self._solve_quietly(rhs)
        return solution

    def _solve_quietly(self, rhs: Array) -> Any:
        """Version 0.5 warns of ill-conditioning, which is routine here and left to refinement."""
        if self._condition > 10 * EPSILON * len(rhs):
            return self._factor.solve(rhs)
        with WARNING_FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore", self._module.CholmodWarning)
            return self._factor.solve(rhs)

    def _analyse(self, values: Array) -> None:
        pattern = self._pattern
        self._matrix = csc_matrix((values, pattern.columns, pattern.indptr), pattern.shape)
        require_room_for_factor(pattern, _BYTES_PER_ENTRY, self._ordering)
        if self._is_legacy:
            self._factor = self._module.analyze(self._matrix)
        else:
            self._factor = self._module.CholeskyFactor(self._matrix, lower=True, order="default")

    def _ordering(self) -> Indices:
        """CHOLMOD's elimination order, found with 64-bit indices so that no fill overflows them."""
        matrix = self._matrix.copy()
        matrix.indices, matrix.indptr = (
            matrix.indices.astype(np.int64),
            matrix.indptr.astype(np.int64),
        )
        if self._is_legacy:
            return np.array(self._module.analyze(matrix, "simplicial", use_long=True).P())
        return np.array(self._module.CholeskyFactor(matrix, lower=True, order="default").perm)
