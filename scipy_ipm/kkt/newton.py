"""Solves the Newton system reliably: inertia correction, refinement, and their remedies."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, max_norm, one_norm, two_norm
from ..derivatives.quasi_newton import Curvature
from ..linalg.incidence import Incidence
from ..linalg.matrix import Matrix
from .choice import LinearSolver
from .formulation import Inertia, NegativeCurvature
from .refinement import refine
from .regularization import Regularization
from .unreduced import newton_matrix

_TARGET = 1e-10  # relative residuals: of a direct solve,
_INEXACT_TARGET = 1e-4  # of one where each refinement is a step of GMRES (more saves no iteration),
_ROUGH_TARGET = 1e-2  # of a step that only informs the choice of μ,
_USELESS, _INEXACT_USELESS = 1e-5, 1e-3  # and beyond which a solve has failed
_NEGLIGIBLE = 1e-9  # an absolute residual
_NO_SHIFT = 1e-12  # a δ_c that leaves a condensed path its own floor
_WILD, _WILD_GROWTH = 1e6, 1e5  # a step in y above both this size and this factor is suspect


class NewtonSystem:
    """Factorises with inertia correction, and solves with refinement.

    Attributes
    ----------
    multipliers : Array
        The current y, against which solves are judged.
    has_huge_multipliers : bool
        Whether the last solve's dy is too large to mean anything.
    """

    def __init__(self, solver: LinearSolver, n: int, row_variables: Incidence) -> None:
        self._solver, self._n, self._row_variables = solver, n, row_variables
        m = self._m = row_variables.height
        self._size = n + row_variables.size
        self._matrix = newton_matrix(solver, n, row_variables)
        self.multipliers: Array = np.zeros(m)
        self.has_huge_multipliers = False
        self.regularization = Regularization(m > 0, m > self._size)

    def sibling(self) -> NewtonSystem:
        """A system of the same structure that shares the analysis, but not the perturbations."""
        return NewtonSystem(self._solver, self._n, self._row_variables)

    def factor(
        self, curvature: Curvature, jacobian: Matrix, sigma: Array, mu: float, dual: float = 0.0
    ) -> bool:
        """Factorise for the diagonal Σ and an extra δ_c. False if no perturbation helps."""
        self._sigma, self._mu, self._extra_dual = sigma, mu, dual
        self._matrix.load(curvature, jacobian)
        self._is_iterative = curvature.product is not None
        return self.regularization.correct(self._factor, mu)

    def solve(self, rhs: Array, rough: bool = False) -> Array:
        """The solution `(dw, dy)`. A `rough` one is refined little or not at all."""
        if self._is_iterative:
            return self._solve_iteratively(rhs)
        if rough:
            if self._solver.is_exact:
                return self._matrix.solve(rhs)
            return self._solve_inexact(rhs, _ROUGH_TARGET)[0]
        blamed_singularity = False
        while True:
            if self._solver.is_exact:
                solution, error = self._solve_exact(rhs)
                is_accurate = error <= _USELESS
            else:
                solution, error = self._solve_inexact(rhs, _INEXACT_TARGET)
                is_accurate = error <= _INEXACT_USELESS
            self.has_huge_multipliers = self._m > 0 and self._is_wild(solution[self._size :])
            if is_accurate and not (self.has_huge_multipliers and not self._dual):
                return solution
            improved = not is_accurate and self._matrix.improve()
            if blamed_singularity and not improved:
                return solution
            blamed_singularity = not improved
            shown = Inertia.SINGULAR if blamed_singularity else None
            if not self.regularization.correct(self._factor, self._mu, shown):
                return np.full(rhs.size, np.nan)

    def _solve_iteratively(self, rhs: Array) -> Array:
        """Conjugate gradients share their preconditioner's bias, and may find the inertia wrong."""
        while True:
            try:
                if self._m and not self._solver.is_exact:
                    solution = self._solve_inexact(rhs, _ROUGH_TARGET)[0]
                else:
                    solution = self._matrix.solve(rhs)
            except NegativeCurvature:
                if not self.regularization.correct(self._factor, self._mu, Inertia.NONCONVEX):
                    return np.full(rhs.size, np.nan)
            else:
                self.has_huge_multipliers = self._is_wild(solution[self._size :])
                return solution

    def _is_wild(self, dy: Array) -> bool:
        """Rounding can give dependent rows a pivot of the right sign; huge multipliers tell."""
        size = max_norm(dy)
        is_least_squares = self._extra_dual >= 1
        return (
            size > _WILD
            and size > _WILD_GROWTH * max_norm(self.multipliers)
            and not is_least_squares
        )

    def _solve_exact(self, rhs: Array) -> tuple[Array, float]:
        multiply, solve = self._matrix.multiply, self._matrix.solve
        solution = solve(rhs)
        solution, error = refine(multiply, solve, rhs, _TARGET, solution, rhs - multiply(solution))
        if error > _USELESS:  # the rounding of a large solution is no fault of the factorisation
            error /= 1 + min(max_norm(solution) / (max_norm(rhs) or 1.0), 1e6)
        return solution, error

    def _solve_inexact(self, rhs: Array, target: float) -> tuple[Array, float]:
        """GMRES, with the constraints' residual priced by the multipliers."""
        size, weights = self._size, np.ones(rhs.size)
        magnitudes = abs(self.multipliers)
        weights[size:] = np.maximum(magnitudes, max(one_norm(magnitudes) / max(self._m, 1), 1.0))
        solution = self._matrix.solve(rhs)
        residual = weights * (rhs - self._matrix.multiply(solution))
        if self._extra_dual < _NO_SHIFT:
            self._solver.balance(two_norm(residual[:size]), two_norm(residual[size:]))
        solution, error = refine(
            lambda vector: weights * self._matrix.multiply(vector),
            lambda vector: self._matrix.solve(vector / weights),
            weights * rhs, target, solution, residual,
        )  # fmt: skip
        return solution, 0.0 if error * max_norm(rhs) < _NEGLIGIBLE else error

    def _factor(self) -> Inertia:
        primal, self._dual = self.regularization.primal, self.regularization.dual + self._extra_dual
        return self._matrix.factor(self._sigma + primal if primal else self._sigma, self._dual)
