"""LAPACK's symmetric factorisations. Each reads the upper triangle of a C-ordered matrix."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, smallest
from .factor import INDEFINITE, SINGULAR

# LDLᵀ gets workspace for blocks of this size. Above this order, a Cholesky solve for one vector
# uses two triangular solves.
_BLOCK_SIZE = 48
_sytrs = getattr(lapack, "dsytrs", None)  # SciPy wraps it from 1.15


class DenseCholesky:
    """LLᵀ, which overwrites the matrix."""

    def factor(self, values: Array) -> int:
        self._factor, info = lapack.dpotrf(values.T, 1, 0, 1)
        return INDEFINITE if info else 0

    def solve(self, rhs: Array) -> Array:
        if rhs.ndim == 1 and rhs.size > _BLOCK_SIZE:  # dpotrs is slow for a single vector
            half = lapack.dtrtrs(self._factor, rhs, 1)[0]
            solution: Array = lapack.dtrtrs(self._factor, half, 1, 1)[0]
        else:
            solution = lapack.dpotrs(self._factor, rhs, 1)[0]
        return solution


class DenseLDL:
    """Bunch and Kaufman's pivoted LDLᵀ, which leaves the matrix as it is."""

    def factor(self, values: Array) -> int:
        self._factor, pivots, info = lapack.dsytrf(values.T, 1, _BLOCK_SIZE * len(values))
        self._pivots = pivots
        if info:
            return SINGULAR
        is_negative, pairs = np.signbit(self._factor.diagonal()), 0
        if smallest(pivots) < 0:
            # Each 2 x 2 pivot, marked by two negative entries, has one eigenvalue of each sign.
            paired = pivots < 0
            is_negative, pairs = is_negative | paired, int(np.count_nonzero(paired)) // 2
        if _sytrs is None:
            symmetric = np.triu(values) + np.triu(values, 1).T
            self._factor, self._pivots, info = lapack.dgetrf(symmetric)
        return SINGULAR if info else int(np.count_nonzero(is_negative)) - pairs

    def solve(self, rhs: Array) -> Array:
        if _sytrs is None:
            solution: Array = lapack.dgetrs(self._factor, self._pivots, rhs)[0]
        else:
            solution = _sytrs(self._factor, self._pivots, rhs, 1)[0]
        return solution
