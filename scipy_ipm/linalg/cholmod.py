"""CHOLMOD's sparse Cholesky factorisation, through scikit-sparse 0.4 or 0.5."""

from __future__ import annotations

import threading
import warnings
from importlib import import_module
from typing import Any

from scipy.sparse import csc_matrix

from ..arrays import EPSILON, Array, smallest
from .factor import INDEFINITE
from .matrix import Pattern

_WARNING_FILTERS = threading.Lock()  # catch_warnings is not safe in two threads at once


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
        self._pattern = pattern
        self._matrix: Any = None
        self._factor: Any = None
        self._condition = 1.0

    def factor(self, values: Array) -> int:
        if self._matrix is None:
            self._analyse(values)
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
        with _WARNING_FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore", self._module.CholmodWarning)
            return self._factor.solve(rhs)

    def _analyse(self, values: Array) -> None:
        pattern = self._pattern
        self._matrix = csc_matrix((values, pattern.columns, pattern.indptr), pattern.shape)
        if self._is_legacy:
            self._factor = self._module.analyze(self._matrix)
        else:
            self._factor = self._module.CholeskyFactor(self._matrix, lower=True, order="default")
