"""A problem without its fixed variables, its offsets and the rows that it can do without."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.sparse import diags_array, eye_array

from ..arrays import Array
from ..derivatives.precision import SharedPrecision
from ..linalg.maps import Selector
from ..linalg.matrix import Matrix, Product, Sparse, absolute, from_scipy, to_scipy
from .base import Linearisation, Point, Problem, Stencil, Values, Wrapper
from .reduction import Reduction

# In a proof of infeasibility, a fixed variable's multiplier counts as zero if it is below this
# fraction of the variable's entry in `|J|ᵀ|y|`.
_CANCELLED = 1e-6


class Reduced(Wrapper):
    """The problem after a `reduction`. The solver treats it as the original, so `lift` ends here.

    Attributes
    ----------
    free, rows : Indices
        The inner problem's variables and rows that are left.
    """

    def __init__(self, inner: Problem, reduction: Reduction) -> None:
        super().__init__(inner)
        lower, upper, rows, *_ = self.reduction = reduction
        self.linear_constants, self.constant_terms = reduction.constants, reduction.constant_terms
        m = self._m = inner.row_lower.size
        self.free, self.rows = np.flatnonzero(lower[m:] < upper[m:]), rows
        self.lower, self.upper = lower[m:][self.free], upper[m:][self.free]
        self.origin = 0.0 if reduction.origin is None else reduction.origin[self.free]
        self.lower, self.upper = self.lower - self.origin, self.upper - self.origin
        self.precision = SharedPrecision(
            inner.precision, self.lower, self.upper, theirs=self.free, shift=self.origin
        )
        self.row_lower, self.row_upper = lower[rows], upper[rows]
        self.kept_rows, self.linear_rows = inner.kept_rows[rows], inner.linear_rows[rows]
        self.lacks_row_hessians = inner.lacks_row_hessians[rows]
        self.block = Selector(rows if rows.size < m else None, self.free)
        self._square = Selector(self.free, self.free)
        self._columns, self.is_fit = Selector(None, self.free), inner.is_fit

    def inner_x(self, x: Array) -> Array:
        lower, upper = self.reduction.lower[self._m :], self.reduction.upper[self._m :]
        if self.reduction.origin is None:
            return self.all_variables(x, lower)
        return np.clip(self.all_variables(x + self.origin, lower), lower, upper)

    def constraints(self, x: Array) -> Array:
        return super().constraints(x)[self.rows]

    def gradient(self, x: Array) -> Array:
        return super().gradient(x)[self.free]

    def jacobian(self, x: Array) -> Matrix:
        return self.block(super().jacobian(x))

    def values(self, x: Array) -> tuple[float, Array]:
        objective, constraints = self.inner.values(self.inner_x(x))
        return objective, constraints[self.rows]

    def sample(self, points: Iterable[Array], values: Array) -> None:
        whole = np.empty((len(values), self._m + 1))
        self.inner.sample(map(self.inner_x, points), whole)
        values[:] = whole[:, np.append(0, self.rows + 1)]

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        gradient, jacobian = self.inner.slopes(self.inner_x(x))
        return gradient[self.free], self.block(jacobian)

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        hessian = super().hessian(x, self.all_rows(y), weight)
        is_whole = self.free.size == self.inner.lower.size
        return hessian if hessian is None or is_whole else self._square(hessian)

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        inner = super().product(x, self.all_rows(y), weight)
        return None if inner is None else lambda v: inner(self.all_variables(v, 0.0))[self.free]

    def residuals(self, x: Array) -> Array:
        return self.inner.residuals(self.inner_x(x))

    def linearised(self, x: Array) -> Linearisation:
        fit = self.inner.linearised(self.inner_x(x))
        is_whole = self.free.size == self.inner.lower.size
        return fit if is_whole else fit._replace(jacobian=self._columns(fit.jacobian))

    def frozen_at(self, x: Array, rest: Problem | None = None) -> Problem:
        return Reduced(self.inner.frozen_at(self.inner_x(x)), self.reduction)

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        stretch = None if stretch is None else self.all_variables(stretch, 1.0)
        whole = self.placed(point)._replace(gradient=self.all_variables(point.gradient, 0.0))
        gradient, jacobian, curvature, steps, rounding = self.inner.stencil(whole, weight, stretch)
        free = self.free
        return Stencil(gradient[free], self.block(jacobian), curvature[free], steps[free], rounding)

    def difference_error(self, x: Array, terms: Array, y: Array) -> Array:
        terms = np.append(terms[0], self.all_rows(terms[1:]))
        return self.inner.difference_error(self.inner_x(x), terms, self.all_rows(y))[self.free]

    def root(self) -> Problem:
        return self

    def lift(self, point: Point) -> Point:
        return point

    def expand(
        self, point: Point, given: Problem | None = None, is_proof: bool = False,
        may_call: bool = True,
    ) -> Point:  # fmt: skip
        """The point in all variables and rows. Differences give no derivatives in fixed variables.

        `given` is the problem with only its supplied derivatives, and avoids differencing again.
        If the point `is_proof` of infeasibility, its multipliers satisfy `Jᵀy + z = 0`.
        """
        whole = self.placed(point)
        if not point.is_finite():
            return whole
        x, y = whole.x, whole.y
        if given is None:
            jacobian = self.inner.jacobian(x)
        else:
            jacobian = self._full_jacobian(point.jacobian, given.jacobian(x))
        is_known = may_call and self.free.size < x.size and not self.inner.is_differenced
        gradient = self.all_variables(
            point.gradient, self.inner.gradient(x) if is_known else np.nan
        )
        z = self.all_variables(point.z, -jacobian.T.dot(y) - (0.0 if is_proof else gradient))
        stacked = np.concatenate((y, z))
        for step in reversed(self.reduction.steps):
            stacked = step.lifted(self._pruned(stacked, jacobian) if is_proof else stacked)
        y, z = np.split(self._pruned(stacked, jacobian) if is_proof else stacked, [self._m])
        return whole._replace(gradient=gradient, jacobian=jacobian, y=y, z=z)

    def own_multipliers(self, y: Array, z: Array) -> tuple[Array, Array]:
        """Convert the inner problem's multipliers to this problem's."""
        stacked = np.concatenate((y, z))
        for step in self.reduction.steps:
            stacked = step.projected(stacked)
        return stacked[self.rows], stacked[self._m :][self.free]

    def all_rows(self, values: Array, elsewhere: Array | float = 0.0) -> Array:
        """A vector over the inner problem's rows, with these values in the rows that are left."""
        if self.rows.size == self._m:
            return values
        full = np.empty(self._m)
        full[:] = elsewhere
        full[self.rows] = values
        return full

    def all_variables(self, values: Array, elsewhere: Array | float) -> Array:
        """A vector over the inner problem's variables, with these values in the free ones."""
        full = np.empty(self.inner.lower.size)
        full[:] = elsewhere
        full[self.free] = values
        return full

    def placed(self, point: Point) -> Point:
        """The point in the inner problem, without derivatives. Added multipliers are zero."""
        x, constraints = self.inner_x(point.x), point.constraints
        if (removed := self.reduction.removed) is not None:
            values = removed.row_sums(removed.values * x[removed.columns])
            constraints = self.all_rows(constraints, values)
        y, z = self.all_rows(point.y), self.all_variables(point.z, 0.0)
        return (
            Values(x, point.objective, constraints)
            .without_derivatives()
            ._replace(y=y, z=z, mu=point.mu)
        )

    def _pruned(self, stacked: Array, jacobian: Matrix) -> Array:
        """A proof's multipliers, without those of fixed variables in which the rows cancel."""
        y, z = np.split(stacked, [self._m])
        least = _CANCELLED * absolute(jacobian).T.dot(abs(y))
        least[self.free] = 0.0
        return np.concatenate((y, np.where(abs(z) > least, z, 0.0)))

    def _full_jacobian(self, own: Matrix, whole: Matrix) -> Matrix:
        """The inner Jacobian: `own` in the rows and columns that are left, `whole` elsewhere."""
        rows = eye_array(self._m, format="csr")[self.rows]
        columns = eye_array(self.inner.lower.size, format="csr")[self.free]
        fixed = diags_array(self.all_variables(np.zeros(self.free.size), 1.0))
        removed = diags_array(self.all_rows(np.zeros(self.rows.size), 1.0))
        others = to_scipy(whole)
        left = to_scipy(own) @ columns + rows @ others @ fixed
        joined = (rows.T @ left + removed @ others).tocsr()
        if not isinstance(own, Sparse):
            dense: Array = joined.toarray()
            return dense
        return from_scipy(joined)
