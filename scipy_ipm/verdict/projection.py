"""Moves a point onto the limits by Newton's method, with steps of the least length."""

from __future__ import annotations

from contextlib import ExitStack, closing
from math import inf

import numpy as np

from ..arrays import Array, Mask, all_finite, dot, largest
from ..linalg.matrix import absolute, is_finite
from ..model.active_set import ActiveSet
from ..model.context import SolveContext
from ..model.estimate import estimate_active_set
from ..model.normals import Normals
from ..problem.base import Point, Values
from ..problem.feasibility import is_roughly_feasible, row_terms
from ..problem.probing import inside
from ..state import State
from ..tolerances import NOISE_MARGIN, ROUNDING
from .feasibility import violated_rows

_STEPS = 12  # This limits Newton's steps, and the passes in each that hold variables at bounds.
_KEEP_JACOBIAN = 0.1  # The Jacobian is reused while a step leaves at most this part of the error.
# Newton's method fails if a step with a fresh Jacobian leaves this part of the error.
_GIVE_UP = 0.7
_CLOSE = 1e-6  # A row within this fraction of its width from a limit is on that limit.


class Projection:
    """Projects onto the rows' limits `lower` and `upper`, allowing for the rows' `noise`."""

    def __init__(self, active: ActiveSet, lower: Array, upper: Array, noise: Array | float) -> None:
        self._active, self._problem, m = active, active.context.problem, lower.size
        self._lower, self._upper, self._y = lower, upper, active.point.y * active.is_held[:m]
        self._noise = NOISE_MARGIN * noise + _CLOSE * active.widths[:m] + np.finfo(float).tiny

    def outside(self, rows: Array) -> Array:
        """How far each row lies outside its limits."""
        return abs(rows - np.minimum(np.maximum(rows, self._lower), self._upper))

    def __call__(self, point: Values, targets: Array, cost: float) -> Values | None:
        """A feasible point near this one; None if Newton's method finds none.

        The held rows go to their `targets`, until the remaining error raises f by at most `cost`.
        """
        active, problem, m = self._active, self._problem, targets.size
        normals, is_held, last, is_fresh = active.normals, active.is_held.copy(), inf, False
        with ExitStack() as stack:
            for _ in range(_STEPS):
                if not all_finite(rows := point.constraints):
                    break
                nearest = np.minimum(np.maximum(rows, self._lower), self._upper)
                shifts = np.where(active.is_held[:m], targets, nearest) - rows
                is_violated = abs(rows - nearest) > (allowed := self._allowed(point.x))
                if dot(self._y, -shifts) >= -cost and not np.count_nonzero(is_violated):
                    return point
                count, error = np.count_nonzero(is_held), largest(abs(shifts) / allowed)
                if is_fresh and error > _GIVE_UP * last:
                    break
                if is_fresh := error > _KEEP_JACOBIAN * last:
                    if not is_finite(jacobian := problem.jacobian(point.x)):
                        break
                    fresh = Normals(jacobian, active.probes.steps, active.context)
                    normals = stack.enter_context(closing(fresh))
                is_held[:m] |= is_violated
                x = self._corrected(point.x, shifts, normals, is_held)
                point = problem.probe(x)
                is_same = np.count_nonzero(is_held) == count and np.array_equal(x, point.x)
                last = error if is_same else inf
        return None

    def _corrected(self, x: Array, shifts: Array, normals: Normals, is_held: Mask) -> Array:
        """`x` with the rows shifted. Variables that press on a bound are added to `is_held`."""
        for _ in range(_STEPS):
            moved = x + normals.across(shifts, is_held)
            is_blocked = (moved != x) & (inside(self._problem, moved) == x)
            if not np.count_nonzero(is_blocked):
                break
            is_held[shifts.size :] |= is_blocked
        return moved

    def _allowed(self, x: Array) -> Array:
        """By how much each row may lie outside at `x`."""
        point, problem = self._active.point, self._problem
        sizes = abs(x + problem.precision.offset) + abs(x - point.x)
        terms = absolute(point.jacobian).dot(sizes) + abs(point.constraints)
        allowed: Array = ROUNDING * (terms + problem.constant_terms) + self._noise
        return allowed


def restored(context: SolveContext, point: Point) -> Point | None:
    """The point, or else a feasible one near it; None if there is none."""
    problem = context.problem
    rounding = ROUNDING * row_terms(problem, point)
    if not np.count_nonzero(problem.violations(point.constraints) > rounding):
        return None if np.count_nonzero(violated_rows(context, point)) else point
    with closing(estimate_active_set(context, State(point))[0]) as active:
        targets = np.clip(point.constraints, problem.row_lower, problem.row_upper)
        found = Projection(active, problem.row_lower, problem.row_upper, 0.0)(
            point.values, targets, inf
        )
    if found is None or not (point := problem.differentiate(found, point)).is_finite():
        return None
    is_feasible = is_roughly_feasible(problem, point, context.options.catol)
    return point if is_feasible and not np.count_nonzero(violated_rows(context, point)) else None
