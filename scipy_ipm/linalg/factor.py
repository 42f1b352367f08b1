"""What every factorisation of a symmetric matrix offers."""

from __future__ import annotations

from typing import Protocol

from ..arrays import Array

# `Factor.factor` returns these codes in place of a count of negative eigenvalues.
SINGULAR = -1
INDEFINITE = -2


class Factor(Protocol):
    """A factorisation that is renewed for each matrix of one structure."""

    def factor(self, values: Array) -> int:
        """Factorise, and return the number of negative eigenvalues, or SINGULAR.

        A Cholesky factorisation cannot count, and returns INDEFINITE where it fails.
        """

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector, or for each column of a matrix."""
