"""The unreduced Newton matrix in the variables, the row variables and the multipliers:

    [ W + Σ   Aᵀ     ]
    [ A       -δ_c I ],      w = (x, e),  A = [J, E].

A row variable (a slack, or an elastic of restoration) has one entry ±1 in E and no curvature.
"""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..derivatives.quasi_newton import Curvature
from ..linalg.dense import DenseCholesky, DenseLDL
from ..linalg.incidence import Incidence
from ..linalg.matrix import Matrix, to_dense
from .choice import LinearSolver
from .formulation import Formulation, Inertia, judge_inertia
from .iterative import ConjugateGradients
from .low_rank import LowRankUpdate

# Up to this order, the NumPy calls that eliminate row variables cost more than the flops saved.
_ASSEMBLED_UP_TO = 64


class NewtonMatrix(Protocol):
    """The interface of a representation of the Newton matrix."""

    def load(self, curvature: Curvature, jacobian: Matrix) -> None:
        """Take W and J for the factorisations that follow."""

    def factor(self, sigma: Array, dual: float) -> Inertia:
        """Factorise with the diagonal Σ and δ_c."""

    def solve(self, rhs: Array) -> Array:
        """Solve, without refinement."""

    def multiply(self, vector: Array) -> Array:
        """The product with the matrix that was factorised."""

    def improve(self) -> bool:
        """Make the next factorisation more accurate, if there is a way."""


def newton_matrix(solver: LinearSolver, n: int, row_variables: Incidence) -> NewtonMatrix:
    """The representation that is cheaper at this size: `Assembled` or `Eliminated`."""
    is_tiny = n + row_variables.size + row_variables.height <= _ASSEMBLED_UP_TO
    return (Assembled if is_tiny and solver.may_be_dense else Eliminated)(solver, n, row_variables)


class Assembled:
    """The whole matrix as one array, so that a solve or a product is one call."""

    def __init__(self, solver: LinearSolver, n: int, row_variables: Incidence) -> None:
        self._solver, self._m = solver, row_variables.height
        size = n + row_variables.size
        order = size + self._m
        matrix = self._matrix = np.zeros((order, order))
        if row_variables.size:
            matrix[size:, n:size] = row_variables.dense()
            matrix[n:size, size:] = matrix[size:, n:size].T
        diagonal = matrix.ravel()[:: order + 1]
        self._primal, self._dual = diagonal[:size], diagonal[size:]
        self._corner, self._below, self._beside = (
            matrix[:n, :n],
            matrix[size:, :n],
            matrix[:n, size:].T,
        )
        self._factor = DenseLDL() if self._m else DenseCholesky()

    def load(self, curvature: Curvature, jacobian: Matrix) -> None:
        self._hessian = curvature.dense(len(self._corner))
        if self._m:
            self._below[...] = self._beside[...] = to_dense(jacobian)

    def factor(self, sigma: Array, dual: float) -> Inertia:
        start = perf_counter()
        self._primal.fill(0.0)
        self._corner[...] = self._hessian
        self._primal += sigma
        self._dual.fill(-dual)
        negative = self._factor.factor(self._matrix if self._m else self._matrix.copy())
        self._solver.account("dense", start)
        return judge_inertia(negative, self._m)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)

    def multiply(self, vector: Array) -> Array:
        product: Array = self._matrix.dot(vector)
        return product

    def improve(self) -> bool:
        return False


class Eliminated:
    """Eliminates the row variables into the dual diagonal. The `solver` factorises the rest."""

    def __init__(self, solver: LinearSolver, n: int, row_variables: Incidence) -> None:
        self._solver, self._row_variables = solver, row_variables
        self._n, self._m, self._size = n, row_variables.height, n + row_variables.size
        self._solve_augmented: Callable[[Array], Array] = solver.solve
        self._iterative = ConjugateGradients(solver)

    def load(self, curvature: Curvature, jacobian: Matrix) -> None:
        self._curvature, self._jacobian = curvature._replace(shift=0.0), jacobian
        self._shift = curvature.shift
        if curvature.product is None:
            self._solver.load(curvature.matrix, jacobian)
            if curvature.basis is not None:
                self._solver.limit_threads(("numpy",))
        else:
            self._solver.threads.hold("numpy")
            self._solver.account(self._iterative.name, perf_counter())
            is_alone = curvature.matrix is None and curvature.basis is None
            self._iterative.use(curvature.product if is_alone else self._curvature.dot, jacobian)

    def factor(self, sigma: Array, dual: float) -> Inertia:
        n, curvature = self._n, self._curvature
        solver: Formulation = self._iterative if curvature.product else self._solver
        self._diagonal, self._dual = sigma, dual
        if np.count_nonzero(self._shift):
            self._diagonal = sigma.copy()
            self._diagonal[:n] += self._shift
        self._inverse_sigma = 1 / (sigma[n:] + 1e-40)  # the slack of a free row has no Σ
        eliminated = self._row_variables.total(self._inverse_sigma)
        inertia = solver.factor(self._diagonal[:n], eliminated + dual if dual else eliminated)
        self._solve_augmented = solver.solve
        if inertia is Inertia.CORRECT and curvature.basis is not None and not curvature.product:
            assert curvature.middle is not None
            update = LowRankUpdate(solver, curvature.basis, curvature.middle, self._m)
            self._solve_augmented, inertia = update.solve, update.inertia
        return inertia

    def solve(self, rhs: Array) -> Array:
        n, size, row_variables = self._n, self._size, self._row_variables
        if not row_variables.size:
            return self._solve_augmented(rhs)
        own = rhs[n:size]
        b = rhs[size:] - row_variables.spread(own * self._inverse_sigma)
        solution = self._solve_augmented(np.concatenate((rhs[:n], b)))
        dy = solution[n:]
        return np.concatenate(
            (solution[:n], (own - row_variables.pick(dy)) * self._inverse_sigma, dy)
        )

    def multiply(self, vector: Array) -> Array:
        n, size, curvature = self._n, self._size, self._curvature
        dx, top = vector[:n], self._diagonal * vector[:size]
        head = top[:n]
        if curvature.basis is not None or curvature.product is not None:
            head += curvature.dot(dx)
        elif curvature.matrix is not None:
            head += curvature.matrix.dot(dx)
        if not self._m:
            return top
        dy, bottom = vector[size:], self._jacobian.dot(dx)
        head += self._jacobian.T.dot(dy)
        if self._row_variables.size:
            top[n:] += self._row_variables.pick(dy)
            bottom += self._row_variables.spread(vector[n:size])
        if self._dual:
            bottom -= self._dual * dy
        return np.concatenate((top, bottom))

    def improve(self) -> bool:
        return self._solver.improve()
