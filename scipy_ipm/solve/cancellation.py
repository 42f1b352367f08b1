"""Keeps variables that run away out of the region where cancellation leaves a formula no digits.

A likelihood with `gammaln(k + exp(x)) - gammaln(exp(x))` levels off as x grows, then turns to
noise, and at last is constant. Values from there may be lower than any true one.
"""

from __future__ import annotations

from collections.abc import Callable
from math import nan

import numpy as np

from ..arrays import Array
from ..problem.base import Problem
from ..problem.narrowed import confined
from ..problem.probing import inside, noise_at
from ..state import State
from ..status import Reason, Status
from ..tolerances import ACCEPTABLE
from ..verdict.record import Verdict
from ..verdict.runaway import GROWN, lone_runaways
from .attempt import Solve

_FAILED = Status.STALLED, Status.NOT_FINITE
_SUDDEN = 30.0  # A step that gains this many times what the last did has left the levelling curve.
_SLIGHT = 2e-2  # Noise of this fraction of the margin does not yet hide what is left to gain.
_LOST = 1e3  # A formula is losing its digits where its noise is this many times that at the start.
# Noise is sought at so many points, each at this fraction of the last. Between an exponent at which
# it shows and one at which the formula is constant, there is a factor of about 2.
_POINTS, _NEARER = 10, 0.7
_STEPS, _STEP = 100, 0.9  # From there, so many such steps may lead back to where the digits hold.


def where_digits_hold(
    run: Solve, verdict: Verdict, solve_from: Callable[[State], Verdict]
) -> Verdict:
    """The verdict, or that of a solve within bounds if cancellation may have misled the first."""
    if not _is_doubtful(run, verdict):
        return verdict
    context, progress = run.context, run.progress
    problem, first = progress.problem, progress.first.without_derivatives()
    far, most = GROWN * np.maximum(abs(first.x), 1.0), _SLIGHT * ACCEPTABLE * abs(first.objective)
    if not (limits := last_with_digits(problem, first.x, verdict.point.x, far, most)).any():
        return verdict
    lower = np.where(limits < 0, limits, problem.lower)
    upper = np.where(limits > 0, limits, problem.upper)
    has_fallen = verdict.reason.confirms and _has_fallen_suddenly(run, verdict)
    run.structured = run.bounds = progress.budget = None
    run.has_tried_noise = False
    progress.make_best(first)
    with confined(problem, lower, upper) as progress.problem:
        try:
            found = solve_from(State(first))
        finally:
            progress.problem = problem
    # The first success does not stand if it lies far lower than the slope at the bounds explains.
    point, beyond = found.point, verdict.point
    explained = abs(point.z).dot(abs(beyond.x - point.x))
    is_refuted = has_fallen and point.objective - beyond.objective > _SUDDEN * explained
    if not found.reason.confirms:
        is_stopped = found.reason is Reason.UNTESTED and found.status not in _FAILED
        return found if is_stopped or is_refuted else verdict
    # The bounds are not the user's, so a variable that they hold must have nothing left to gain.
    is_held = (limits != 0) & ((point.z != 0) | (abs(point.x) > _STEP * abs(limits)))
    point = point._replace(z=point.z * (limits == 0))
    if (is_held & ~(is_running := lone_runaways(context, point))).any():
        return Verdict(Reason.NOISY, found.state.at(point)) if is_refuted else verdict
    runaway = is_running if is_running.any() else found.runaway
    return found._replace(state=found.state.at(point), runaway=runaway)


def _is_doubtful(run: Solve, verdict: Verdict) -> bool:
    """Whether the solve has stalled, or has succeeded amid noise, or flat after a sudden fall."""
    if verdict.status is not Status.SOLVED:
        return verdict.status in _FAILED
    is_odd = verdict.reason is Reason.PLATEAU or verdict.runaway is not None or run.has_tried_noise
    return verdict.is_limited_by_noise or (is_odd and _has_fallen_suddenly(run, verdict))


def _has_fallen_suddenly(run: Solve, verdict: Verdict) -> bool:
    # Outside the constraints, a method trades the objective for the violation in either direction.
    values = [one.objective if one.violation <= ACCEPTABLE else nan for one in run.progress.history]
    falls = -np.diff([*values, verdict.point.objective])
    margin = ACCEPTABLE * abs(run.progress.first.objective)
    return bool(np.any(falls[1:] > _SUDDEN * np.maximum(abs(falls[:-1]), margin)))


def last_with_digits(problem: Problem, start: Array, x: Array, far: Array, most: float) -> Array:
    """How far the variables that are beyond `far` can go before the noise exceeds `most`.

    This is 0 for the others, and for all unless noise has set in on the way from `start` to `x`.
    """
    least, limits = np.maximum(abs(start), 1.0), np.zeros(x.size)
    has_grown = (abs(x) > far) & np.isinf(np.where(x > 0, problem.upper, problem.lower))
    if not has_grown.any():
        return limits

    def noise(at: Array) -> float:
        return noise_at(problem, inside(problem, at), np.maximum(abs(at), least)).item(0)

    def noise_within(fraction: float) -> float:
        return noise(np.where(has_grown, fraction * x, x))

    nearest = (far[has_grown] / abs(x[has_grown])).min()  # Any nearer, and none is beyond `far`.
    # The search goes outwards, because beyond the noise the formula is constant, and quiet again.
    fractions = (part for part in _NEARER ** np.arange(_POINTS)[::-1] if part > nearest)
    fraction = next((part for part in fractions if noise_within(part) > most), 0.0)
    if fraction and _LOST * noise(start) < most:
        for part in fraction * _STEP ** np.arange(1, _STEPS):
            if part > nearest and noise_within(part) <= most:
                limits[has_grown] = (np.sign(x) * np.maximum(part * abs(x), least))[has_grown]
                break
    return limits
