"""Solves the Newton system with inertia correction, and refactorises if refinement fails."""

from __future__ import annotations

from math import hypot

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

_TARGET = 1e-10  # Refinement of a direct solve aims at this relative residual.
# GMRES on an inexact factorisation aims at this relative residual. With a larger one, μ can fall
# far below the dual error of an ill-conditioned program, which then stalls.
_INEXACT_TARGET = 1e-5
# This relative residual suffices for a step that only informs the choice of μ.
_ROUGH_TARGET = 1e-2
# A direct or an inexact solve has failed if its relative residual is above these.
_FAILURE, _INEXACT_FAILURE = 1e-5, 1e-3
_NEGLIGIBLE = 1e-9  # An inexact solve with a smaller absolute residual always succeeds.
# With an extra δ_c below this, a condensed formulation still adapts its own floor under δ_c.
_NEGLIGIBLE_DUAL = 1e-12
# A step in y suggests dependent rows if it exceeds both this size and this multiple of |y|.
_HUGE_DY, _HUGE_DY_RATIO = 1e6, 1e5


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

    def refactor(self, primal: float) -> bool:
        """Factorise the same system with this δ_w and no correction. False if inertia is wrong."""
        self.regularization.primal = primal
        return self._factor() is Inertia.CORRECT

    def solve(self, rhs: Array, rough: bool = False) -> Array:
        """The solution `(dw, dy)`. A `rough` one is refined little or not at all."""
        if self._is_iterative:
            return self._solve_iteratively(rhs)
        if rough:
            if self._solver.is_exact:
                return self._matrix.solve(rhs)
            return self._solve_inexact(rhs, _ROUGH_TARGET)[0]
        assumed_singular = False
        while True:
            if self._solver.is_exact:
                solution, error = self._solve_exact(rhs)
                is_accurate = error <= _FAILURE
            else:
                solution, error = self._solve_inexact(rhs, _INEXACT_TARGET)
                is_accurate = error <= _INEXACT_FAILURE
            self.has_huge_multipliers = self._m > 0 and self._is_huge(solution[self._size :])
            if is_accurate and not (self.has_huge_multipliers and not self._dual):
                return solution
            improved = not is_accurate and self._matrix.improve()
            if assumed_singular and not improved:
                return solution
            assumed_singular = not improved
            shown = Inertia.SINGULAR if assumed_singular else None
            if not self.regularization.correct(self._factor, self._mu, shown):
                return np.full(rhs.size, np.nan)

    def _solve_iteratively(self, rhs: Array) -> Array:
        """Solve by conjugate gradients, and raise δ_w whenever they find negative curvature.

        They inherit the bias of an inexact preconditioner, which refinement then removes.
        """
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
                self.has_huge_multipliers = self._is_huge(solution[self._size :])
                return solution

    def _is_huge(self, dy: Array) -> bool:
        """Whether dy shows dependent rows, to which rounding can give a pivot of the right sign."""
        size = max_norm(dy)
        is_least_squares = self._extra_dual >= 1
        return (
            size > _HUGE_DY
            and size > _HUGE_DY_RATIO * max_norm(self.multipliers)
            and not is_least_squares
        )

    def _solve_exact(self, rhs: Array) -> tuple[Array, float]:
        multiply, solve = self._matrix.multiply, self._matrix.solve
        solution = solve(rhs)
        solution, error = refine(multiply, solve, rhs, _TARGET, solution, rhs - multiply(solution))
        if error > _FAILURE:  # allow for the rounding of a large solution, which is unavoidable
            error /= 1 + min(max_norm(solution) / (max_norm(rhs) or 1.0), 1e6)
        return solution, error

    def _solve_inexact(self, rhs: Array, target: float) -> tuple[Array, float]:
        """GMRES, with the constraints' residual weighted by the multipliers.

        A variable at its bound has an entry in `rhs` as large as its multiplier, even at the
        solution. So that this hides no error, the `target` is relative to `rhs / √(1 + Σ)`. The
        error that is returned decides on a costly change of path, and is relative to all of `rhs`.
        """
        size, weights = self._size, abs(self.multipliers)
        np.maximum(weights, max(one_norm(weights) / max(self._m, 1), 1.0), out=weights)

        def weigh(vector: Array) -> Array:  # Working in place saves a large solve much memory.
            vector[size:] *= weights
            return vector

        def solve(vector: Array) -> Array:
            return self._matrix.solve(np.concatenate((vector[:size], vector[size:] / weights)))

        head, rows = rhs[:size], two_norm(weights * rhs[size:])
        damped = hypot(two_norm(head / np.sqrt(1 + self._sigma)), rows)
        share = damped / (hypot(two_norm(head), rows) or 1.0) or 1.0
        solution = self._matrix.solve(rhs)
        residual = self._matrix.multiply(solution)
        residual = weigh(np.subtract(rhs, residual, out=residual))
        if self._extra_dual < _NEGLIGIBLE_DUAL:
            self._solver.balance(two_norm(residual[:size]), two_norm(residual[size:]))
        solution, error = refine(
            lambda vector: weigh(self._matrix.multiply(vector)),
            solve, weigh(rhs.copy()), share * target, solution, residual,
        )  # fmt: skip
        return solution, 0.0 if error * max_norm(rhs) < _NEGLIGIBLE else error

    def _factor(self) -> Inertia:
        primal, self._dual = self.regularization.primal, self.regularization.dual + self._extra_dual
        return self._matrix.factor(self._sigma + primal if primal else self._sigma, self._dual)
