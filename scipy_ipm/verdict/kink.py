"""Accepts a point on a kink if zero lies in the convex hull of the gradients around it."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ..arrays import Array, dot, max_norm, quotient
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance, gradient_terms
from ..nonsmooth.bundle import MAX_BUNDLE_VARIABLES, SAMPLE_OFFSET, Bundle, Descent, is_near_kink
from ..problem.base import Point
from ..state import State
from ..status import Reason
from .record import Verdict

# The combination may leave this fraction of a variable's slopes, or else one margin over its size.
_CANCELLED = 1e-4
_SIGNIFICANT = 1e-2  # Variables matter if they change f by this fraction of its scale.
_NEARBY = 3e-5  # A sample may differ from the point by this fraction of the objective's scale.
_SAMPLES, _SAMPLES_EACH = 10, 4  # Up to 10 + 4n gradients are sampled; n + 1 can surround zero.
_TARGET_DECREASE = 4.0  # A probe predicts this many margins, and is near if it rises by no more.
_BISECTIONS = 8  # The search for a probe's length makes at most this many trials.
_RETREAT = 30.0  # A probe that is too long is shortened by this factor until it is bracketed.
# New violation costs this multiple of the multiplier, which is too low while some sides of a kink
# are unknown.
_PENALTY = 100.0


def at_a_kink(context: SolveContext, state: State) -> Verdict | None:
    """The verdict from the convex hull of the nearby gradients; None if no kink is near."""
    point = state.point
    if not context.options.kinks or point.x.size > MAX_BUNDLE_VARIABLES:
        return None
    if not is_near_kink(context.problem, point, sizes := _sizes(context, point)):
        return None
    if isinstance(outcome := stationary_combination(context, point, sizes), Point):
        return Verdict(Reason.KINK, state.at(outcome))
    lower = None if outcome is point.x else context.problem.probe(outcome)
    return Verdict(Reason.ROUGH, state, lower=lower)


def stationary_combination(context: SolveContext, point: Point, sizes: Array) -> Point | Array:
    """The point with a stationary combination of nearby gradients, or else an x to go on from."""
    x, margin = point.x, decrease_tolerance(context, point).margin
    bundle = Bundle(context.problem, sizes)
    if not bundle.sample(x):
        return x
    for _ in range(_SAMPLES + _SAMPLES_EACH * x.size):
        weights = np.concatenate(((1.0,), abs(point.y)))
        slopes = np.max([weights.dot(abs(cut.slopes)) for cut in bundle.cuts], axis=0)
        allowed = max(margin, _TARGET_DECREASE * SAMPLE_OFFSET * dot(slopes, sizes))
        unit = allowed / _CANCELLED**2
        lengths = unit / np.maximum(slopes, margin / _CANCELLED / sizes)
        if (descent := bundle.descent(point, lengths, unit)) is None:
            return x
        if descent.decrease <= allowed:
            return descent.point
        probe, change = _probe(context, descent, allowed)
        if change < -allowed:
            return probe
        if not bundle.sample(probe):
            return x
    return x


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
    for _ in range(_BISECTIONS):
        aside = problem.precision.generic_step(point.x, SAMPLE_OFFSET * sizes)
        probe = problem.probe(point.x + aside)
        change = abs(probe.objective - point.objective)
        if (
            not (change := change + dot(abs(point.y), abs(probe.constraints - point.constraints)))
            > most
        ):
            break
        sizes = np.maximum(
            sizes * max(0.5 * most / change, 1 / _RETREAT**2), np.minimum(sizes, least)
        )
    return sizes


def _probe(context: SolveContext, descent: Descent, margin: float) -> tuple[Array, float]:
    """A point along the step that is clearly lower, or else just past where the decrease ends."""
    problem, point = context.problem, descent.point
    cost = dot(abs(point.y), own := problem.violations(point.constraints))
    equalities = point.y * (problem.row_lower == problem.row_upper)
    short, long, part = 0.0, inf, min(quotient(_TARGET_DECREASE * margin, descent.decrease), 1.0)
    for _ in range(_BISECTIONS):
        probe = problem.probe(point.x + part * descent.step)
        change = probe.objective - point.objective - cost
        change += dot(equalities, probe.constraints - point.constraints)
        outside = problem.violations(probe.constraints) * (equalities == 0)
        change += dot(abs(point.y), outside + _PENALTY * np.maximum(outside - own, 0.0))
        if np.count_nonzero((outside > own) & (point.y == 0)):
            change = max(change, 0.0)  # A violated row with no multiplier needs another cut.
        if not change <= _TARGET_DECREASE * margin:
            long = part
        elif long < inf and -margin <= change < -part * descent.decrease / _TARGET_DECREASE:
            short = part
        else:
            break
        part = sqrt(short * long) if short else long / _RETREAT
    return probe.x, change
