"""The unreduced Newton system in the variables, the row variables and the multipliers:

    [ W + Σ + δ_w I   Aᵀ     ] [dw]   [a]
    [ A               -δ_c I ] [dy] = [b],      w = (x, e),  A = [J, E].

A row variable (a slack, or an elastic of restoration) has one entry ±1 in E and no curvature, so
it is eliminated into the dual diagonal of the augmented system.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Indices, max_norm, one_norm, scatter
from ..derivatives.quasi_newton import Curvature
from ..linalg.matrix import Matrix
from .choice import LinearSolver
from .formulation import Inertia
from .low_rank import LowRankUpdate
from .refinement import refine
from .regularization import Regularization

_TARGET = 1e-10  # relative residuals: of a direct solve,
_INEXACT_TARGET = 1e-6  # of one where each refinement is a step of GMRES,
_ROUGH_TARGET = 1e-2  # of a step that only informs the choice of μ,
_USELESS, _INEXACT_USELESS = 1e-5, 1e-3  # and beyond which a solve has failed
_NEGLIGIBLE = 1e-9  # an absolute residual
_WILD, _WILD_GROWTH = 1e6, 1e5  # a step in y above both this size and this factor is suspect


class NewtonSystem:
    """Factorises with inertia correction, and solves with refinement.

    Attributes
    ----------
    multipliers : Array
        The current y, against which solves are judged.
    has_wild_multipliers : bool
        Whether the last solve's dy is too large to mean anything.
    """

    def __init__(self, solver: LinearSolver, n: int, m: int, rows: Indices, signs: Array) -> None:
        self.solver = solver
        self._n, self._m, self._size = n, m, n + rows.size
        self._rows, self._signs = rows, signs
        self.multipliers: Array = np.zeros(m)
        self.has_wild_multipliers = False
        self._no_dual: Array = np.zeros(m)
        self.regularization = Regularization(m > 0, m > self._size)
        self._solve_augmented: Callable[[Array], Array] = solver.solve

    def sibling(self) -> NewtonSystem:
        """A system of the same structure that shares the analysis, but not the perturbations."""
        return NewtonSystem(self.solver, self._n, self._m, self._rows, self._signs)

    def factor(
        self, curvature: Curvature, jacobian: Matrix, sigma: Array, mu: float, dual: float = 0.0
    ) -> bool:
        """Factorise for the diagonal Σ and an extra δ_c. False if no perturbation helps."""
        self._curvature, self._jacobian, self._sigma = curvature, jacobian, sigma
        self._mu, self._extra_dual = mu, dual
        self.solver.load(curvature.matrix, jacobian)
        with self.solver.threads:
            return self.regularization.correct(self._factor, mu)

    def solve(self, rhs: Array, rough: bool = False) -> Array:
        """The solution `(dw, dy)`. A `rough` one is refined little or not at all."""
        with self.solver.threads:
            if rough:
                return (
                    self._solve_reduced(rhs)
                    if self.solver.is_exact
                    else self._solve_inexact(rhs, _ROUGH_TARGET)[0]
                )
            blamed_singularity = False
            while True:
                solution, error = (
                    self._solve_exact(rhs)
                    if self.solver.is_exact
                    else self._solve_inexact(rhs, _INEXACT_TARGET)
                )
                is_accurate = error <= (_USELESS if self.solver.is_exact else _INEXACT_USELESS)
                self.has_wild_multipliers = self._is_wild(solution[self._size :])
                if is_accurate and not (self.has_wild_multipliers and not self._dual):
                    return solution
                improved = not is_accurate and self.solver.improve()
                if blamed_singularity and not improved:
                    return solution
                blamed_singularity = not improved
                if not self.regularization.correct(self._factor, self._mu, blamed_singularity):
                    return np.full(rhs.size, np.nan)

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
        solution = self._solve_reduced(rhs)
        solution, error = refine(
            self._multiply,
            self._solve_reduced,
            rhs,
            _TARGET,
            solution,
            rhs - self._multiply(solution),
        )
        if error > _USELESS:  # the rounding of a large solution is no fault of the factorisation
            error /= 1 + min(max_norm(solution) / (max_norm(rhs) or 1.0), 1e6)
        return solution, error

    def _solve_inexact(self, rhs: Array, target: float) -> tuple[Array, float]:
        """GMRES, with the constraints' residual priced by the multipliers."""
        size, weights = self._size, np.ones(rhs.size)
        magnitudes = abs(self.multipliers)
        weights[size:] = np.maximum(magnitudes, max(one_norm(magnitudes) / max(self._m, 1), 1.0))
        solution = self._solve_reduced(rhs)
        residual = weights * (rhs - self._multiply(solution))
        if not self._extra_dual:
            self.solver.balance(
                float(np.linalg.norm(residual[:size])), float(np.linalg.norm(residual[size:]))
            )
        solution, error = refine(
            lambda vector: weights * self._multiply(vector),
            lambda vector: self._solve_reduced(vector / weights),
            weights * rhs, target, solution, residual,
        )  # fmt: skip
        return solution, 0.0 if error * max_norm(rhs) < _NEGLIGIBLE else error

    def _factor(self) -> Inertia:
        n, curvature, perturbation = self._n, self._curvature, self.regularization
        self._diagonal = self._sigma + perturbation.primal
        self._diagonal[:n] += curvature.shift
        self._dual = perturbation.dual + self._extra_dual
        dual = self._no_dual
        if self._rows.size:
            self._compliance = 1 / (self._diagonal[n:] + 1e-40)  # the slack of a free row has no Σ
            dual = scatter(self._rows, self._compliance, self._m)
        inertia = self.solver.factor(self._diagonal[:n], dual + self._dual if self._dual else dual)
        self._solve_augmented = self.solver.solve
        if inertia is Inertia.CORRECT and curvature.basis is not None:
            assert curvature.middle is not None
            update = LowRankUpdate(self.solver, curvature.basis, curvature.middle, self._m)
            self._solve_augmented, inertia = update.solve, update.inertia
        return inertia

    def _solve_reduced(self, rhs: Array) -> Array:
        if not self._rows.size:
            return self._solve_augmented(rhs)
        n, size, rows, signs = self._n, self._size, self._rows, self._signs
        own = rhs[n:size] * self._compliance
        b = rhs[size:] - scatter(rows, signs * own, self._m)
        solution = self._solve_augmented(np.concatenate((rhs[:n], b)))
        dy = solution[n:]
        return np.concatenate((solution[:n], own - signs * self._compliance * dy[rows], dy))

    def _multiply(self, vector: Array) -> Array:
        n, size, rows, curvature = self._n, self._size, self._rows, self._curvature
        dx, top = vector[:n], self._diagonal * vector[:size]
        head = top[:n]
        if curvature.basis is not None:
            head += curvature._replace(shift=0.0).dot(dx)
        elif curvature.matrix is not None:
            head += curvature.matrix.dot(dx)
        if not self._m:
            return top
        dy, bottom = vector[size:], self._jacobian.dot(dx)
        head += self._jacobian.T.dot(dy)
        if rows.size:
            top[n:] += self._signs * dy[rows]
            bottom += scatter(rows, self._signs * vector[n:size], self._m)
        if self._dual:
            bottom -= self._dual * dy
        return np.concatenate((top, bottom))
