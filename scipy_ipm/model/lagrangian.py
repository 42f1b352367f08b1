"""The Lagrangian around a point, sampled along given directions and inside the bounds.

Directions are the rows of an array. A curvature is measured about a centre further inside where a
bound leaves no room.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, all_finite
from ..problem.probing import inside, values_at
from .active_set import ActiveSet

_FURTHEST_CENTRE = 1e4  # Beyond this many steps from the point, rounding rivals the rise.
LONG = 10.0  # Over more steps than this, errors and higher derivatives may rival the curvature.
_INNER_STEPS = 3.0  # Few directions among many variables move one of them by more steps.
_ROUND_OFF_MOVE = 1e-9  # A centre within this fraction of a step counts as the point itself.


class Lagrangian:
    """`f + yᵀc + zᵀx`, less its value at the active set's point.

    Attributes
    ----------
    room, radius : Array
        How far a direction may move each variable: for its bounds' sake, and plausibly too.
    amplitude : float
        The factor by which directions are longer than usual, to stand clear of noise.
    rise : float
        The second difference that a direction should make.
    """

    def __init__(self, active: ActiveSet, amplitude: float = 1.0) -> None:
        self.active, self._problem, self._point = active, active.context.problem, active.point
        self._values = np.concatenate(((self._point.objective,), self._point.constraints))
        m, probes = self._point.y.size, active.probes
        self.room = np.minimum(active.below[m:], active.above[m:]) + _FURTHEST_CENTRE * probes.steps
        self.amplitude, self.rise = amplitude, amplitude**2 * probes.tolerance.rise
        self.radius = np.minimum(probes.radius, self.room)
        self._weights = np.concatenate(((1.0,), self._point.y))

    def on_grid(self, directions: Array) -> Array:
        """The directions rounded so that they are added to the point without error."""
        return self._problem.precision.on_grid(self._point.x, directions)

    def at(self, moves: Array) -> Array:
        """The change over each of the moves; NaN where a function is not finite."""
        table = values_at(self._problem, self._point.x + moves) - self._values
        changes = table.dot(self._weights) + moves.dot(self._point.z)
        return np.where(np.isfinite(changes), changes, np.nan)

    def differences(self, directions: Array) -> tuple[Array, Array]:
        """The slope and the second derivative along each direction, by central differences."""
        slopes, curvatures, centres = self._central(directions)
        if np.count_nonzero(moved := centres.any(axis=1)):
            slopes[moved] = self._at_the_point(directions[moved], centres[moved], slopes[moved])
        return slopes, curvatures

    def second_differences(self, directions: Array) -> Array:
        """The second derivative along each direction by central differences, without slopes."""
        return self._central(directions)[1]

    def curvatures(self, directions: Array, slopes: Array) -> Array:
        """The second derivative along each direction from one value, given the `slopes`."""
        ends, curvatures = self._point.x + directions, np.full(slopes.size, np.nan)
        fits = (ends == inside(self._problem, ends)).all(axis=1)
        curvatures[fits] = 2 * (self.at(directions[fits]) - slopes[fits])
        if np.count_nonzero(failed := np.isnan(curvatures)):
            curvatures[failed] = self.second_differences(directions[failed])
        return curvatures

    def product(self, direction: Array, has_rows: bool) -> Array:
        """The Hessian times a direction, from two gradients. The rows' part is optional."""
        return self.change_in(lambda x: self.gradient_change(x, has_rows), direction)

    def change_in(
        self, slopes: Callable[[Array], Array], direction: Array,
        inner: tuple[Array, Callable[[], Array]] | None = None,
    ) -> Array:  # fmt: skip
        """The change over a direction in some `slopes`, which are 0 at the point.

        Many directions can share an `inner` point with room round it, and the slopes there.
        """
        problem, x = self._problem, self._point.x
        own: tuple[Array, Callable[[], Array]] = x, lambda: np.zeros(1)
        for centre, known in (own, inner) if inner else (own,):
            for sign in (1.0, -1.0):
                end = centre + sign * direction
                if not problem.is_bounded or (end == inside(problem, end)).all():
                    if all_finite(change := slopes(end) - known()):
                        return sign * change
        centre, part = self._room(direction[None])
        ends = (inside(problem, x + centre[0] + sign * part * direction) for sign in (1.0, -1.0))
        ahead, behind = map(slopes, ends)
        product: Array = (ahead - behind) / (2 * part)
        return product

    def inner_point(self) -> Array:
        """The nearest point with a few steps of room round it, but for the held variables."""
        active = self.active
        room = (
            _INNER_STEPS
            * self.amplitude
            * active.probes.steps
            * ~active.is_held[self._point.y.size :]
        )
        inner: Array = self._point.x + self._room(room[None])[0][0]
        return inner

    def gradient_change(self, x: Array, has_rows: bool = True) -> Array:
        """The gradient at `x`, less that at the point. The rows' part is optional."""
        problem, point = self._problem, self._point
        if not np.isfinite((probe := problem.probe(x)).objective):
            return np.full(x.size, np.nan)
        if not (has_rows and point.y.size and np.count_nonzero(point.y)):
            return problem.slopes(probe.x)[0] - point.gradient
        gradient, jacobian = problem.slopes(probe.x)
        change: Array = gradient + jacobian.T.dot(point.y) - point.lagrangian_gradient(point.y)
        return change

    def _central(self, directions: Array) -> tuple[Array, Array, Array]:
        """Slopes and second derivatives, and the centres about which they were taken."""
        centres, parts = self._room(directions)
        steps, count = directions * parts[:, None], len(directions)
        is_moved = (abs(centres) > _ROUND_OFF_MOVE * self.active.probes.steps).any(axis=1)
        changes = self.at(np.concatenate((centres + steps, centres - steps, centres[is_moved])))
        ahead, behind, middle = changes[:count], changes[count : 2 * count], np.zeros(count)
        middle[is_moved], centres[~is_moved] = changes[2 * count :], 0.0
        return (ahead - behind) / (2 * parts), (ahead + behind - 2 * middle) / parts**2, centres

    def _at_the_point(self, directions: Array, centres: Array, slopes: Array) -> Array:
        """The slopes at the point itself, given those at the `centres`.

        A long direction would magnify the error of a differenced gradient. So its slope is
        extrapolated from a second centre, twice as far inside.
        """
        problem, known = self._problem, directions.dot(self.active.residual)
        if problem.lacks_gradient:
            ends = self._point.x + 2 * centres + np.multiply.outer((1.0, -1.0), directions)
            is_long = (abs(directions) > LONG * self.active.probes.steps).any(axis=1)
            is_used = is_long & (ends == inside(problem, ends)).all(axis=(0, 2))
            ahead, behind = (self.at(side[is_used] - self._point.x) for side in ends)
            known[is_used] = 2 * slopes[is_used] - 0.5 * (ahead - behind)
        found: Array = np.where(np.isnan(known), directions.dot(self.active.residual), known)
        return found

    def _room(self, directions: Array) -> tuple[Array, Array]:
        """The centres nearest to the point, and the fraction of each direction that fits."""
        problem, x = self._problem, self._point.x
        if not problem.is_bounded:
            return 0 * directions, np.ones(len(directions))
        parts = 1 / np.maximum((2 * abs(directions) / (problem.upper - problem.lower)).max(1), 1.0)
        extents = abs(directions) * parts[:, None]
        return np.clip(0.0, problem.lower - x + extents, problem.upper - x - extents), parts
