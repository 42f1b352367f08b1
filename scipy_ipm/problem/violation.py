"""The problem of reducing the violation of some rows while the others hold."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, dot
from ..linalg.matrix import Matrix
from .base import Point, Problem, Stencil, Wrapper


class Violation(Wrapper):
    """`min Σ wᵢ (cᵢ - limitᵢ)`, where a weight is positive above a limit and negative below."""

    def __init__(self, inner: Problem, weights: Array) -> None:
        super().__init__(inner)
        above, below = weights > 0, weights < 0
        self._weights = weights
        self._limits = np.where(above, inner.row_upper, np.where(below, inner.row_lower, 0.0))
        self.row_lower = np.where(above, self._limits, np.where(below, -np.inf, inner.row_lower))
        self.row_upper = np.where(below, self._limits, np.where(above, np.inf, inner.row_upper))
        self.lacks_gradient, self.lacks_objective_hessian = inner.is_differenced, False

    def objective(self, x: Array) -> float:
        return dot(self._weights, self.constraints(x) - self._limits)

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.jacobian(x).T.dot(self._weights)
        return gradient

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        return self.inner.hessian(x, y + weight * self._weights, 0.0)

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        inner = point._replace(y=point.y + weight * self._weights)
        stencil = self.inner.stencil(inner, 0.0, stretch)
        return stencil._replace(gradient=stencil.jacobian.T.dot(self._weights))

    def project(self, point: Point) -> Point:
        """Convert a point of the inner problem, subtracting the weights from its multipliers."""
        return point._replace(
            objective=dot(self._weights, point.constraints - self._limits),
            gradient=point.jacobian.T.dot(self._weights),
            y=point.y - self._weights,
        )
