"""The local model at any size: conjugate directions, added until the evidence suffices.

Conjugate gradients solve `H u = g` for the gradient g and `H u = z` for a random z, over one set of
directions p with `pᵀH p = 1`. They cannot shrink z's part along negative curvature, nor halve its
part along an eigenvalue below 1 / (2T), where `T = Σ |p|²`. So once z's residual is tiny there is
neither, and g's residual r leaves at most `T |r|²` to gain. All is scaled as in `products.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum, auto
from math import inf, isqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, dot, squared, two_norm
from ..status import Reason
from .directions import Direction
from .lagrangian import LONG, Lagrangian
from .local_model import Evidence, LocalModel, in_steps, validated
from .products import LONGEST, Product, Products, is_finite
from .steps import BY_VALUES_UP_TO, COMPLETE_UP_TO
from .subspace import undefined_model

# The test ends when z's residual is this small. A bad direction escapes about once in 300 draws.
_MISS = 2e-3
# The budget of products covers every direction up to the sizes of the complete model, and falls
# beyond them by this power of the size, to this least number.
_TAPER, _LEAST_BUDGET = 3, 20
_SHARE = 0.25  # It is at least this part of the solve's iterations, as those cost as much each.
# Where there is reason to go on, the budget grows to this many products, or to this multiple.
_EXTENDED_BUDGET, _EXTENSION = 100, 3
# While there is doubt it grows by that multiple again. But j directions of n variables take j n
# numbers and j² n operations, and these limit both.
_MAX_ENTRIES, _MAX_OPERATIONS = 10**7, 10**9
# While the directions double, T grows fourfold on a fine grid. Beyond this, a valley is showing.
_DEEPENING = 8.0
_GROWING = 4.0  # If the gain grows by this factor meanwhile, that valley has a slope.
# Once z's residual has fallen by this factor, it has stalled if its rate of convergence falls to
# this fraction. A few bad directions are then holding it up.
_CONVERGING, _STALLED = 5.0, 0.6
# Newton's step is taken at once if it gains this part of the margin, and all but this part of
# what there is to gain. A step needs no proof, so this many last directions stand for the rest.
_WORTHWHILE, _FORCING, _RECENT = 0.1, 1e-2, 3
_HIDDEN = 0.1  # Errors in the products of this fraction of a valley's force may hide another.
_VALLEY = 3 * LONG**2  # Directions of this total length include one that will be stretched.
_LEAST_RIDGE = LONGEST**-2
_SHORTER = 0.03  # Higher derivatives that make one rise are negligible over this part of the way.
_FIRST_STEP = 4.0  # A search begins at this many lengths, where a parabola gains about a margin.


class Effort(Enum):
    """How many products a test may spend."""

    BRIEF = auto()  # the least budget, whatever shows
    USUAL = auto()
    EXTENDED = auto()  # as if something suspicious had shown already
    EXHAUSTIVE = auto()  # all that is affordable, because partial evidence would not count


class _Status(NamedTuple):
    """What the directions so far have shown.

    Attributes
    ----------
    gain : float
        The decrease that Newton's step within them predicts.
    slope, miss : float
        The norms of the residuals of g and of z.
    """

    gain: float
    slope: float
    miss: float
    trace: float

    @property
    def unseen(self) -> float:
        """What the other directions can add to the gain."""
        return max(self.trace, 1.0) * squared(self.slope)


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
        self.rank, self.ridge, self.trace = 0, _LEAST_RIDGE, 0.0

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
        for _ in range(2):
            before, direction = direction, direction - self._weights(direction).dot(self.directions)
            if 2 * dot(direction, direction) > dot(before, before):
                break  # Only cancellation leaves rounding errors for a second pass to remove.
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
    """Builds the model through `suspects`, whose directions the caller searches as they come."""

    def __init__(self, lagrangian: Lagrangian, products: Products, effort: Effort) -> None:
        self._lagrangian, self._products = lagrangian, products
        problem, tolerance = lagrangian.active.context.problem, lagrangian.active.probes.tolerance
        self._margin = tolerance.margin / lagrangian.rise
        self._settled = tolerance.settled / lagrangian.rise
        complete = BY_VALUES_UP_TO if problem.lacks_gradient else COMPLETE_UP_TO
        share = complete / max(products.dimension, complete)
        budget = max(int(complete * share**_TAPER), _LEAST_BUDGET)
        extended, size = max(_EXTENDED_BUDGET, _EXTENSION * budget), max(products.size, 1)
        affordable = min(_MAX_ENTRIES // size, isqrt(_MAX_OPERATIONS // size))
        self._most = min(_EXTENSION * extended, max(affordable, _LEAST_BUDGET))
        # Errors in the products can waste a direction, so there may be twice as many as variables.
        spanning = 0 if effort is Effort.BRIEF else 2 * size
        if effort is Effort.EXHAUSTIVE:  # Each stretch begins the directions anew.
            extended = self._most = min(self._most, _EXTENSION * spanning)
        else:
            self._most = min(self._most, max(spanning, _LEAST_BUDGET))
        self._extended = min(extended, self._most)
        earned = int(_SHARE * lagrangian.active.context.iterations)
        is_usual = effort in (Effort.BRIEF, Effort.USUAL)
        self._budget = min(max(budget, earned), self._extended) if is_usual else self._extended
        self._worthwhile = inf
        self._random = np.random.default_rng(0)
        self._count, self._is_smooth, self._is_finite = 0, True, True
        self._basis, self._evidence = Basis(0, 0), Evidence.DOUBTFUL

    @property
    def has_stopped_for_a_step(self) -> bool:
        """Whether the directions have ended early, because Newton's step seems worth taking."""
        return 0.5 * dot(self._basis.slopes, self._basis.slopes) > self._worthwhile

    @property
    def has_ridge(self) -> bool:
        """Whether some direction was flat or not quadratic, and was searched in vain."""
        return self._basis.ridge > _LEAST_RIDGE

    def suspects(self, seeks_step: bool) -> Iterator[tuple[Reason, Direction]]:
        """Both ways along each direction that is flat, concave or not quadratic."""
        self._worthwhile, self._count = _WORTHWHILE * self._margin if seeks_step else inf, 0
        yield from self._extend()
        while self._needs_stretch() and self._count < self._most and self._is_finite:
            self._products.stretch(self._products.move(self._basis.directions))
            yield from self._extend()

    def model(self) -> LocalModel:
        """The model of `H + ridge` over the directions."""
        basis, lagrangian, rise = self._basis, self._lagrangian, self._lagrangian.rise
        if not self._is_finite:
            return undefined_model(lagrangian.active)
        # Long directions were checked one by one. In a mixture their higher derivatives add up.
        moves, curvatures = self._products.move(basis.directions), np.full(basis.rank, rise)
        is_long = in_steps(lagrangian, moves) > LONG * lagrangian.amplitude
        model = validated(lagrangian, LocalModel(moves, rise * basis.slopes, curvatures, is_long))
        return model._replace(
            is_flat=np.zeros(basis.rank, bool), is_quadratic=model.is_quadratic and self._is_smooth,
            evidence=self._evidence,
        )  # fmt: skip

    def _extend(self) -> Iterator[tuple[Reason, Direction]]:
        """Add directions until there is a step to take, or enough evidence, or no more budget."""
        products, length, self._evidence = self._products, 1.0, Evidence.DOUBTFUL
        basis = self._basis = Basis(products.size, self._most)
        forces = np.array((products.gradient, self._random.normal(size=products.size)))
        course: list[_Status] = []
        while not self._needs_stretch():
            (descent, slope), (probe, miss) = map(products.precondition, basis.residuals(forces))
            forces, gain = np.array((slope, miss)), 0.5 * dot(basis.slopes, basis.slopes)
            course.append(_Status(gain, two_norm(slope), two_norm(miss), basis.trace))
            if (evidence := self._ending(course)) is not None:
                self._evidence = evidence
                return
            direction = basis.conjugate(descent if self._is_sloped(course[-1]) else probe)
            longest = (
                LONGEST if basis.ridge == _LEAST_RIDGE else max(_SHORTER * basis.ridge**-0.5, 1.0)
            )
            product = products.measure(direction, length, longest)
            # A direction shorter than the resolution of x is rounded to zero, and shows nothing.
            square = dot(product.direction, product.direction)
            self._count, self._is_finite = self._count + 1, is_finite(product) and square > 0
            if not self._is_finite:
                return
            curvature = product.curvature / square
            if curvature + 0.5 * basis.ridge > _LEAST_RIDGE and products.is_quadratic(product):
                basis.append(product)
            else:
                move = _FIRST_STEP / self._lagrangian.amplitude * products.move(product.direction)
                yield from ((Reason.SADDLE, Direction(sign * move)) for sign in (1, -1))
                self._absorb(product)
            length = max(abs(curvature), basis.ridge) ** -0.5

    def _ending(self, course: list[_Status]) -> Evidence | None:
        """The evidence, unless more directions are wanted and allowed."""
        now, halfway = course[-1], course[len(course) // 2]
        if now.gain > self._worthwhile:
            recent = now.trace - course[-1 - _RECENT :][0].trace
            left = min(len(course) * max(recent, 1.0) * squared(now.slope), now.unseen)
            is_done = self._count >= self._budget or not left > _FORCING * now.gain
            return Evidence.DOUBTFUL if is_done else None
        is_spanned = self._basis.rank >= self._products.dimension
        if now.miss <= _MISS and (is_spanned or not self._is_sloped(now)):
            return Evidence.SUFFICIENT
        if self._count < self._budget:
            return None
        is_deepening = now.trace > _DEEPENING * halfway.trace
        is_doubtful = now.unseen > self._margin
        is_doubtful |= is_deepening and now.gain > _GROWING * halfway.gain
        if is_doubtful:
            return None if self._count < self._most else Evidence.DOUBTFUL
        goes_on = self._count < self._extended and (is_deepening or _nears_its_end(course))
        return None if goes_on else Evidence.PARTIAL

    def _is_sloped(self, now: _Status) -> bool:
        """Whether the gradient's residual needs the next direction."""
        # Along a flat direction, a slight slope may be that of a long curved valley.
        allowed = self._settled if self.has_ridge else self._margin
        return now.gain > self._worthwhile or now.unseen > allowed

    def _needs_stretch(self) -> bool:
        """Whether a direction is so long that the errors of differences along the axes rival it."""
        length = self._basis.trace**0.5
        return bool(length > _VALLEY and self._products.error * length > _HIDDEN)

    def _absorb(self, product: Product) -> None:
        """Raise the ridge, so that a direction that was searched in vain is not found again."""
        length = two_norm(product.direction)
        ridge = max(2 * abs(product.curvature) / length**2, self._basis.ridge)
        if not self._products.is_quadratic(product):
            if (steps := self._products.in_steps(product.direction)) > LONG:
                shorter = length * max(_SHORTER, 1 / steps)
                again = self._products.measure(product.direction, shorter, shorter)
                product = again if is_finite(again) else product
            else:
                self._is_smooth = False
        self._basis.raise_ridge(ridge, product)


def _nears_its_end(course: list[_Status]) -> bool:
    """Whether z's residual will soon be small enough, or has stalled after falling well."""
    least = np.minimum.accumulate([status.miss for status in course])
    early, late = (
        np.log(least[0] / least[len(least) // 2]),
        np.log(least[len(least) // 2] / least[-1]),
    )
    has_stalled = early + late > np.log(_CONVERGING) and late < _STALLED * early
    return bool(has_stalled or np.log(least[-1] / _MISS) < 2 * late)
