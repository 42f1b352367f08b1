"""Wrappers that change where a problem's second derivatives come from."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..derivatives.differences import difference_hessian
from ..linalg.matrix import Matrix
from .base import Problem, Wrapper


class WithoutHessian(Wrapper):
    """Leaves all curvature to the quasi-Newton model."""

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner)
        self.has_products = False
        self.lacks_objective_hessian = True
        self.lacks_row_hessians = np.ones_like(inner.lacks_row_hessians)

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        return None


class DifferencedHessian(Wrapper):
    """Takes the whole Hessian from differences of the Lagrangian's gradient."""

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner)
        self.has_products = False
        self.lacks_objective_hessian = False
        self.lacks_row_hessians = np.zeros_like(inner.lacks_row_hessians)

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        def gradient(point: Array) -> Array:
            total = weight * self.inner.gradient(point) if weight else np.zeros(x.size)
            return total + self.inner.jacobian(point).T.dot(y) if y.size else total

        return difference_hessian(gradient, x, self.precision, self.is_differenced)
