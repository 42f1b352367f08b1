"""The test of a Hessian that is already known: it must be convex, and predict fresh values."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from ..arrays import Array, dot, irregular, max_norm, one_norm, two_norm
from ..model.context import SolveContext
from ..model.free_space import LONGEST, FreeSpace
from ..model.local_model import random_signs
from ..model.tolerance import RISE_OVER_NOISE, decrease_tolerance
from ..problem.base import Point, Problem
from ..problem.probing import inside
from ..state import Neighbourhood
from ..tolerances import ACCEPTABLE

# A probe's value, and its slopes along the directions, may miss the model's by so many rises.
_MISFIT, _SLOPE_MISFIT = 0.25, 0.5
_LEFT = 0.25  # The model may leave this fraction of the margin to gain.
_NOISY = 10.0  # Rounding may lengthen the probes until they change f by so many margins.
_FLAT = 0.5 * LONGEST  # A direction is flat if it takes this many sizes to rise.
# A multiplier counts as worth at least this fraction of the scale, or the move off its limit would
# be long enough to meet curvature that was not measured.
_WEAK = 0.1


class Doubt(Enum):
    """Why a Hessian has not confirmed a point."""

    TOO_EARLY = auto()  # Another step may bring the point near enough.
    MISFIT = auto()  # A better Hessian may predict the probes.
    UNSUITED = auto()  # The point is flat, indefinite or noisy, and needs the rest of the verdict.


def predicted_neighbourhood(
    context: SolveContext, point: Point, hessian: Array, rise: float, probes: int
) -> Neighbourhood | Doubt:
    """Where a minimum lies, if the Lagrangian's `hessian` shows one and predicts so many `probes`.

    The `point` has a dense Jacobian. Each direction of a probe changes f by at most the `rise`.
    """
    problem, x = context.problem, point.x
    tolerance = decrease_tolerance(context, point, abs(hessian.diagonal()))
    if problem.is_fit and point.objective <= _LEFT * tolerance.margin:  # No square is below zero.
        return Neighbourhood(point.objective, tolerance.margin)
    most = min(tolerance.margin, ACCEPTABLE * tolerance.scale)
    rise = max(min(rise, most), RISE_OVER_NOISE * tolerance.noise)
    sizes = problem.precision.scales(x)
    if problem.is_bounded:
        sizes = np.minimum(sizes, problem.upper - problem.lower)
    space = FreeSpace(problem, point, sizes, rise)
    is_isolated = not (len(space.basis) or np.count_nonzero(point.gradient))
    if tolerance.is_far_out or (rise > _NOISY * most and not is_isolated):
        return Doubt.UNSUITED
    directions = space.directions(hessian)
    if directions is None or max_norm((directions / sizes).ravel()) > _FLAT:
        return Doubt.UNSUITED
    if not _left_to_gain(problem, space, directions, rise) <= _LEFT * tolerance.margin:
        return Doubt.TOO_EARLY
    count = len(directions)
    weights = 0.4 + 0.6 * irregular(probes * count).reshape(probes, count)
    if count > 1 and not space.is_cramped:
        weights *= random_signs(probes, count)
    # The first probe also leaves the held limits, where degenerate rows would bend the Lagrangian.
    off: Array | float = 0.0
    if np.count_nonzero(space.is_held):
        lengths = rise / np.maximum(abs(space.multipliers), _WEAK * tolerance.scale / space.reach)
        lengths *= space.is_held * irregular(lengths.size)
        off = space.move_limits(np.copysign(lengths, -space.multipliers))
    has_slopes = count and problem.lacks_curvature and not problem.lacks_gradient
    for move in weights[: probes if count else 1].dot(directions):
        end, expected, off = x + move + off, 0.5 * dot(move, hessian.dot(move)), 0.0
        end = inside(problem, end) if problem.is_bounded else end
        if not abs(space.remainder(end) - expected) <= _MISFIT * rise:
            return Doubt.MISFIT
        if has_slopes:
            errors = directions.dot(space.gradient_change(end) - hessian.dot(end - x))
            if not two_norm(errors) <= _SLOPE_MISFIT * rise:
                return Doubt.MISFIT
    return Neighbourhood(point.objective, tolerance.margin)


def _left_to_gain(problem: Problem, space: FreeSpace, directions: Array, rise: float) -> float:
    """Newton's decrement plus the complementarity; infinite while a multiplier's sign is unsure."""
    point, multipliers = space.point, space.multipliers
    unbalanced = space.residual + point.z
    slopes = directions.dot(unbalanced)
    gain = dot(slopes, slopes) / (4 * rise)
    if not np.count_nonzero(multipliers):
        return gain
    lower, upper, values = problem.lower, problem.upper, point.x
    if point.y.size:
        lower, upper = np.append(lower, problem.row_lower), np.append(upper, problem.row_upper)
        values = np.concatenate((values, point.constraints))
    is_reversed = space.multiplier_errors(unbalanced) / multipliers < -1
    if np.count_nonzero(is_reversed & space.is_held & (lower < upper)):
        return np.inf
    limits = np.where(multipliers > 0, upper, np.where(multipliers, lower, values))
    return gain + one_norm(multipliers * (values - limits))
