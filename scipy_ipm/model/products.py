"""Products with the Lagrangian's Hessian along the held limits, each at the length of one rise.

Vectors here are scaled: the free variables move in their steps, and values change in rises. The
Hessian then has about a unit diagonal. Directions that are known to be far longer than a step, such
as a valley's, are stretched to unit length too.
"""

from __future__ import annotations

from functools import cache, partial
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ..arrays import Array, all_finite, dot, max_norm, quotient, two_norm
from ..derivatives.layout import TABLE_ENTRIES
from ..linalg.matrix import Matrix
from ..problem.probing import inside
from ..state import State
from ..tolerances import HESSIAN_ERROR, NOISE_MARGIN
from .active_set import ActiveSet
from .lagrangian import LONG, Lagrangian
from .steps import LOCAL
from .subspace import preconditioner
from .system import DEPENDENT

LONGEST = 1e8  # Over this many steps, the rounding of a product equals its curvature.
_ATTEMPTS = 6  # One direction is measured at up to this many lengths.
_TOO_LONG, _TOO_SHORT = 5.0, 30.0  # It is measured again if its length is off by these factors.
_MAX_GROWTH = 1e4  # A length grows or shrinks by at most this factor, if it must be guessed.
_MISFIT = 0.2  # Two measures of a parabola's curvature agree to this fraction.
_NEGLIGIBLE = 1e-3  # They may always differ by this many rises.
_LONGER = 2.0  # A direction this many times as long as any that was a parabola is checked anew.
_VALLEYS = 10  # At most this many directions of an earlier model are stretched.
# Each entry of a product from values has the noise of four. So the rise should be this many times
# the noise, as long as the probes grow by at most this factor.
_RISE_OVER_NOISE, _MAX_AMPLITUDE = 1e6, 100.0
_TRUSTED = 10.0  # A Hessian gives the product if the curvature is this many times its error.


class Product(NamedTuple):
    """A direction p, the product H p, and the slope along p.

    Attributes
    ----------
    misfit : float
        By how much a second measure of the curvature pᵀH p differs from this one.
    """

    direction: Array
    force: Array
    slope: float
    misfit: float = 0.0

    @property
    def curvature(self) -> float:
        """pᵀH p."""
        return dot(self.direction, self.force)


def clear_of_noise(active: ActiveSet) -> Lagrangian:
    """The Lagrangian, with a rise at which differenced gradients can be subtracted from another."""
    tolerance = active.probes.tolerance
    wanted = _RISE_OVER_NOISE * tolerance.noise * active.context.problem.lacks_gradient
    return Lagrangian(active, min(max(wanted / tolerance.rise, 1.0) ** 0.5, _MAX_AMPLITUDE))


class Products:
    """Measures products from a differenced `hessian`, from gradients, or from values.

    Attributes
    ----------
    size, dimension : int
        The number of free variables, and of directions along the held limits. Dependent limits
        leave more directions than that.
    gradient : Array
        The Lagrangian's gradient.
    error : float
        The error in each entry of the last product, if that came from values.
    """

    def __init__(self, lagrangian: Lagrangian, hessian: Matrix | None, state: State) -> None:
        active = self._active = lagrangian.active
        self._lagrangian, self._hessian = lagrangian, hessian
        rows, self._free = active.normals.parts(active.is_held)
        self._steps = lagrangian.amplitude * active.probes.steps[self._free]
        self.size = self._steps.size
        self.dimension = max(self.size - int(np.count_nonzero(rows)), 0)
        self._noise = NOISE_MARGIN * active.probes.tolerance.noise / lagrangian.rise
        self._by_values = active.context.problem.lacks_gradient
        # A forward difference over this part of a step balances the noise and the truncation.
        truncation = LOCAL * lagrangian.amplitude
        self._part = min((self._noise / truncation) ** 0.5, 1.0) if self._noise else LOCAL
        self._checked = LONG / _LONGER  # The model's own check covers the short directions.
        self._error, self.error = self._part * truncation, 0.0
        known = state.guessed_hessian() if hessian is None else hessian
        self._system = None if known is None else preconditioner(active, known, hessian is None)
        self._valleys, self._lengths = np.zeros((0, self.size)), np.zeros(0)
        self.gradient = self._force(active.residual)
        self._forget_slopes()
        if state.basis is not None and len(state.basis):
            self.stretch(state.basis)

    def close(self) -> None:
        """Release the factorisation."""
        if self._system is not None:
            self._system.close()

    def move(self, scaled: Array) -> Array:
        """A scaled vector, or rows of them, as moves of all the variables."""
        moves = self._active.normals.moves(self._stretched(scaled, 1), self._active.is_held)
        moves *= self._lagrangian.amplitude
        return moves

    def precondition(self, force: Array) -> tuple[Array, Array]:
        """The move along the held limits that a force suggests, and the force that they leave."""
        along = force.dot(self._valleys.T).dot(self._valleys) if self._lengths.size else 0.0
        if self._system is None:
            tangent = self._tangent(force)
            return tangent, tangent
        move, left = self._system.response(force - along)
        return move - move.dot(self._valleys.T).dot(self._valleys) + along, left + along

    def stretch(self, moves: Array) -> None:
        """Give unit length to the longest directions among these moves and the earlier ones."""
        scaled = np.vstack(
            (moves[:, self._free] / self._steps, self._valleys * self._lengths[:, None])
        )
        _, lengths, directions = np.linalg.svd(scaled, full_matrices=False)
        self._valleys, self._lengths = np.zeros((0, self.size)), np.zeros(0)
        gradient = self._force(self._active.residual)
        slopes: list[float] = []
        for length, direction in zip(lengths[:_VALLEYS], directions, strict=False):
            direction = self._tangent(direction)
            direction = direction - direction.dot(self._valleys.T).dot(self._valleys)
            if length > LONG**2 and two_norm(direction) > DEPENDENT**0.5:
                found = self._by_differences(direction, length, LONGEST)
                if self.is_quadratic(found) and (length := two_norm(found.direction)) > LONG**2:
                    self._valleys = np.vstack((self._valleys, direction / two_norm(direction)))
                    self._lengths, slopes = np.append(self._lengths, length), [*slopes, found.slope]
        # Differences along the axes are far too rough for the slope along a valley.
        self.gradient = self._with_slopes(gradient, np.array(slopes))
        self._forget_slopes()

    def measure(self, direction: Array, length: float, longest: float) -> Product:
        """The product along a direction, given a guess of its `length` and the `longest` one."""
        unit, self.error = direction / two_norm(direction), 0.0
        if self._hessian is not None:
            force = self._force(self._hessian.dot(move := self.move(unit)))
            error = (
                HESSIAN_ERROR * dot(self._active.probes.curvature, move**2) / self._lagrangian.rise
            )
            if (curvature := dot(unit, force)) > _TRUSTED * error:
                length = curvature**-0.5
                return Product(length * unit, length * force, length * dot(self.gradient, unit))
        if self._by_values:
            self.error = self._error
            return self._from_values(self._by_differences(unit, length, longest))
        longest = min(longest, self._room(unit))
        for _ in range(_ATTEMPTS):
            scaled, move = self._on_grid(min(length, longest) * unit)
            force = self._product(move)
            if (length := _corrected(two_norm(scaled), dot(scaled, force), longest)) == inf:
                break
        slope = dot(self.gradient, scaled)
        # Higher derivatives grow with the length, so only a clearly longer direction is checked.
        if dot(scaled, force) > 0 and self.in_steps(scaled) <= _LONGER * self._checked:
            return Product(scaled, force, slope)
        rise = self._lagrangian.rise
        check = self._lagrangian.curvatures(move[None], np.array([slope * rise])).item() / rise
        product = Product(scaled, force, slope, abs(check - dot(scaled, force)))
        if self.is_quadratic(product):
            self._checked = max(self._checked, self.in_steps(scaled))
        return product

    def is_quadratic(self, product: Product) -> bool:
        """Whether the Lagrangian is a parabola along the product's direction."""
        return product.misfit <= _MISFIT * abs(product.curvature) + _NEGLIGIBLE + self._noise

    def in_steps(self, scaled: Array) -> float:
        """The length of a vector, if no valley were stretched."""
        return two_norm(self._stretched(scaled, 1))

    def _by_differences(self, direction: Array, length: float, longest: float) -> Product:
        """The part of the product that lies along the direction, from values along that alone."""
        unit = direction / two_norm(direction)
        longest = min(longest, self._room(unit))
        for _ in range(_ATTEMPTS):
            scaled, move = self._on_grid(min(length, longest) * unit)
            slope, curvature = np.ravel(self._lagrangian.differences(move[None]))
            slope, curvature = slope / self._lagrangian.rise, curvature / self._lagrangian.rise
            if (length := _corrected(two_norm(scaled), curvature, longest)) == inf:
                break
        half = self._lagrangian.differences(self._lagrangian.on_grid(0.5 * move[None]))
        half_slope, half_curvature = np.ravel(half) / self._lagrangian.rise
        slope = (8 * half_slope - slope) / 3  # Richardson's extrapolation removes the cubic term.
        force = scaled * quotient(curvature, dot(scaled, scaled))
        return Product(scaled, force, slope, abs(4 * half_curvature - curvature))

    def _from_values(self, along: Product) -> Product:
        """The whole product. The values `along` the direction know its own curvature best."""
        scaled, move = along.direction, self.move(along.direction)
        force = self._product(move)
        across = force - scaled * quotient(dot(scaled, force), dot(scaled, scaled))
        return along._replace(force=along.force + across)

    def _forget_slopes(self) -> None:
        """Let the slopes at the point and at its inner neighbour be measured anew when needed."""
        first, inner = (
            cache(partial(self._slopes_at, self._active.point.x)),
            self._lagrangian.inner_point(),
        )

        def change_at(x: Array) -> Array:
            if self._by_values:
                return self._slopes_at(x) - first()
            return self._force(self._lagrangian.gradient_change(x))

        shared = inner, cache(partial(change_at, inner))
        self._product = partial(self._lagrangian.change_in, change_at, inner=shared)

    def _slopes_at(self, x: Array) -> Array:
        """Forward differences, of whose truncation error most cancels in a product."""
        lagrangian, active, m = self._lagrangian, self._active, self._active.point.y.size
        above, below = active.above[m:], active.below[m:]
        steps = self._part * lagrangian.amplitude * active.probes.steps
        steps = np.maximum(steps, active.context.problem.precision.shortest(active.point.x))
        steps = np.minimum(steps, 0.25 * np.maximum(above, below))
        steps = lagrangian.on_grid(np.where(above >= below, steps, -steps)) * self._free
        if not np.array_equal(x + steps, inside(active.context.problem, x + steps)):
            return np.full(self.size, np.nan)
        centre, free = x - active.point.x, np.flatnonzero(self._free)
        changes = [lagrangian.at(centre[None])]
        for part in np.array_split(free, 1 + free.size * x.size // TABLE_ENTRIES):
            changes.append(lagrangian.at(centre + steps * (part[:, None] == np.arange(x.size))))
        slopes: Array = (np.concatenate(changes[1:]) - changes[0]) / steps[free]
        slopes *= self._steps / lagrangian.rise
        if not self._lengths.size:
            return slopes
        moves = lagrangian.on_grid(self._part * self.move(self._valleys))
        along = (lagrangian.at(centre + moves) - changes[0]) / self._part
        return self._with_slopes(slopes, along / lagrangian.rise)

    def _with_slopes(self, force: Array, slopes: Array) -> Array:
        """The force, with these slopes along the valleys."""
        replaced: Array = force + (slopes - self._valleys.dot(force)).dot(self._valleys)
        return replaced

    def _force(self, gradient: Array) -> Array:
        return self._stretched(gradient[self._free] * self._steps / self._lagrangian.rise, 1)

    def _stretched(self, scaled: Array, power: int) -> Array:
        if not self._lengths.size:
            return scaled
        parts = scaled.dot(self._valleys.T) * (self._lengths**power - 1)
        stretched: Array = scaled + parts.dot(self._valleys)
        return stretched

    def _on_grid(self, scaled: Array) -> tuple[Array, Array]:
        """The vector and its move, once that is rounded so that it is added without error."""
        move = self._lagrangian.on_grid(self.move(scaled))
        return self._stretched(move[self._free] / self._steps, -1), move

    def _tangent(self, scaled: Array) -> Array:
        if self.dimension == self.size:
            return scaled
        return self._active.normals.projector(self._active.is_held).split(scaled)[0]

    def _room(self, unit: Array) -> float:
        """The greatest length at which a probe can be placed inside the bounds, near the point."""
        return 1 / max(max_norm(self.move(unit) / self._lagrangian.room), 1 / LONGEST)


def _corrected(length: float, curvature: float, longest: float) -> float:
    """The length that would make one rise, or infinity if this one will do."""
    if not isfinite(curvature):
        return length / _TOO_SHORT
    wanted = min(length / max(abs(curvature) ** 0.5, 1 / _MAX_GROWTH), longest)
    return inf if length / _TOO_LONG < wanted < _TOO_SHORT * length or not length else wanted


def is_finite(product: Product) -> bool:
    """Whether the functions were defined at all of the product's probes."""
    return all_finite(product.force) and isfinite(product.slope + product.misfit)
