"""LAPACK's Cholesky factorisation for sparse matrices that are diagonal or narrowly banded."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, smallest
from .factor import INDEFINITE, Factor
from .matrix import Pattern

_MAX_BAND_FILL = 4  # the band may hold this many times the matrix's entries


class Diagonal:
    """The trivial case."""

    def factor(self, values: Array) -> int:
        self._inverse = 1 / values
        return 0 if smallest(values) > 0 else INDEFINITE

    def solve(self, rhs: Array) -> Array:
        return (rhs.T * self._inverse).T


class BandedCholesky:
    """Factorises matrices whose upper triangle has the given CSR pattern."""

    def __init__(self, pattern: Pattern, width: int) -> None:
        self._shape = pattern.shape[0], width
        self._positions = pattern.rows.astype(np.intp) * (width - 1) + pattern.columns

    def factor(self, values: Array) -> int:
        band = np.zeros(self._shape)
        band.ravel()[self._positions] = values
        self._factor, info = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return INDEFINITE if info else 0

    def solve(self, rhs: Array) -> Array:
        solution: Array = lapack.dpbtrs(self._factor, rhs, lower=1)[0]
        return solution


def banded_factor(pattern: Pattern) -> Factor | None:
    """A factorisation for this upper-triangular pattern, if its band is narrow."""
    width = pattern.bandwidth
    if width * pattern.shape[0] > _MAX_BAND_FILL * pattern.columns.size:
        return None
    return Diagonal() if width == 1 else BandedCholesky(pattern, width)
