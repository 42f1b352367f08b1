"""The explicit-slack reformulation: `c(x) - s = 0`, with the limits as bounds on s."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array
from ..derivatives.precision import SharedPrecision
from ..linalg.maps import Assembler, Selector
from ..linalg.matrix import Matrix, Pattern, Product, Sparse
from .base import Point, Problem, Wrapper


class ExplicitSlacks(Wrapper):
    """Slacks as ordinary variables, which are scaled, pivoted on and modelled like the others."""

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner)
        n, m = inner.lower.size, inner.row_lower.size
        is_inequality = inner.row_lower < inner.row_upper
        self._n, self._rows = n, np.flatnonzero(is_inequality)
        count = self._rows.size
        self.lower = np.concatenate((inner.lower, inner.row_lower[self._rows]))
        self.upper = np.concatenate((inner.upper, inner.row_upper[self._rows]))
        self.row_lower = self.row_upper = np.where(is_inequality, 0.0, inner.row_lower)
        self.precision = SharedPrecision(inner.precision, self.lower, self.upper, slice(n))
        self.kept_rows = np.zeros(m, bool)
        shape = m, n + count
        self._slack_columns = csr_array(
            (-np.ones(count), (self._rows, n + np.arange(count))), shape
        )
        self._assemble, self._original_columns = Assembler(shape), Selector(None, np.arange(n))
        self._padded: tuple[Pattern, Pattern] | None = None

    def extend(self, x: Array) -> Array:
        """`x` followed by slacks equal to the rows' values, all clipped to the bounds."""
        slacks = np.nan_to_num(self.inner.constraints(x)[self._rows])
        extended: Array = np.clip(np.concatenate((x, slacks)), self.lower, self.upper)
        return extended

    def inner_x(self, x: Array) -> Array:
        return x[: self._n]

    def constraints(self, x: Array) -> Array:
        values: Array = super().constraints(x) + self._slack_columns @ x
        return values

    def gradient(self, x: Array) -> Array:
        return np.pad(super().gradient(x), (0, self._rows.size))

    def jacobian(self, x: Array) -> Matrix:
        jacobian = super().jacobian(x)
        if isinstance(jacobian, Sparse):
            return self._assemble([(jacobian.csr, 0), (self._slack_columns, 0)])
        wide: Array = self._slack_columns.toarray()
        wide[:, : self._n] = jacobian
        return wide

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        hessian, count = super().hessian(x, y, weight), self._rows.size
        if not isinstance(hessian, Sparse):
            return None if hessian is None else np.pad(hessian, (0, count))
        if self._padded is None or self._padded[0] is not hessian.pattern:
            indptr = np.pad(hessian.pattern.indptr, (0, count), "edge")
            self._padded = (
                hessian.pattern,
                Pattern((x.size, x.size), indptr, hessian.pattern.columns),
            )
        return Sparse(self._padded[1], hessian.data)

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        inner, count = super().product(x, y, weight), self._rows.size
        return None if inner is None else lambda v: np.pad(inner(v[: self._n]), (0, count))

    def lift(self, point: Point) -> Point:
        n, y, gradient, jacobian = self._n, point.y.copy(), point.gradient, point.jacobian
        y[self._rows] = point.z[n:]
        original = Point(
            point.x[:n],
            point.objective,
            point.constraints - self._slack_columns @ point.x,
            gradient[:n],
            self._original_columns(jacobian),
            y,
            point.z[:n],
            point.mu,
        )
        return self.inner.lift(original)
