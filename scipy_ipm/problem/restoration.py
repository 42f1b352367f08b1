"""The smooth part of the restoration problem (30): stay near a reference point."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..linalg.matrix import Matrix, Product
from .base import Problem, Wrapper


class Proximity(Wrapper):
    """`min ζ/2 ‖D (x - reference)‖²` under the inner constraints, which `Form` makes elastic."""

    def __init__(self, inner: Problem, reference: Array, zeta: float) -> None:
        super().__init__(inner)
        self._reference = reference
        self._weights = self.added_curvature = zeta / np.maximum(abs(reference), 1.0) ** 2
        self.lacks_objective_hessian = False
        self.kept_rows = np.zeros_like(inner.kept_rows)

    def objective(self, x: Array) -> float:
        return 0.5 * float(self.gradient(x).dot(x - self._reference))

    def gradient(self, x: Array) -> Array:
        gradient: Array = self._weights * (x - self._reference)
        return gradient

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        return self.inner.hessian(x, y, 0.0)

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        return self.inner.product(x, y, 0.0)
