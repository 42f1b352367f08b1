"""Scales the variables, the objective and the rows by powers of two, which is exact."""

from __future__ import annotations

from collections.abc import Iterable
from math import log2
from typing import NamedTuple

import numpy as np

from ..arrays import Array, dot, irregular, max_norm, power_of_two, quotient
from ..linalg.maps import Scaler
from ..linalg.matrix import Matrix, Product, row_maxima
from .base import Linearisation, Point, Problem, Wrapper

_MAX_SLOPE = 100.0  # Gradients are scaled down to this (§3.8), and up to at least 1.
# An objective whose slope is below this fraction of its value or of its curvature is taken to be
# near a stationary point, rather than small in scale.
_LEAST_SLOPE = 1e-3
_CURVATURE_STEP = 1e-3  # The objective's curvature is measured over this many sizes.
_UNDERFLOW = 1e-290  # A smaller slope is not scaled, since its inverse could overflow.


class Scaling(NamedTuple):
    """The scaled problem has `x / sizes`, `objective * f` and `rows * c`."""

    sizes: Array
    objective: float
    rows: Array

    def unscaled(self, hessian: Array) -> Array:
        """A dense Hessian of the scaled problem, in the original units."""
        original: Array = hessian / (self.objective * self.sizes * self.sizes[:, None])
        return original


def choose_scaling(problem: Problem, point: Point, sizes: Array, variation: float = 0.0) -> Scaling:
    """Bring each function's gradient at `point` into [1, 100].

    A function that is merely stationary there is distinguished from a small one by its value or
    its curvature, or by the objective's `variation` over the variables' sizes if that is known.
    """
    slope = max(max_norm(point.gradient * sizes), variation)
    if not variation:
        slope = max(slope, _LEAST_SLOPE * min(abs(point.objective), 1.0))
        if slope < _LEAST_SLOPE:
            curvature = _objective_curvature(problem, point, sizes)
            slope = curvature if slope < _LEAST_SLOPE * curvature < np.inf else slope
    objective = min(max(slope, 1.0), _MAX_SLOPE) / slope if _UNDERFLOW < slope < np.inf else 1.0
    rows = point.constraints
    if rows.size:
        slopes = row_maxima(point.jacobian, sizes)
        extent = np.maximum(np.maximum(slopes, abs(rows)), problem.limit_sizes)
        rows = np.where(
            (extent < 1.0) & (extent > _UNDERFLOW), 1 / extent, np.minimum(_MAX_SLOPE / slopes, 1.0)
        )
        rows = power_of_two(rows)
    return Scaling(sizes, 2.0 ** round(log2(objective)), rows)


def _objective_curvature(problem: Problem, point: Point, sizes: Array) -> float:
    """The objective's curvature in `x / sizes`, from its Hessian or else from one more value."""
    if not (problem.lacks_objective_hessian or problem.has_products):
        hessian = problem.hessian(point.x, np.zeros(point.y.size), 1.0)
        return 0.0 if hessian is None else max_norm(row_maxima(hessian, sizes) * sizes)
    lengths = _CURVATURE_STEP * sizes * irregular(sizes.size)
    step = problem.precision.inward(point.x, lengths)
    remainder = problem.objective(point.x + step) - point.objective - dot(point.gradient, step)
    return quotient(2 * abs(remainder), dot(step / sizes, step / sizes))


class Scaled(Wrapper):
    """The problem under a `Scaling`."""

    def __init__(self, inner: Problem, scaling: Scaling) -> None:
        super().__init__(inner)
        self.scaling, self.is_fit = scaling, inner.is_fit
        sizes, self._weight, self._rows = scaling
        self._sizes = sizes if np.count_nonzero(sizes != 1) else None
        # A plain scaling leaves the variables and the rows alone, but may scale the objective.
        self._is_plain = self._sizes is None and not np.count_nonzero(self._rows != 1)
        self._is_identity = self._is_plain and self._weight == 1
        self._gradient_factors = self._weight * sizes
        if not self._is_plain:
            self.lower, self.upper = inner.lower / sizes, inner.upper / sizes
            self.row_lower, self.row_upper = (
                inner.row_lower * self._rows,
                inner.row_upper * self._rows,
            )
        self._scale_jacobian = Scaler(self._rows, self._sizes)
        self._scale_hessian = Scaler(sizes, sizes)
        if self._is_identity:  # Calls then go straight to the inner problem.
            vars(self).update(
                values=inner.values, slopes=inner.slopes, hessian=inner.hessian, lift=inner.lift
            )
        self._last_jacobian: tuple[Matrix, Matrix] | None = None

    def inner_x(self, x: Array) -> Array:
        return x if self._sizes is None else x * self._sizes

    def objective(self, x: Array) -> float:
        return self._weight * self.inner.objective(self.inner_x(x))

    def constraints(self, x: Array) -> Array:
        constraints = self.inner.constraints(self.inner_x(x))
        return constraints if self._is_plain else self._rows * constraints

    def gradient(self, x: Array) -> Array:
        return self._gradient_factors * self.inner.gradient(self.inner_x(x))

    def jacobian(self, x: Array) -> Matrix:
        return self._scaled_jacobian(self.inner.jacobian(self.inner_x(x)))

    def values(self, x: Array) -> tuple[float, Array]:
        objective, rows = self.inner.values(x if self._sizes is None else x * self._sizes)
        return self._weight * objective, rows if self._is_plain else self._rows * rows

    def sample(self, points: Iterable[Array], values: Array) -> None:
        self.inner.sample(map(self.inner_x, points), values)
        values *= np.append(self._weight, self._rows)

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        gradient, jacobian = self.inner.slopes(x if self._sizes is None else x * self._sizes)
        return self._gradient_factors * gradient, self._scaled_jacobian(jacobian)

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        hessian = self.inner.hessian(
            self.inner_x(x), y if self._is_plain else self._rows * y, self._weight * weight
        )
        return hessian if hessian is None or self._sizes is None else self._scale_hessian(hessian)

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        inner, sizes = super().product(x, self._rows * y, self._weight * weight), self._sizes
        return inner if inner is None or sizes is None else lambda v: sizes * inner(sizes * v)

    def residuals(self, x: Array) -> Array:
        return self.inner.residuals(self.inner_x(x))

    def linearised(self, x: Array) -> Linearisation:
        residuals, jacobian, given, weights = self.inner.linearised(self.inner_x(x))
        factor = self._weight**0.5
        jacobian = Scaler(np.full(given.size, factor), self._sizes)(jacobian)
        return Linearisation(factor * residuals, jacobian, given, factor * weights)

    def project(self, point: Point) -> Point:
        """The inner problem's point in this problem's units."""
        if self._is_identity:
            return point
        gradient, jacobian, factors = point.gradient, point.jacobian, self._gradient_factors
        return Point(
            point.x / self.scaling.sizes,
            self._weight * point.objective,
            self._rows * point.constraints,
            factors * gradient,
            self._scaled_jacobian(jacobian),
            point.y * self._weight / self._rows,
            point.z * factors,
            point.mu * self._weight,
        )

    def lift(self, point: Point) -> Point:
        return self.inner.lift(self.unscale(point))

    def unscale(self, point: Point) -> Point:
        """This problem's point in the inner problem's units."""
        if self._is_identity:
            return point
        gradient, jacobian, factors = point.gradient, point.jacobian, self._gradient_factors
        if not self._is_plain:
            if self._last_jacobian is not None and self._last_jacobian[1] is jacobian:
                jacobian = self._last_jacobian[0]
            else:
                jacobian = Scaler(1 / self._rows, 1 / self.scaling.sizes)(jacobian)
        return Point(
            self.inner_x(point.x),
            point.objective / self._weight,
            point.constraints / self._rows,
            gradient / factors,
            jacobian,
            point.y * self._rows / self._weight,
            point.z / factors,
            point.mu / self._weight,
        )

    def _scaled_jacobian(self, jacobian: Matrix) -> Matrix:
        if self._is_plain:
            return jacobian
        if self._last_jacobian is None or self._last_jacobian[0] is not jacobian:
            self._last_jacobian = jacobian, self._scale_jacobian(jacobian)
        return self._last_jacobian[1]
