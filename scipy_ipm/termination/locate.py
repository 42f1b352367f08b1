"""The first steps of any test of a point: its axes, its active set and its noise."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, dot, max_norm
from ..linalg.maps import Scaler
from ..linalg.matrix import Matrix, Sparse, is_finite
from ..problem.base import Point, Problem
from ..problem.probing import noise_in
from .active import ActiveSet
from .axes import LOCAL, measure_axes
from .context import Hints, SolveContext
from .system import DEPENDENT
from .tolerance import gradient_terms

_LOST_IN_ROUNDING = 3e-8  # The square of a step under this fraction of a size is lost beside 1.
_SAME_TERMS = 0.1  # The axes are kept if new multipliers change gradient terms by a smaller part.


def locate(
    context: SolveContext, point: Point, hints: Hints, noise: Array
) -> tuple[ActiveSet, Matrix | None]:
    """The active set at a point, and the Lagrangian's Hessian if it is known."""
    point = _without_huge_multipliers(context.problem, point)
    for _ in range(2):  # The axes need multipliers, and their fit needs the axes.
        hessian = _hessian(context, point, hints)
        level = lagrangian_noise(noise, point)
        axes = measure_axes(context, point, hessian, level, hints.is_structured)
        if hints.without_multiplier is not None:
            assert axes.point.jacobian is not None
            jacobian = Scaler(1.0 * ~hints.without_multiplier, None)(axes.point.jacobian)
            axes = axes._replace(point=axes.point._replace(jacobian=jacobian))
        active = ActiveSet(context, axes)
        before, point = gradient_terms(active.axes.point), active.point
        if not active.is_refitted:
            return active, hessian
        if not np.count_nonzero(abs(gradient_terms(point) - before) > _SAME_TERMS * before):
            break
        active.close()
    return active, _hessian(context, point, hints)


def _without_huge_multipliers(problem: Problem, point: Point) -> Point:
    """The point, with zero multipliers if they are so large that they only cancel each other.

    Such multipliers arise where the active limits are dependent. They would shorten every probe.
    """
    assert point.gradient is not None
    if not point.y.size:
        return point
    # A size can shrink to 0 along with its variable, so a finite range serves as a floor.
    ranges = problem.upper - problem.lower
    ranges[ranges == np.inf] = 0.0
    lengths = np.maximum(np.maximum(abs(point.x), problem.differences.sizes), np.minimum(ranges, 1))
    if DEPENDENT * max_norm(gradient_terms(point) * lengths) <= max_norm(point.gradient * lengths):
        return point
    return point._replace(y=np.zeros(point.y.size), z=np.zeros(point.z.size))


def measure_noise(active: ActiveSet) -> Array:
    """The noise in the objective and in each row."""
    problem, point = active.context.problem, active.point
    # On a plateau the steps are long, and are capped lest the function's shape pass for noise.
    units = np.maximum(np.maximum(abs(point.x), problem.differences.sizes), 1.0)
    sizes = np.minimum(active.axes.steps / LOCAL, units)
    if may_miss_terms(active):
        sizes = np.maximum(sizes, np.minimum(problem.differences.sizes, 1.0))
    return noise_in(problem, point.x, sizes, lambda values: values, point.y.size + 1)


def may_miss_terms(active: ActiveSet) -> bool:
    """Whether a step is so short that a term such as `cos(x) - 1` would round to exactly 0.

    That is feared only near f = 0. Elsewhere such a step shows high curvature, as beside a pole.
    """
    sizes = np.minimum(active.context.problem.differences.sizes, 1.0)
    is_short = np.count_nonzero(active.axes.steps < _LOST_IN_ROUNDING * sizes)
    return bool(is_short) and abs(active.point.objective) < 1


def lagrangian_noise(noise: Array, point: Point) -> float:
    """The noise in the Lagrangian, given that in the objective and in each row."""
    return noise.item(0) + dot(noise[1:], abs(point.y))


def _hessian(context: SolveContext, point: Point, hints: Hints) -> Matrix | None:
    problem = context.problem
    if problem.lacks_curvature:
        hessian = hints.hessian(point.y) if hints.hessian else None
    else:
        hessian = problem.hessian(point.x, point.y, 1.0)
        hessian = Sparse.zeros(point.x.size, point.x.size) if hessian is None else hessian
    return hessian if hessian is not None and is_finite(hessian) else None
