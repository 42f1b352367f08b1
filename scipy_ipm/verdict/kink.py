"""Accepts a point on a kink if zero lies in the convex hull of the gradients around it."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, dot, max_norm
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance, gradient_terms
from ..nonsmooth.bundle import (
    MAX_BUNDLE_VARIABLES,
    SAMPLE_OFFSET,
    Bundle,
    is_near_kink,
    show_a_kink,
)
from ..problem.base import Point
from ..state import State
from ..status import Reason
from .proximal import bundle_steps
from .record import Verdict

_FIRST_RADIUS = 1e-5  # The first step moves this many sizes, so that its cut is a nearby one.
# A method's cuts are reused within this many sizes. Further ones may pass through the point by
# chance, where the functions are not convex.
_LOCAL = 1e-2
_SIGNIFICANT = 1e-2  # Variables matter if they change f by this fraction of its scale.
_NEARBY = 3e-5  # A sample may differ from the point by this fraction of the objective's scale.
_SHORTENINGS = 8  # The sizes are shortened at most this often, to bring the samples near.
_MAX_SHORTENING = 900.0  # Each time, they shrink by at most this factor.


def at_a_kink(context: SolveContext, state: State) -> Verdict | None:
    """The verdict from the convex hull of the nearby gradients; None if no kink is near."""
    point = state.point
    if not context.options.kinks or point.x.size > MAX_BUNDLE_VARIABLES:
        return None
    problem, sizes = context.problem, _sizes(context, point)
    scales = problem.precision.scales(point.x)
    if not (show_a_kink(state.cuts, point, scales) or is_near_kink(problem, point, sizes)):
        return None
    bundle = Bundle(problem, sizes)
    bundle.cuts = [cut for cut in state.cuts if max_norm((cut.x - point.x) / scales) < _LOCAL]
    centre, is_balanced = bundle_steps(context, bundle, point, _FIRST_RADIUS, 1.0)
    if is_balanced:
        return Verdict(Reason.KINK, state.at(centre.moved_to(point.values)))
    return Verdict(Reason.ROUGH, state, lower=None if centre.x is point.x else centre.values)


def _sizes(context: SolveContext, point: Point) -> Array:
    problem, scale = context.problem, decrease_tolerance(context, point).scale
    moved = max(scale, abs(context.first.objective - point.objective))
    # Small variables have a unit of their own if they matter at that size, and else stand for 0.
    matter = dot(gradient_terms(point), abs(point.x)) > _SIGNIFICANT * moved
    unit = min(max_norm(point.x), 1.0) if matter else 1.0
    sizes: Array = np.maximum(abs(point.x), np.fmin(moved / abs(point.gradient), unit))
    # From far enough away any minimum looks like a kink, so samples must be near in value too.
    most, least = (
        _NEARBY * max(scale, min(moved, 1.0)),
        problem.precision.shortest(point.x) / SAMPLE_OFFSET,
    )
    for _ in range(_SHORTENINGS):
        aside = problem.precision.generic_step(point.x, SAMPLE_OFFSET * sizes)
        probe = problem.probe(point.x + aside)
        change = abs(probe.objective - point.objective)
        if (
            not (change := change + dot(abs(point.y), abs(probe.constraints - point.constraints)))
            > most
        ):
            break
        sizes = np.maximum(
            sizes * max(0.5 * most / change, 1 / _MAX_SHORTENING), np.minimum(sizes, least)
        )
    return sizes
