"""The KKT matrix `[H Aᵀ; A 0]` at a solution, which may be singular in either block."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import diags_array

from ..arrays import EPSILON, Array, Mask, max_norm
from ..derivatives.quasi_newton import Curvature
from ..interface.differentiation.storage import Joiner
from ..kkt.choice import LinearSolver
from ..kkt.newton import NewtonSystem
from ..linalg.incidence import Incidence
from ..linalg.threads import ThreadLimit

_DEPENDENT = 1e-11  # the squared sine between a row and the others, below which it adds nothing
_LEAST_DIAGONAL = 1e-8  # of its row of H: less says nothing of a variable's scale
_PASSES = 30  # of refinement; each shrinks the ridge's effect by ridge / (eigenvalue + ridge)
_ITERATIONS, _SINGULAR, _INVOLVED = 6, 1e-4, 1e-3  # what is left of a unit vector; and of the rest


class SolutionSystem:
    """Factorises once. Equilibrated curvature below `ridge` counts as none.

    Attributes
    ----------
    is_convex : bool
        Whether H has no negative curvature along the rows.
    """

    def __init__(
        self, hessian: Any, rows: Any, scale: float, ridge: float, threads: ThreadLimit
    ) -> None:
        (m, n), greatest = rows.shape, _row_maxima(hessian)
        bends = np.maximum(abs(hessian.diagonal()), _LEAST_DIAGONAL * greatest)
        sizes = np.where(bends > 0, bends, scale) ** -0.5
        lengths = _row_maxima(rows @ diags_array(sizes))
        weights = 1 / np.where(lengths > 0, lengths, 1.0)
        self._hessian = (diags_array(sizes) @ hessian @ diags_array(sizes)).tocsr()
        self._rows = (diags_array(weights) @ rows @ diags_array(sizes)).tocsr()
        self._factors, self._n = np.append(sizes, weights), n
        self._ridges = np.append(np.full(n, ridge), np.full(m, -_DEPENDENT))
        self._solver = LinearSolver("auto", n, m, m, threads)
        self._system = NewtonSystem(
            self._solver, n, Incidence(np.zeros(0, np.intp), np.zeros(0), m)
        )
        square, normals = (
            Joiner(a.shape, n + m).add([a.sorted_indices()]) for a in (self._hessian, self._rows)
        )
        self.is_convex = not n or (
            self._system.factor(Curvature(square), normals, self._ridges[:n], 0.0, _DEPENDENT)
            and not self._system.regularization.primal
        )

    def close(self) -> None:
        """Release the factorisation."""
        self._solver.close()

    def singular(self) -> Mask:
        """The variables that are left undetermined and then the dependent rows."""
        part = self._null_part(np.random.default_rng(0).normal(size=self._ridges.size))
        blocks = np.split(abs(part), [self._n])
        return np.concatenate([v > max(_SINGULAR, _INVOLVED * max_norm(v)) for v in blocks])

    def solve(self, rhs: Array, is_singular: bool) -> Array:
        """The solution; if the matrix `is_singular`, for the part of `rhs` that has one."""
        rhs, solution = self._factors * rhs, np.zeros(rhs.size)
        if is_singular:
            rhs = rhs - np.sign(self._ridges) * self._null_part(np.sign(self._ridges) * rhs)
        for _ in range(_PASSES):
            x, y = solution[: self._n], solution[self._n :]
            residual = rhs - np.append(self._hessian @ x + self._rows.T @ y, self._rows @ x)
            solution = solution + (change := self._regularised(residual))
            if max_norm(change[: self._n]) <= EPSILON**0.5 * max_norm(solution[: self._n]):
                break
        return self._factors * solution

    def _regularised(self, rhs: Array) -> Array:
        return self._system.solve(rhs) if self._n else rhs / self._ridges

    def _null_part(self, vector: Array) -> Array:
        """Inverse iteration, which keeps just what the ridges alone hold."""
        for _ in range(_ITERATIONS):
            vector = self._regularised(self._ridges * vector)
        return vector


def _row_maxima(matrix: Any) -> Array:
    if not (matrix.shape[0] and matrix.shape[1]):
        return np.zeros(matrix.shape[0])
    maxima: Array = abs(matrix).max(axis=1).toarray().ravel()
    return maxima
