"""Conjugate gradients, for a Hessian that is known by its products.

The preconditioner is the same system with an estimate G for that Hessian, which any direct
formulation can factorise (Keller, Gould and Wathen). It holds the linearised rows exactly, and
takes the barrier's huge diagonal entries out of the spectrum. So the iteration sees only the
curvature along the rows, and a direction with none shows that the inertia is wrong.
"""

from __future__ import annotations

from math import inf, isnan

import numpy as np

from ..arrays import Array, quotient, two_norm
from ..linalg.matrix import Matrix, Pattern, Product, Sparse
from .formulation import Formulation, Inertia, NegativeCurvature

# The limits of the forcing term, a solve's relative residual. It decreases as the square root of
# the right-hand side, which makes Newton's method superlinear (Dembo, Eisenstat and Steihaug).
_MAX_FORCING, _MIN_FORCING = 1e-2, 1e-5
_ROUNDING = 1e-14  # Curvature below this fraction of the preconditioner's is round-off.
_STEPS_PER_VARIABLE = 2  # This limits the steps of a solve. One would do in exact arithmetic.
_ASSEMBLED_UP_TO = 2000  # Up to this many variables, a dense Hessian is affordable.
_HALF_WIDTH = 2  # G's band has this half-width, enough for a penalty on second differences.
_MAX_BAND_ERROR = 0.1  # A band with a larger relative error in a product is no better than none.
# This multiple of the band's error is added to its diagonal, to keep it positive definite.
_SHIFT_FACTOR = 3.0


class ConjugateGradients(Formulation):
    """Solves the augmented system, with a `direct` formulation as the preconditioner."""

    name = "cg"

    def __init__(self, direct: Formulation) -> None:
        self._direct, self._largest = direct, 0.0
        self._pattern: Pattern | None = None
        self._may_be_banded, self._is_assembled, self._steps = True, False, 0

    def use(self, product: Product, jacobian: Matrix) -> None:
        """Take the Hessian's product in place of `load`, and choose G = matrix + shift I.

        The matrix is the Hessian's band if that reproduces a random product. Once an iteration has
        taken more products than assembling the Hessian would, it is the whole Hessian.
        """
        self._product, self._jacobian, (self._m, self._n) = product, jacobian, jacobian.shape
        self._negative: tuple[Array, float] | None = None
        signs, probe = np.random.default_rng(0).choice((-1.0, 1.0), (2, self._n))
        image = product(probe)
        self._typical = two_norm(image) / two_norm(probe) or 1.0
        self._is_assembled |= self._steps > self._n <= _ASSEMBLED_UP_TO
        self._steps = 0
        if self._is_assembled:
            matrix = np.array([product(unit) for unit in np.eye(self._n)])
            return self._load(0.5 * (matrix + matrix.T), 0.0)
        band = self._probed_band(signs) if self._may_be_banded else None
        misfit = inf if band is None else two_norm(image - band.dot(probe)) / two_norm(probe)
        self._may_be_banded = misfit < _MAX_BAND_ERROR * self._typical
        if self._may_be_banded:
            return self._load(band, max(_SHIFT_FACTOR * misfit, _ROUNDING * self._typical))
        return self._load(None, self._typical)

    def factor(self, primal: Array, dual: Array) -> Inertia:
        """The inertia, as far as the solves with this Hessian have shown it."""
        if self._negative is not None:
            squares, curvature = self._negative
            if not curvature + squares.dot(primal) > _ROUNDING * self._typical * squares.sum():
                return Inertia.NONCONVEX
        if self._matrix is not None and not self._is_assembled:
            if (inertia := self._factor(primal, dual)) is not Inertia.NONCONVEX:
                return inertia
            self._load(None, self._typical)
        return self._factor(primal, dual)

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector. Raises `NegativeCurvature`, which `factor` then allows for."""
        n, solution = self._n, self._preconditioned(rhs)
        # That solves the second block of rows, and every direction below keeps it solved.
        first, estimate = solution[:n], self._estimate(solution[:n])
        residual = estimate - self._product(first)
        size = abs(float(first.dot(estimate + self._primal * first)))
        self._largest = max(self._largest, size)
        forcing = min(max(quotient(size, self._largest) ** 0.25, _MIN_FORCING), _MAX_FORCING)
        direction, image, last = np.zeros(rhs.size), np.zeros(n), inf
        for _ in range(_STEPS_PER_VARIABLE * n):
            correction = self._preconditioned(residual)
            if not (error := float(residual.dot(correction[:n]))) > forcing**2 * size:
                break
            direction *= error / last
            direction += correction
            image *= error / last  # the preconditioner times the direction
            image += residual
            step, last, self._steps = direction[:n], error, self._steps + 1
            change = self._product(step) - self._estimate(step)
            change += image
            if not (curvature := float(step.dot(change))) > _ROUNDING * float(step.dot(image)):
                if isnan(curvature):
                    return np.full(rhs.size, np.nan)
                self._negative = step * step, curvature - float(step.dot(self._primal * step))
                raise NegativeCurvature
            solution += error / curvature * direction
            residual -= error / curvature * change
        # What is left of the residual lies mostly in the range of Jᵀ, and belongs to dy.
        solution[n:] += correction[n:]
        return solution

    def _probed_band(self, signs: Array) -> Sparse:
        """The Hessian's band, from one product for each diagonal (Lukšan and Vlček).

        The random signs keep the entries outside the band from adding up in it.
        """
        n, offsets = self._n, np.arange(-_HALF_WIDTH, _HALF_WIDTH + 1)
        if self._pattern is None:
            columns = np.arange(n)[:, None] + offsets
            keys = (columns + n * np.arange(n)[:, None])[(columns >= 0) & (columns < n)]
            self._pattern = Pattern.from_keys((n, n), keys)
        colours, i, j = np.arange(n) % offsets.size, self._pattern.rows, self._pattern.columns
        images = np.array([self._product(signs * (colours == c)) for c in range(offsets.size)])
        entries = images[colours[j], i] * signs[j] + images[colours[i], j] * signs[i]
        return Sparse(self._pattern, 0.5 * entries)

    def _load(self, matrix: Matrix | None, shift: float) -> None:
        self._matrix, self._shift, self._is_diagonal = matrix, shift, matrix is None and not self._m
        if not self._is_diagonal:
            self._direct.load(matrix, self._jacobian)

    def _factor(self, primal: Array, dual: Array) -> Inertia:
        self._primal, self._diagonal = primal, primal + self._shift
        return Inertia.CORRECT if self._is_diagonal else self._direct.factor(self._diagonal, dual)

    def _estimate(self, vector: Array) -> Array:
        """The product with G."""
        shifted = self._shift * vector
        return shifted if self._matrix is None else shifted + self._matrix.dot(vector)

    def _preconditioned(self, vector: Array) -> Array:
        """The preconditioner's solution for a right-hand side, or for its first block alone."""
        if self._is_diagonal:
            return vector / self._diagonal
        return self._direct.solve(np.append(vector, np.zeros(self._n + self._m - vector.size)))
