"""Variables that have no effect near a point, and the search for where they have one again.

A model saturates in such variables, and may respond only when several have moved far. So they are
searched together, along random rays.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import product
from math import inf, isfinite, sqrt
from operator import attrgetter

import numpy as np

from ..arrays import EPSILON, Array, Mask, largest, max_norm
from ..linalg.matrix import column_maxima
from ..model.active_set import ActiveSet
from ..model.lagrangian import Lagrangian
from ..model.steps import ProbeSteps
from ..problem.base import Values
from ..problem.probing import inside
from ..tolerances import NOISE_MARGIN

_RAYS = 8  # Half of them add to the variables. The others multiply, and so reach small values too.
# A ray's steps grow by this factor, from the first to the last of these multiples of the sizes.
_GROWTH, _FIRST, _LAST = 16.0, 0.5, 1e4
_BRACKET = 1.1  # Bisection towards the plateau's edge ends at this ratio between two lengths.
# A lower point is improved by the best of all rays so many times, at lengths that double.
_SWEEPS, _LENGTHS = 3, _FIRST * 2.0 ** np.arange(13)
# Within this part of their sizes, variables must have no effect even together with the others.
_NEARBY, _CHECKS = 1e-2, 2
_SATURATED = 1e5  # An objective that varies by fewer of its own roundings has no effect left.
_NO_EFFECT = 1e-3  # A change of this fraction of the rise is no effect.


def idle_variables(probes: ProbeSteps) -> Mask:
    """The variables that are in no row, and alone change f by under a margin over their radii."""
    point, tolerance = probes.point, probes.tolerance
    # A variable that has yet to move shows no size, so its slope counts over the largest one.
    change = abs(point.gradient) * largest(probes.radius) + probes.curvature * probes.radius**2
    is_saturated = tolerance.scale < _SATURATED * EPSILON * abs(point.objective)
    idle: Mask = (change <= tolerance.margin) | is_saturated
    return idle & (column_maxima(point.jacobian) == 0) if np.count_nonzero(idle) else idle


class Plateau:
    """The `idle` variables at the active set's point.

    Attributes
    ----------
    was_descended_to : bool
        Whether the solve has begun clearly higher.
    """

    def __init__(self, active: ActiveSet, idle: Mask) -> None:
        self._active, self._idle, self._problem = active, idle, active.context.problem
        self._sizes = np.maximum(self._problem.precision.scales(active.point.x), 1)
        # A solve that has come down onto the plateau has seen its edge, and so gets half the rays.
        self.was_descended_to = (
            active.context.first.objective - active.point.objective > active.probes.tolerance.margin
        )
        count = min(_RAYS // (1 + self.was_descended_to), 2 * int(np.count_nonzero(idle)))
        if self.was_descended_to and 0 <= active.point.objective <= active.probes.tolerance.margin:
            count = 1  # A loss that has vanished seldom goes lower.
        # Bounds stop many rays at the same points, which are evaluated once.
        problem = self._problem
        self._probe = lru_cache(4 * _RAYS)(lambda key: problem.probe(np.frombuffer(key)))
        self._mixed = np.random.default_rng(0).normal(size=(count, idle.size)) * idle

    def is_uncoupled(self) -> bool:
        """Whether they have no cross terms either, so that a model can leave them out."""
        lagrangian, probes, idle = Lagrangian(self._active), self._active.probes, self._idle
        signs = np.random.default_rng(0).uniform(-1, 1, (_CHECKS, idle.size))
        moves = signs * np.where(idle, _NEARBY * self._sizes, probes.steps)
        moves = np.concatenate((moves, -moves)) if self._problem.is_bounded else moves
        error = max_norm(lagrangian.at(moves) - lagrangian.at(moves * ~idle))
        return error <= _NO_EFFECT * lagrangian.rise + NOISE_MARGIN * probes.tolerance.noise

    def lower_point(self) -> Values | None:
        """A feasible point that is lower by the margin, if the rays find one."""
        rays = [(sign * row, bool(i % 2)) for i, row in enumerate(self._mixed) for sign in (1, -1)]
        if np.count_nonzero(down := -self._active.residual * self._sizes * self._idle):
            rays.append((down, True))
        return next(filter(None, (self._along(*ray) for ray in rays)), None)

    def improved(self, found: Values) -> Values:
        """A still lower point. The first is often so far out that a solve would saturate again."""
        idle = np.flatnonzero(self._idle)
        rays = (
            self._mixed if idle.size > _RAYS else 1.0 * (idle[:, None] == np.arange(found.x.size))
        )
        for _ in range(min(_SWEEPS, idle.size)):
            choices = product([*rays, *-rays], (False, True))
            trials = [self._lowest_along(found, *choice) for choice in choices]
            lowest = min([found, *trials], key=attrgetter("objective"))
            if lowest is found:
                break
            found = lowest
        return found

    def _lowest_along(self, start: Values, weights: Array, adds: bool) -> Values:
        """The lowest point on a ray, before the objective rises."""
        lowest, margin = start, self._active.probes.tolerance.margin
        for length in _LENGTHS.tolist():
            trial = self._moved(start, length, weights, adds)
            if trial is None or trial.objective > lowest.objective + margin:
                break
            lowest = min(lowest, trial, key=attrgetter("objective"))
        return lowest

    def _along(self, weights: Array, adds: bool) -> Values | None:
        """Go outwards, and bisect towards the edge of the plateau once the objective has risen."""
        point, margin = self._active.point.values, self._active.probes.tolerance.margin
        flat, risen, length = _FIRST / _GROWTH, inf, _FIRST
        while length < _LAST and risen > _BRACKET * flat:
            trial = self._moved(point, length, weights, adds)
            if (change := inf if trial is None else trial.objective - point.objective) < -margin:
                return trial
            flat, risen = (length, risen) if change <= margin else (flat, length)
            length = _GROWTH * length if risen == inf else sqrt(flat * risen)
        return None

    def _moved(self, point: Values, length: float, weights: Array, adds: bool) -> Values | None:
        """A point on a ray that `adds` or multiplies; None if it is undefined or less feasible."""
        weights, x, problem = weights / max_norm(weights), point.x, self._problem
        if adds:
            move = length * weights * self._sizes
        else:
            move = np.where(x != 0, x, 1.0) * ((1 + length) ** weights - 1)
        trial = self._probe(inside(problem, x + move).tobytes())
        outside = problem.violations(trial.constraints) - problem.violations(point.constraints)
        return trial if isfinite(trial.objective) and (outside <= 0).all() else None
