"""Variables that have no effect near a point, and the search for where they have one again.

A model saturates in such variables, and may respond only when several have moved far. So they are
searched together, along random rays.
"""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ..arrays import Array, Mask, max_norm
from ..linalg.matrix import column_maxima
from ..problem.base import Point
from ..problem.probing import probe_at
from .active import ActiveSet
from .axes import Axes
from .lagrangian import Lagrangian
from .tolerance import NOISE_LEVELS

_RAYS = 8  # Half of them add to the variables. The others multiply, and so reach small values too.
# A ray's steps grow by this factor, from the first to the last of these multiples of the sizes.
_GROWTH, _FIRST, _LAST = 16.0, 0.5, 1e4
_BRACKET = 1.1  # Bisection towards the plateau's edge ends at this ratio between two lengths.
# Within this part of their radii, variables must have no effect even together with the others.
_NEARBY, _CHECKS = 1e-2, 2
_NO_EFFECT = 1e-3  # A change of this fraction of the rise is no effect.


def idle_variables(axes: Axes) -> Mask:
    """The variables that are in no row, and alone change f by under a margin over their radii."""
    point = axes.point
    assert point.gradient is not None and point.jacobian is not None
    change = (abs(point.gradient) + axes.curvature * axes.radius) * axes.radius
    idle: Mask = change <= axes.tolerance.margin
    return idle & (column_maxima(point.jacobian) == 0) if np.count_nonzero(idle) else idle


def are_uncoupled(lagrangian: Lagrangian, idle: Mask) -> bool:
    """Whether the idle variables have no cross terms either, so that a model can leave them out."""
    active, axes = lagrangian.active, lagrangian.active.axes
    signs = np.random.default_rng(0).uniform(-1, 1, (_CHECKS, idle.size))
    moves = signs * np.where(idle, _NEARBY * axes.radius, axes.steps)
    moves = np.concatenate((moves, -moves)) if active.context.problem.is_bounded else moves
    changes = lagrangian.at(moves) - lagrangian.at(moves * ~idle)
    return max_norm(changes) <= _NO_EFFECT * lagrangian.rise + NOISE_LEVELS * axes.tolerance.noise


def lower_on_plateau(active: ActiveSet, idle: Mask, margin: float) -> Point | None:
    """The lowest point on the rays, if it is feasible and lower by the margin."""
    random, best = np.random.default_rng(0), active.point
    for ray in range(min(_RAYS, 2 * int(np.count_nonzero(idle)))):
        weights = random.normal(size=idle.size) * idle
        for sign in (1.0, -1.0):
            found = _along(active, sign * weights / max_norm(weights), bool(ray % 2), margin)
            best = found if found is not None and found.objective < best.objective else best
    return None if best is active.point else best


def _along(active: ActiveSet, weights: Array, adds: bool, margin: float) -> Point | None:
    """Go outwards, and bisect towards the edge of the plateau once the objective has risen."""
    problem, point = active.context.problem, active.point
    x, outside, last = point.x, problem.violations(point.constraints), point.x
    flat, risen, length = _FIRST / _GROWTH, inf, _FIRST
    while length < _LAST and risen > _BRACKET * flat:
        if adds:
            move = length * weights * active.axes.radius
        else:
            move = np.where(x != 0, x, 1.0) * ((1 + length) ** weights - 1)
        trial = probe_at(problem, x + move)
        if np.array_equal(trial.x, last):  # The bounds have stopped the ray.
            break
        is_feasible = (problem.violations(trial.constraints) <= outside).all()
        change, last = trial.objective - point.objective if is_feasible else inf, trial.x
        if -inf < change < -margin:
            return trial
        flat, risen = (length, risen) if abs(change) <= margin else (flat, length)
        length = _GROWTH * length if risen == inf else sqrt(flat * risen)
    return None
