"""The local model at any size: conjugate directions, added until the evidence suffices.

Conjugate gradients solve `H u = g` for the gradient g and `H u = z` for a random z, over one set of
directions p with `pᵀH p = 1`. They cannot shrink z's part along negative curvature, nor halve its
part along an eigenvalue below 1 / (2T), where `T = Σ |p|²`. So once z's residual is tiny there is
neither, and g's residual r leaves at most `T |r|²` to gain. All is scaled as in `products.py`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, dot, two_norm
from ..status import Reason
from .directions import Direction
from .lagrangian import LONG, Lagrangian
from .model import Evidence, LocalModel, validated
from .products import LONGEST, Product, Products, is_finite
from .subspace import undefined_model

# The test ends when z's residual is this small. A bad direction escapes about once in 300 draws.
_MISS = 2e-3
# The budget of products covers every direction up to this size, and tapers beyond it. The key says
# whether a product costs a differenced gradient.
_ALL_UP_TO = {False: 200, True: 60}
_LEAST_BUDGET = 20
# Where there is reason to go on, the budget grows to this many products, or to this multiple.
_EXTENDED_BUDGET, _EXTENSION = 100, 3
_MAX_ENTRIES = 10**7  # An extended set of directions holds at most this many numbers.
# While the directions double, T grows fourfold on a fine grid. Beyond this, a valley is showing.
_DEEPENING = 8.0
_CONVERGING = 5.0  # If z's residual falls by this factor meanwhile, its end is near.
# Newton's step is taken at once if it gains this part of the margin, and all but this part of
# what there is to gain.
_WORTHWHILE, _FORCING = 0.1, 1e-2
_HIDDEN = 0.02  # Errors in the products of this fraction of a valley's force may hide another.
_SHORTER = 0.03  # Higher derivatives that make one rise are negligible over this part of the way.
_FIRST_STEP = 4.0  # A search begins at this many lengths, where a parabola gains about a margin.


class Basis:
    """Directions P, their products `S = P (H + ridge)`, and their slopes.

    With exact products `P Sᵀ` would be the identity. Its part above the diagonal is their error,
    which is solved for.

    Attributes
    ----------
    trace : float
        `T = Σ |p|²`, which approaches the trace of the inverse from below.
    """

    def __init__(self, size: int, most: int) -> None:
        self._directions, self._forces = np.empty((2, most, size))
        self._triangle, self._slopes = np.eye(most, order="F"), np.empty(most)
        self.rank, self.ridge, self.trace = 0, LONGEST**-2, 0.0

    @property
    def directions(self) -> Array:
        """P, as rows."""
        return self._directions[: self.rank]

    @property
    def slopes(self) -> Array:
        """The slope along each direction."""
        return self._slopes[: self.rank]

    def residuals(self, forces: Array) -> Array:
        """What is left of each row b after solving `(H + ridge) u = b` within the directions."""
        weights = self._solve(self.directions.dot(forces.T), False)
        left: Array = forces - weights.T.dot(self._forces[: self.rank])
        return left

    def conjugate(self, direction: Array) -> Array:
        """The direction, made conjugate to all the others."""
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            direction = direction - self._weights(direction).dot(self.directions)
        return direction

    def append(self, product: Product) -> None:
        """Add a conjugate direction, unless it has no positive curvature."""
        direction, force, slope, _ = product
        force = force + self.ridge * direction
        if (curvature := dot(direction, force)) > 0:
            j, factor = self.rank, curvature**-0.5
            self._directions[j], self._forces[j] = factor * direction, factor * force
            self._slopes[j], self._triangle[:j, j] = (
                factor * slope,
                self.directions.dot(self._forces[j]),
            )
            self.rank, self.trace = j + 1, self.trace + dot(direction, direction) / curvature

    def raise_ridge(self, ridge: float, new: Product) -> None:
        """Make the directions conjugate under a larger ridge, and add a `new` one."""
        directions = self.directions.copy()
        forces = self._forces[: self.rank] - self.ridge * directions
        products = [*map(Product, directions, forces, self.slopes.tolist()), new]
        self.rank, self.ridge, self.trace = 0, ridge, 0.0
        for direction, force, slope, _ in products:
            weights = self._weights(direction)
            shift = weights.dot(self.directions)
            force = force - weights.dot(self._forces[: self.rank]) + ridge * shift
            self.append(Product(direction - shift, force, slope - dot(weights, self.slopes)))

    def _weights(self, direction: Array) -> Array:
        return self._solve(self._forces[: self.rank].dot(direction), True)

    def _solve(self, values: Array, is_transposed: bool) -> Array:
        if not self.rank:
            return values
        triangle = self._triangle[: self.rank, : self.rank]
        solution: Array = lapack.dtrtrs(triangle, values, trans=int(is_transposed))[0]
        return solution


class ConjugateTest:
    """Builds the model by `suspects`, whose directions the caller searches as they come."""

    def __init__(self, lagrangian: Lagrangian, products: Products) -> None:
        self._lagrangian, self._products = lagrangian, products
        problem, tolerance = lagrangian.active.context.problem, lagrangian.active.axes.tolerance
        self._margin = tolerance.margin / lagrangian.rise
        self._settled = tolerance.settled / lagrangian.rise
        self._by_values, dimension = problem.lacks_gradient, max(products.dimension, 1)
        budget = max(_ALL_UP_TO[self._by_values] ** 2 // dimension, _LEAST_BUDGET)
        extended = min(max(_EXTENDED_BUDGET, _EXTENSION * budget), _MAX_ENTRIES // dimension)
        # Errors in the products can waste a direction, so there may be twice the dimension.
        self._budget, self._most = (
            min(budget, 2 * dimension),
            min(max(budget, extended), 2 * dimension),
        )
        self._random = np.random.default_rng(0)
        self._count, self._is_smooth, self._is_finite = 0, True, True
        self._evidence = Evidence.DOUBTFUL
        self._basis = Basis(0, 0)

    def suspects(self) -> Iterator[tuple[Reason, Direction]]:
        """Both ways along each direction that is flat, concave or not quadratic."""
        while True:
            self._basis, misfits = Basis(self._products.size, self._most), [0.0]
            yield from self._extend(misfits)
            hidden = np.median(misfits) * self._basis.trace**0.5 * self._by_values
            if self._evidence is not Evidence.SUFFICIENT or hidden <= _HIDDEN:
                return
            if self._count >= self._most or not self._products.stretch(self._moves()):
                return

    def model(self) -> LocalModel:
        """The model of `H + ridge` over the directions."""
        basis, lagrangian, rise = self._basis, self._lagrangian, self._lagrangian.rise
        if not self._is_finite:
            return undefined_model(lagrangian.active)
        # Where the ridge stands in for higher derivatives, the values need not match the model.
        is_ridged = (
            basis.ridge * np.einsum("ij,ij->i", basis.directions, basis.directions) > _SHORTER**2
        )
        curvatures = np.full(basis.rank, rise)
        model = LocalModel(self._moves(), rise * basis.slopes, curvatures, is_ridged)
        model = validated(lagrangian, model)
        return model._replace(
            is_flat=np.zeros(basis.rank, bool), is_quadratic=model.is_quadratic and self._is_smooth,
            evidence=self._evidence,
        )  # fmt: skip

    def _moves(self) -> Array:
        return self._products.move(self._basis.directions)

    def _extend(self, misfits: list[float]) -> Iterator[tuple[Reason, Direction]]:
        """Add directions until there is a step to take, or enough evidence, or no more budget."""
        basis, products, length = self._basis, self._products, 1.0
        forces = np.array((products.gradient, self._random.normal(size=products.size)))
        course: list[tuple[float, float]] = []
        while True:
            (descent, slope), (probe, hidden) = map(products.precondition, basis.residuals(forces))
            forces = np.array((slope, hidden))
            gain = 0.5 * dot(basis.slopes, basis.slopes)
            unseen, miss = max(basis.trace, 1.0) * dot(slope, slope), two_norm(hidden)
            course.append((basis.trace, miss))
            # Along a flat direction, a slight slope may be that of a long curved valley.
            allowed = self._margin - gain if basis.ridge == LONGEST**-2 else self._settled
            if gain > _WORTHWHILE * self._margin:
                if not unseen > _FORCING * gain or self._count >= self._most:
                    self._evidence = Evidence.DOUBTFUL
                    return
            elif (unseen <= allowed and miss <= _MISS) or basis.rank >= products.dimension:
                self._evidence = Evidence.SUFFICIENT
                return
            elif self._count >= self._budget:
                trace, earlier_miss = course[len(course) // 2]
                is_doubtful = gain + unseen > self._margin or basis.trace > _DEEPENING * trace
                self._evidence = Evidence.DOUBTFUL if is_doubtful else Evidence.PARTIAL
                is_promising = is_doubtful or earlier_miss > _CONVERGING * miss
                if self._count >= self._most or not is_promising:
                    return
            is_sloped = gain > _WORTHWHILE * self._margin or unseen > allowed
            longest = LONGEST if basis.ridge == LONGEST**-2 else _SHORTER * basis.ridge**-0.5
            product = products.measure(
                basis.conjugate(descent if is_sloped else probe), length, max(longest, 1.0)
            )
            self._count += 1
            if not is_finite(product):
                self._is_finite = False
                return
            length = two_norm(product.direction)
            curvature = product.curvature / length**2
            if curvature + basis.ridge > 2 * LONGEST**-2 and products.is_quadratic(product):
                basis.append(product)
                misfits.append(product.misfit / 3)
            else:
                move = _FIRST_STEP / self._lagrangian.amplitude * products.move(product.direction)
                yield from ((Reason.SADDLE, Direction(sign * move)) for sign in (1, -1))
                self._absorb(product)
            length = max(abs(curvature), basis.ridge) ** -0.5

    def _absorb(self, product: Product) -> None:
        """Raise the ridge, so that a direction that was searched in vain is not found again."""
        length = two_norm(product.direction)
        ridge = max(2 * abs(product.curvature) / length**2, self._basis.ridge)
        if not self._products.is_quadratic(product):
            if length > LONG:
                shorter = max(_SHORTER * length, 1.0)
                again = self._products.measure(product.direction, shorter, shorter)
                product = again if is_finite(again) else product
            else:
                self._is_smooth = False
        self._basis.raise_ridge(ridge, product)
