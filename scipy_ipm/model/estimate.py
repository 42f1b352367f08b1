"""The first steps of any test of a point: its probe steps, its active set and its noise."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, dot, max_norm
from ..linalg.maps import Scaler
from ..linalg.matrix import Matrix, Sparse, is_finite
from ..problem.base import Point, Problem
from ..problem.probing import noise_at
from ..state import State
from .active_set import ActiveSet
from .context import SolveContext
from .steps import LOCAL, measure_probe_steps
from .system import DEPENDENT
from .tolerance import gradient_terms

_LOST_IN_ROUNDING = 3e-8  # The square of a step under this fraction of a size is lost beside 1.
_SAME_TERMS = 0.1  # The steps are kept if new multipliers change gradient terms by a smaller part.


def estimate_active_set(context: SolveContext, state: State) -> tuple[ActiveSet, Matrix | None]:
    """The active set at the state's point, and the Lagrangian's Hessian if it is known."""
    point = _without_huge_multipliers(context.problem, state.point)
    for _ in range(2):  # The steps need multipliers, and their fit needs the steps.
        hessian = _hessian(context, point, state)
        level = 0.0 if state.noise is None else lagrangian_noise(state.noise, point)
        probes = measure_probe_steps(context, point, hessian, level, state.is_structured)
        if context.without_multiplier is not None:
            jacobian = Scaler(1.0 * ~context.without_multiplier, None)(probes.point.jacobian)
            probes = probes._replace(point=probes.point._replace(jacobian=jacobian))
        if not (active := ActiveSet(context, probes)).is_refitted:
            return active, hessian
        before, point = gradient_terms(probes.point), active.point
        if not np.count_nonzero(abs(gradient_terms(point) - before) > _SAME_TERMS * before):
            break
        active.close()
    return active, _hessian(context, point, state)


def _without_huge_multipliers(problem: Problem, point: Point) -> Point:
    """The point, with zero multipliers if they are so large that they only cancel each other.

    Such multipliers arise where the active limits are dependent. They would shorten every probe.
    """
    if not point.y.size:
        return point
    # A size can shrink to 0 along with its variable, so a finite range serves as a floor.
    ranges = problem.upper - problem.lower
    ranges[ranges == np.inf] = 0.0
    lengths = np.maximum(problem.precision.scales(point.x), np.minimum(ranges, 1))
    if DEPENDENT * max_norm(gradient_terms(point) * lengths) <= max_norm(point.gradient * lengths):
        return point
    return point._replace(y=np.zeros(point.y.size), z=np.zeros(point.z.size))


def measure_noise(active: ActiveSet) -> Array:
    """The noise in the objective and in each row."""
    problem, point = active.context.problem, active.point
    # On a plateau the steps are long, and are capped lest the function's shape pass for noise.
    units = np.maximum(problem.precision.scales(point.x), 1.0)
    sizes = np.minimum(active.probes.steps / LOCAL, units)
    if may_miss_terms(active):
        sizes = np.maximum(sizes, np.minimum(problem.precision.sizes, 1.0))
    return noise_at(problem, point.x, sizes)


def may_miss_terms(active: ActiveSet) -> bool:
    """Whether a step is so short that a term such as `cos(x) - 1` would round to exactly 0.

    That is feared only near f = 0. Elsewhere such a step shows high curvature, as beside a pole.
    """
    sizes = np.minimum(active.context.problem.precision.sizes, 1.0)
    is_short = np.count_nonzero(active.probes.steps < _LOST_IN_ROUNDING * sizes)
    return bool(is_short) and abs(active.point.objective) < 1


def lagrangian_noise(noise: Array, point: Point) -> float:
    """The noise in the Lagrangian, given that in the objective and in each row."""
    return noise.item(0) + dot(noise[1:], abs(point.y))


def _hessian(context: SolveContext, point: Point, state: State) -> Matrix | None:
    problem = context.problem
    if problem.lacks_curvature:
        hessian = state.known_hessian(point.y)
    else:
        hessian = problem.hessian(point.x, point.y, 1.0)
        hessian = Sparse.zeros(point.x.size, point.x.size) if hessian is None else hessian
    return hessian if hessian is not None and is_finite(hessian) else None
