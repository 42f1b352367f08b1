"""A low-rank term in the Hessian, applied by Woodbury's identity to any formulation."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..linalg.dense import DenseLDL
from .formulation import Formulation, Inertia


class LowRankUpdate:
    """Solves with `K - basis middle⁻¹ basisᵀ`, given a factorised K of the correct inertia."""

    def __init__(self, inner: Formulation, basis: Array, middle: Array, rows: int) -> None:
        self._inner, self._basis = inner, basis
        n, rank = basis.shape
        padded = np.zeros((n + rows, rank), order="F")
        padded[:n] = basis
        self._solved_basis = inner.solve(padded)
        self._capacitance = DenseLDL()
        # By Haynsworth's formula, K's inertia is kept if `middle` and the capacitance matrix have
        # equal inertias.
        negative = self._capacitance.factor(middle - basis.T.dot(self._solved_basis[:n]))
        kept = negative >= 0 and negative == DenseLDL().factor(middle)
        self.inertia = Inertia.CORRECT if kept else Inertia.NONCONVEX

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector."""
        plain = self._inner.solve(rhs)
        weights = self._capacitance.solve(plain[: len(self._basis)].dot(self._basis))
        solution: Array = plain + self._solved_basis.dot(weights)
        return solution
