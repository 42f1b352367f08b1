"""The measured model of a minimum, which tells whether another point belongs to it."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array, Mask, all_finite, dot, max_norm, squared, two_norm
from ..linalg.matrix import to_dense
from ..model.free_space import FreeSpace
from ..model.steps import COMPLETE_UP_TO
from ..problem.base import Point, Problem
from ..status import Reason
from ..verdict.record import Verdict

_MAX_ROWS = 1000  # With more rows than this, no dense model is kept.
_MISFIT = 0.2  # An iterate's slopes and value may miss the model's by this fraction.
_ACROSS = 0.1  # It may be this many sizes from the active limits.
_SAME_ACROSS = 1e-3  # Two ends of solves at one minimum may differ across them by this many.


def shifted(problem: Problem, point: Point) -> Point:
    """The point without the offsets of its solve, and with a dense Jacobian."""
    return point._replace(x=point.x + problem.precision.offset, jacobian=to_dense(point.jacobian))


def has_room_for_a_model(problem: Problem) -> bool:
    """Whether the problem is so small that its minima keep their models."""
    return 0 < problem.lower.size <= COMPLETE_UP_TO and problem.row_lower.size <= _MAX_ROWS


class Basin(NamedTuple):
    """The Lagrangian rises by `|duals · d|² / 2` over a move d from `point` along its limits.

    Attributes
    ----------
    directions, flats : Array
        Conjugate directions of unit curvature, and those with none, at the length that was probed.
    is_held : Mask
        The active bounds and rows.
    across : Array
        Gives the shortest move, in sizes, that makes a change in those limits.
    margin : float
        The difference in the objective that says nothing.
    """

    point: Point
    directions: Array
    duals: Array
    flats: Array
    is_held: Mask
    across: Array
    sizes: Array
    margin: float

    def attracts(self, point: Point) -> bool:
        """Whether the model predicts this iterate so well that Newton's step leads here."""
        own = self.point
        if (point.x.size, point.y.size) != (own.x.size, own.y.size) or len(self.flats):
            return False
        move = point.x - own.x
        place, slopes = self.duals.dot(move), self.directions.dot(point.lagrangian_gradient(own.y))
        rise = 0.5 * dot(place, place)
        if not two_norm(slopes - place) <= _MISFIT * sqrt(2 * rise) + sqrt(self.margin):
            return False
        changes = np.concatenate((move, point.constraints - own.constraints))
        multipliers, theirs = np.append(own.z, own.y), np.append(point.z, point.y)
        found = point.objective - own.objective + dot(multipliers, changes)
        # Off the limits the Lagrangian has a curvature that was not measured.
        across = max_norm(self.across.dot(changes[self.is_held]))
        unknown = across * dot(abs(multipliers), abs(changes))
        if not (across <= _ACROSS and abs(found - rise) <= _MISFIT * rise + unknown + self.margin):
            return False
        bend = self.across.dot((changes - self._changes(move))[self.is_held])
        # The iterate's own multipliers must show the same limits to be active, and no others.
        is_pushed = (multipliers * theirs > 0)[self.is_held & (multipliers != 0)].all()
        others = dot(abs(theirs * ~self.is_held), abs(changes))
        return (
            bool(is_pushed)
            and others <= self.margin
            and max_norm(bend) <= _MISFIT * max_norm(move / self.sizes)
        )

    def contains(self, other: Basin, tolerance: float) -> bool:
        """Whether the models show another minimum of the same height to be this one."""
        if (other.point.x.size, other.point.y.size) != (self.point.x.size, self.point.y.size):
            return False
        move = other.point.x - self.point.x
        if self._is_level(move, tolerance, _SAME_ACROSS):
            return True
        # Flat directions that differ are tangents of one curved valley.
        is_valley = len(self.flats) == len(other.flats) > 0
        return is_valley and not all(
            self._is_level(flat, tolerance, _ACROSS) for flat in other.flats
        )

    def _is_level(self, move: Array, tolerance: float, across: float) -> bool:
        is_along = max_norm(self.across.dot(self._changes(move)[self.is_held])) <= across
        return is_along and 0.5 * squared(two_norm(self.duals.dot(move))) <= tolerance

    def _changes(self, move: Array) -> Array:
        return np.concatenate((move, self.point.jacobian.dot(move)))


def basin_of(problem: Problem, verdict: Verdict, margin: float) -> Basin | None:
    """The basin of a confirmed minimum, if its curvature is known in all free directions."""
    point, model, probes = verdict.point, verdict.model, verdict.probes
    if verdict.reason is Reason.KINK or not (has_room_for_a_model(problem) and point.is_finite()):
        return None
    sizes = np.minimum(problem.precision.scales(point.x), problem.upper - problem.lower)
    space = FreeSpace(problem, point, sizes, margin)
    flats: Array = np.zeros((0, sizes.size))
    directions: Array
    normals = np.concatenate((np.eye(sizes.size), to_dense(point.jacobian)))[space.is_held]
    if model is not None and probes is not None and model.is_complete and model.is_quadratic:
        is_flat, basis = model.is_flat | ~(model.curvatures > 0), model.basis
        if verdict.idle is not None:  # These were left out of the model.
            flats = np.diag(probes.radius)[verdict.idle & ~basis.any(axis=0)]
        flats = np.concatenate((flats, basis[is_flat]))
        directions = basis[~is_flat] / np.sqrt(model.curvatures[~is_flat])[:, None]
        if not all_finite(whole := np.concatenate((directions, flats)) / probes.steps):
            return None
        lengths = np.linalg.norm(whole, axis=1)[:, None]
        duals = (np.linalg.pinv(whole / lengths).T / lengths / probes.steps)[: len(directions)]
    elif verdict.state.tested and (hessian := verdict.state.guessed_hessian()) is not None:
        if (found := space.directions(hessian := to_dense(hessian), np.inf)) is None:
            return None
        directions = found / sqrt(2 * margin)
        duals = np.linalg.solve(directions.dot(hessian).dot(directions.T), directions.dot(hessian))
    else:
        return None
    reach = space.reach[space.is_held] + TINY**0.5
    across = np.linalg.pinv(normals * sizes / reach[:, None]) / reach
    own = shifted(problem, point)
    return Basin(own, directions, duals, flats, space.is_held, across, sizes, margin)
