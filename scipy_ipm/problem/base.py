"""The problem `min f(x), row_lower <= c(x) <= row_upper, lower <= x <= upper`."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from math import isfinite, nan, prod
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, all_finite, excess, largest, scatter, smallest
from ..derivatives.precision import Precision
from ..linalg.matrix import Matrix, Product, Sparse, from_scipy, is_finite, to_dense

_DENSE_UP_TO = 10_000  # An undefined Jacobian with so few entries is quicker to make dense.
_FULL = 0.1  # From this density a dense product is the quicker.


class Values(NamedTuple):
    """The functions' values at `x`."""

    x: Array
    objective: float
    constraints: Array

    def are_finite(self) -> bool:
        """Whether no value is NaN or infinite."""
        return isfinite(self.objective) and all_finite(self.constraints)

    def without_derivatives(self) -> Point:
        """The point with NaN for its derivatives, and zero multipliers."""
        m, n = self.constraints.size, self.x.size
        jacobian = Sparse.undefined(m, n) if m * n > _DENSE_UP_TO else np.full((m, n), nan)
        return Point(*self, np.full(n, nan), jacobian, np.zeros(m), np.zeros(n))


class Point(NamedTuple):
    """A point with its values, its derivatives, and its multipliers in `∇f + Jᵀy + z = 0`."""

    x: Array
    objective: float
    constraints: Array
    gradient: Array
    jacobian: Matrix
    y: Array
    z: Array
    mu: float = 0.0

    @property
    def values(self) -> Values:
        """The values alone."""
        return Values(self.x, self.objective, self.constraints)

    def is_finite(self) -> bool:
        """Whether the derivatives are finite. They never are where the values are not."""
        if not (isfinite(self.objective) and all_finite(self.gradient)):
            return False
        return not self.y.size or is_finite(self.jacobian)

    def moved_to(self, values: Values) -> Point:
        """Those values, with this point's derivatives and multipliers."""
        return Point(*values, self.gradient, self.jacobian, self.y, self.z, self.mu)

    def with_multipliers_of(self, other: Point) -> Point:
        """This point, with the `other` one's multipliers and μ."""
        return Point(*self[:5], other.y, other.z, other.mu)

    def lagrangian_gradient(self, y: Array) -> Array:
        """`∇f + Jᵀy`."""
        return self.gradient + self.jacobian.T.dot(y) if y.size else self.gradient


class Stencil(NamedTuple):
    """A point's derivatives, with central differences for all that are not supplied.

    Attributes
    ----------
    curvature : Array
        The second differences of the Lagrangian's differenced part, by variable.
    rounding : float
        The rounding error in a value of the Lagrangian's differenced part.
    """

    gradient: Array
    jacobian: Matrix
    curvature: Array
    steps: Array
    rounding: float


class Linearisation(NamedTuple):
    """The residuals r of an objective `|r|² / 2` at a point, and their Jacobian.

    Attributes
    ----------
    given, weights
        The user's residuals, and the derivatives of r by them. They differ under a robust loss.
    """

    residuals: Array
    jacobian: Matrix
    given: Array
    weights: Array | float = 1.0

    def square(self) -> Matrix:
        """`JᵀJ`, which is dense if J nearly is."""
        jacobian = self.jacobian
        if isinstance(jacobian, Sparse) and jacobian.data.size < _FULL * prod(jacobian.shape):
            return from_scipy(jacobian.T @ jacobian.csr)
        dense = to_dense(jacobian)
        square: Array = dense.T.dot(dense)
        return square

    def norms(self) -> Array:
        """The length of each column of J."""
        if isinstance(jacobian := self.jacobian, Sparse):
            return np.sqrt(scatter(jacobian.pattern.columns, jacobian.data**2, jacobian.shape[1]))
        norms: Array = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
        return norms


class Problem:
    """What the algorithms know of a problem. Nobody modifies the arrays that it returns.

    A row is one component of c.

    Attributes
    ----------
    kept_rows : Mask
        Inequalities outside which the objective is not evaluated, and counts as infinite.
    linear_rows : Mask
        The rows that are declared linear.
    lacks_objective_hessian, lacks_row_hessians
        The parts of the Hessian that `hessian` and `product` leave out.
    has_products : bool
        Whether `product` gives any part of the Hessian.
    is_fit : bool
        Whether the objective is known by its `residuals`.
    is_differenced, lacks_gradient : bool
        Whether any first derivative, and whether the objective's, comes from finite differences.
    linear_constants, constant_terms
        What fixed variables add to each linear row, and the sum of those terms' magnitudes.
    precision : Precision
        The variables' sizes and resolution. All reformulations share them, so they are not scaled.
    added_curvature
        A diagonal term of the Hessian that `hessian` does not include.
    """

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    kept_rows: Mask
    linear_rows: Mask
    lacks_gradient: bool
    lacks_objective_hessian: bool
    lacks_row_hessians: Mask
    is_differenced: bool
    precision: Precision
    has_products = is_fit = False
    linear_constants: float | Array = 0.0
    constant_terms: float | Array = 0.0
    added_curvature: float | Array = 0.0

    def objective(self, x: Array) -> float:
        """f(x)."""
        raise NotImplementedError

    def constraints(self, x: Array) -> Array:
        """c(x)."""
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        """∇f(x)."""
        raise NotImplementedError

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian of c."""
        raise NotImplementedError

    def values(self, x: Array) -> tuple[float, Array]:
        """f(x) and c(x), which some problems can give more cheaply together."""
        return self.objective(x), self.constraints(x)

    def sample(self, points: Iterable[Array], values: Array) -> None:
        """Write f and then c at each point into a row of `values`."""
        for point, row in zip(points, values, strict=False):
            row[0], row[1:] = self.values(point)

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        """∇f(x) and the Jacobian of c, which some problems can give more cheaply together."""
        return self.gradient(x), self.jacobian(x)

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        """The known part of the Hessian of `weight f + yᵀc`. None means zero."""
        raise NotImplementedError

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        """The part of the Hessian of `weight f + yᵀc` known only by products. None means zero."""
        return None

    def residuals(self, x: Array) -> Array:
        """The residuals of a fit, as the user gives them."""
        raise NotImplementedError

    def linearised(self, x: Array) -> Linearisation:
        """The residuals of a fit, with their Jacobian."""
        raise NotImplementedError

    def frozen_at(self, x: Array, rest: Problem | None = None) -> Problem:
        """A problem with this fit's Hessian at `x`, which its probes measure more truly.

        The `rest` is for a wrapper to pass on itself, if it knows more of the rows.
        """
        raise NotImplementedError

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        """Central differences of `weight f + yᵀc`, with the last steps there times `stretch`."""
        raise NotImplementedError

    def difference_error(self, x: Array, terms: Array, y: Array) -> Array:
        """The error from noise in differenced `∇f + Jᵀy`, given the size of f's and c's terms."""
        raise NotImplementedError

    @property
    def lacks_curvature(self) -> bool:
        """Whether `hessian` leaves anything out."""
        return self.lacks_objective_hessian or bool(np.count_nonzero(self.lacks_row_hessians))

    @cached_property
    def limit_sizes(self) -> Array:
        """The magnitude of each row's limit that is nearer to zero; 0 for a free row."""
        limits = np.minimum(abs(self.row_lower), abs(self.row_upper))
        limits[np.isinf(limits)] = 0.0
        return limits

    @cached_property
    def is_bounded(self) -> bool:
        """Whether any variable has a bound."""
        return largest(self.lower, -np.inf) > -np.inf or smallest(self.upper, np.inf) < np.inf

    @cached_property
    def inequality_limits(self) -> tuple[Array, Array] | None:
        """The rows' limits, with NaN for equalities; None if all rows are equalities."""
        is_inequality = self.row_lower < self.row_upper
        if not np.count_nonzero(is_inequality):
            return None
        blank = np.where(is_inequality, 0.0, np.nan)
        return self.row_lower + blank, self.row_upper + blank

    def violations(self, constraints: Array) -> Array:
        """How far each row lies outside its limits."""
        return abs(excess(constraints, self.row_lower, self.row_upper))

    def root(self) -> Problem:
        """The original problem, before any reformulation, with the derivatives this one uses."""
        return self

    def lift(self, point: Point) -> Point:
        """The point mapped back through all reformulations to the original problem."""
        return point

    def probe(self, x: Array) -> Values:
        """The values at `x`, or at the nearest point within the bounds."""
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        return Values(x, *self.values(x))

    def evaluate(self, x: Array) -> Point:
        """The point `x` with its derivatives, and zero multipliers."""
        return self.differentiate(Values(x, *self.values(x)))

    def differentiate(self, values: Values, like: Point | None = None) -> Point:
        """The point with its derivatives, and the multipliers of the point that it is `like`."""
        if not values.are_finite():
            return values.without_derivatives()
        (x, objective, rows), (gradient, jacobian) = values, self.slopes(values.x)
        y, z, mu = like[5:] if like else (np.zeros(rows.size), np.zeros(x.size), 0.0)
        return Point(x, objective, rows, gradient, jacobian, y, z, mu)


class Wrapper(Problem):
    """A problem that delegates everything to another, except what a subclass overrides."""

    def __init__(self, inner: Problem) -> None:
        self.inner = inner
        self.lower, self.upper = inner.lower, inner.upper
        self.row_lower, self.row_upper = inner.row_lower, inner.row_upper
        self.precision = inner.precision
        self.kept_rows, self.is_differenced = inner.kept_rows, inner.is_differenced
        self.linear_rows, self.lacks_gradient = inner.linear_rows, inner.lacks_gradient
        self.lacks_objective_hessian = inner.lacks_objective_hessian
        self.lacks_row_hessians, self.has_products = inner.lacks_row_hessians, inner.has_products

    def inner_x(self, x: Array) -> Array:
        """The inner problem's variables at `x`."""
        return x

    def objective(self, x: Array) -> float:
        return self.inner.objective(self.inner_x(x))

    def constraints(self, x: Array) -> Array:
        return self.inner.constraints(self.inner_x(x))

    def gradient(self, x: Array) -> Array:
        return self.inner.gradient(self.inner_x(x))

    def jacobian(self, x: Array) -> Matrix:
        return self.inner.jacobian(self.inner_x(x))

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        return self.inner.hessian(self.inner_x(x), y, weight)

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        return self.inner.product(self.inner_x(x), y, weight)

    def root(self) -> Problem:
        return self.inner.root()

    def lift(self, point: Point) -> Point:
        return self.inner.lift(point)


class View(Wrapper):
    """A wrapper that keeps the variables and values, and may change derivatives or bounds."""

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner)
        self.linear_constants, self.constant_terms = inner.linear_constants, inner.constant_terms
        self.is_fit = inner.is_fit

    def residuals(self, x: Array) -> Array:
        return self.inner.residuals(x)

    def linearised(self, x: Array) -> Linearisation:
        return self.inner.linearised(x)

    def frozen_at(self, x: Array, rest: Problem | None = None) -> Problem:
        return self.inner.frozen_at(x, rest or self)

    def values(self, x: Array) -> tuple[float, Array]:
        return self.inner.values(x)

    def sample(self, points: Iterable[Array], values: Array) -> None:
        self.inner.sample(points, values)

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        return self.inner.slopes(x)

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        return self.inner.stencil(point, weight, stretch)

    def difference_error(self, x: Array, terms: Array, y: Array) -> Array:
        return self.inner.difference_error(x, terms, y)

    def root(self) -> Problem:
        return self
