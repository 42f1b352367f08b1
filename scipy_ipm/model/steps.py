"""The first look at a point: how far each variable alone must move to change the Lagrangian.

These steps are the units in which the rest of the verdict works, so that neither a variable's own
unit nor its distance from zero enters. They prove nothing, since a valley may run between the axes.
Each step aims at the same second difference in the Lagrangian, which is called the rise.
"""

from __future__ import annotations

from math import isfinite
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Mask, all_finite, dot, largest, one_norm, smallest
from ..derivatives.precision import CENTRAL_STEP
from ..linalg.matrix import Matrix, absolute, column_range, row_maxima
from ..problem.base import Point, Problem, Values
from ..problem.probing import values_at
from ..tolerances import ACCEPTABLE, NOISE_MARGIN
from .context import SolveContext
from .tolerance import DecreaseTolerance, decrease_tolerance, gradient_terms

# A variable with no curvature gets a step of this fraction of its size. If the variable matters as
# much as the objective's scale, that step makes the usual rise.
LOCAL = 3e-4
_LONGEST_STEP = 0.1  # A step chosen by curvature is at most this fraction of the variable's size.
_ATTEMPTS, _MAX_STRETCH = 6, 1e3  # Steps are refitted this often, by this factor: 18 decades.
_MAX_RISE = 1e2  # A probe that makes more rises than this may have stepped over local features.
_MAX_LENGTH = 1e10  # A variable whose differences are zero might matter over this many sizes.
_STEP_SPREAD = 1e4  # Steps within this ratio cannot make independent rows look dependent.
_BALANCINGS = 3  # Each pass takes the square root of the imbalance between the Hessian's rows.
_DERIVATIVE_ERROR = 1e-4  # Supplied derivatives may be differences with this relative error.
_SHORTER = 0.03  # A probe that checks a slope is this fraction of the usual step.
# A value may miss its prediction by this fraction of the rise. That is far more than the trapezoid
# rule's error, and less than any decrease that matters.
_MISMATCH = 1e-2
_NOISY = 1e-7  # Noise of this many rises may hide an ordinary curvature from the usual differences.
BY_VALUES_UP_TO = 60  # Values measure at most this many directions, as k of them cost k²/2 calls.
COMPLETE_UP_TO = 200  # With a gradient or Hessian, up to this many directions are all measured.
# This many random products estimate a step. Chance moves its logarithm within this range, and
# further upwards, as a product may nearly cancel.
_PROBES, _CHANCE = 3, (-1.0, 2.5)


class ProbeSteps(NamedTuple):
    """What is known along the variables.

    Attributes
    ----------
    point : Point
        With its differences taken again where their steps did not suit.
    curvature : Array
        The magnitude of the Lagrangian's second derivative, or 0 where none showed.
    steps : Array
        The move by which each variable changes the Lagrangian by about the tolerance's `rise`.
    radius : Array
        How far each variable might plausibly move.
    is_mismatched : bool
        Whether a value differed from what the supplied derivatives predict.
    """

    point: Point
    tolerance: DecreaseTolerance
    curvature: Array
    steps: Array
    radius: Array
    is_mismatched: bool


def measure_probe_steps(
    context: SolveContext,
    point: Point,
    hessian: Matrix | None,
    noise: float,
    is_structured: bool = False,
) -> ProbeSteps:
    """Measure each variable's step and curvature, given the Lagrangian's `hessian` if it is known.

    Differences are taken one variable at a time, unless the point `is_structured` and the values
    confirm the derivatives that it has.
    """
    problem, is_mismatched = context.problem, False
    curvature: Array = np.zeros(point.x.size)
    checks_structure = problem.is_differenced and is_structured and hessian is not None
    if problem.is_differenced and not checks_structure:
        point, curvature = _by_differences(
            context, point, noise, problem.lacks_gradient and point.x.size > BY_VALUES_UP_TO
        )
    sizes = problem.precision.scales(point.x)
    # The first probe respects a small size. That is only a guess, so later steps may exceed it.
    units = np.maximum(sizes, 1.0)
    probes = _probe_steps(
        context, point, curvature, units if problem.lacks_gradient else sizes, noise
    )
    if hessian is not None:
        probes = _probe_steps(context, point, _balanced(hessian, probes), units, noise)
    if checks_structure and not _has_valid_slopes(context, probes, CENTRAL_STEP * sizes):
        return measure_probe_steps(context, point, hessian, noise)
    if not problem.lacks_gradient:
        for _ in range(_ATTEMPTS):
            probed, probe_rise, error = _by_gradient(context, probes, probes.steps)
            tried = probes
            if hessian is not None:
                break
            old, probes = probes, _probe_steps(context, point, curvature + probed, units, noise)
            is_too_long = probe_rise > _MAX_RISE * point.x.size * probes.tolerance.rise
            if not (is_too_long or largest(probes.steps / old.steps) > _MAX_STRETCH):
                break
        allowed = _MISMATCH * tried.tolerance.rise + NOISE_MARGIN * probes.tolerance.noise
        if abs(error) > allowed + _DERIVATIVE_ERROR * dot(gradient_terms(point), tried.steps):
            # A wrong slope's error shrinks with the step, and the trapezoid rule's with its cube.
            shorter = _by_gradient(context, tried, _SHORTER * tried.steps)[2]
            is_mismatched = abs(shorter) > max(_SHORTER**2 * abs(error), probes.tolerance.noise)
        if hessian is None and point.x.size > COMPLETE_UP_TO and not is_mismatched:
            probed = _equilibrated(context, probes, probed)
            probes = _probe_steps(context, point, curvature + probed, units, noise)
    return probes._replace(is_mismatched=is_mismatched)


def _probe_steps(
    context: SolveContext, point: Point, curvature: Array, sizes: Array, noise: float
) -> ProbeSteps:
    tolerance = decrease_tolerance(context, point, curvature, noise)
    curved = np.sqrt(tolerance.rise / curvature)
    steps = np.where(curvature > 0, np.minimum(curved, _LONGEST_STEP * sizes), LOCAL * sizes)
    # A variable that rests at 0 shows no size, but its slope tells on what scale it matters.
    linear, problem = tolerance.rise / LOCAL / gradient_terms(point), context.problem
    plausible = _LONGEST_STEP * np.minimum(problem.upper - problem.lower, largest(sizes))
    steps = np.where((curvature == 0) & (linear < plausible), linear, np.minimum(steps, linear))
    if point.y.size and largest(steps) > _STEP_SPREAD * (shortest := smallest(steps)):
        # Rows that share an overlong step look dependent, so such a step is cut to their scale.
        lengths = _row_lengths(problem, point)
        is_overlong = (steps >= LOCAL * sizes) & (lengths > 0) & (steps > lengths)
        steps = np.where(is_overlong, np.maximum(LOCAL * lengths, shortest), steps)
    steps = np.maximum(steps, problem.precision.shortest(point.x))
    radius = np.maximum(np.maximum(sizes, 1.0), steps / LOCAL)
    return ProbeSteps(point, tolerance, curvature, steps, radius, False)


def _balanced(hessian: Matrix, probes: ProbeSteps) -> Array:
    """Curvatures that bound the Hessian's rows too, as its diagonal may be zero at a saddle."""
    steps, longest = probes.steps, _LONGEST_STEP * probes.radius
    curvature = row_maxima(hessian, steps) / steps
    for _ in range(_BALANCINGS):
        steps = np.minimum(np.sqrt(probes.tolerance.rise / curvature), longest)
        curvature = np.sqrt(curvature * row_maxima(hessian, steps) / steps)
    return curvature


def _by_gradient(
    context: SolveContext, probes: ProbeSteps, steps: Array
) -> tuple[Array, float, float]:
    """From one generic step: rough curvatures, their rise, and the trapezoid rule's error."""
    problem, point, n = context.problem, probes.point, probes.steps.size
    step = problem.precision.generic_step(point.x, steps)
    change, probe = _gradient_change(problem, point, step)
    if not all_finite(change):  # A slope near zero may have suggested far too long a step.
        local = np.minimum(steps, LOCAL * problem.precision.scales(point.x))
        is_same = np.array_equal(local, steps)
        return (np.zeros(n), 0.0, 0.0) if is_same else _by_gradient(context, probes, local)
    step, before = probe.x - point.x, point.lagrangian_gradient(point.y)
    error = probe.objective - point.objective - dot(before + 0.5 * change, step)
    if problem.is_differenced:  # Only the objective's gradient is being checked.
        error += dot(before - point.gradient, step)
    else:
        error += dot(point.y, probe.constraints - point.constraints)
    is_above_rounding = abs(change) > NOISE_MARGIN * EPSILON * gradient_terms(point)
    return (
        np.where(is_above_rounding & (step != 0), abs(change / step), 0.0),
        one_norm(change * step),
        error,
    )


def _equilibrated(context: SolveContext, probes: ProbeSteps, rough: Array) -> Array:
    """Curvatures that balance the norms of the Hessian's rows, as random products show them.

    The steps precondition a large problem's conjugate gradients, and chance in them would spoil
    that. So variables keep the ratios of their sizes unless they clearly differ. Those that have
    no room for the probes, or no effect, keep their `rough` curvature.
    """
    problem, point, rise = context.problem, probes.point, probes.tolerance.rise
    room = np.minimum(point.x - problem.lower, problem.upper - point.x)
    if not np.count_nonzero(is_used := (room > probes.steps) & (rough > 0)):
        return rough
    random, sizes = np.random.default_rng(0), problem.precision.sizes
    steps = sizes * np.exp(_clear_part(np.log(probes.steps / sizes), is_used))
    for _ in range(_ATTEMPTS):
        moves = np.clip(random.normal(size=(_PROBES, steps.size)), -1, 1) * is_used
        moves *= (steps := np.minimum(steps, np.minimum(room, _LONGEST_STEP * probes.radius)))
        changes = np.array([_gradient_change(problem, point, move)[0] for move in moves])
        if not all_finite(norms := np.linalg.norm(changes, axis=0) * steps / rise):
            return rough
        wanted = -0.5 * np.log(np.clip(norms, _MAX_STRETCH**-2, None))
        steps = steps * np.exp(change := _clear_part(wanted, is_used))
        middle = np.median(wanted[is_used])
        if smallest(change[is_used]) >= middle and abs(middle) < np.log(_MAX_RISE):
            break
    return np.where(is_used, rise / steps**2, rough)


def _clear_part(logs: Array, is_used: Mask) -> Array:
    """The logarithms, with their median in place of those that differ from it only by chance."""
    middle = np.median(logs[is_used])
    return np.where((logs < middle + _CHANCE[0]) | (logs > middle + _CHANCE[1]), logs, middle)


def _gradient_change(problem: Problem, point: Point, move: Array) -> tuple[Array, Values]:
    """The change in the Lagrangian's gradient, but for differenced rows, and the point reached."""
    probe = problem.probe(point.x + move)
    if not isfinite(probe.objective):
        return np.full(move.size, np.nan), probe
    has_rows = point.y.size and not problem.is_differenced
    jacobian = problem.jacobian(probe.x) if has_rows else point.jacobian
    there = Point(*probe, problem.gradient(probe.x), jacobian, point.y, point.z)
    return there.lagrangian_gradient(point.y) - point.lagrangian_gradient(point.y), probe


def _has_valid_slopes(context: SolveContext, probes: ProbeSteps, used: Array) -> bool:
    """Whether the Lagrangian's gradient, from differences with the steps `used`, is accurate.

    An error in any of its entries shows in the slope along a generic direction.
    """
    problem, point, (_, tolerance, curvature, steps, *_) = context.problem, probes.point, probes
    curvature = curvature * (curvature * used**2 > NOISE_MARGIN * tolerance.noise)
    if np.count_nonzero(_stretch(context, point, used, curvature, tolerance.noise, tolerance) > 1):
        return False
    lengths = 2 * _SHORTER * steps * np.random.default_rng(0).uniform(0.5, 1, (2, steps.size))
    moves = 0.5 * problem.precision.inward(point.x, lengths)
    table = values_at(problem, [point.x + part * move for move in moves for part in (1, 2)])
    changes = (table - np.append(point.objective, point.constraints)).dot(np.append(1.0, point.y))
    slopes = 2 * changes[::2] - 0.5 * changes[1::2]  # These are one-sided, and of second order.
    errors = abs(slopes - moves.dot(point.lagrangian_gradient(point.y)))
    return bool((errors <= _MISMATCH * _SHORTER * tolerance.rise).all())


def _by_differences(
    context: SolveContext, point: Point, noise: float, preconditions: bool
) -> tuple[Point, Array]:
    """Derivatives and curvatures by central differences, retaken until each step is suitable.

    Where the curvature `preconditions` conjugate gradients, noise must not hide it.
    """
    stretch, steps = None, None
    for _ in range(_ATTEMPTS):
        stencil = context.problem.stencil(point, 1.0, stretch)
        if steps is not None and np.array_equal(stencil.steps, steps):  # Bounds limit the steps.
            break
        steps = stencil.steps
        error = max(stencil.rounding, noise if context.problem.lacks_gradient else 0.0)
        curvature = abs(stencil.curvature)
        curvature = curvature * (curvature * steps**2 > NOISE_MARGIN * error)
        point = point._replace(gradient=stencil.gradient, jacobian=stencil.jacobian)
        tolerance = decrease_tolerance(context, point, curvature, max(noise, error))
        stretch = _stretch(context, point, steps, curvature, error, tolerance)
        if preconditions and error > _NOISY * tolerance.rise:
            local = LOCAL * context.problem.precision.scales(point.x) / steps
            stretch = np.where((curvature == 0) & (local > 2), np.maximum(stretch, local), stretch)
        if not np.count_nonzero(stretch != 1):
            break
    return point, curvature


def _stretch(
    context: SolveContext, point: Point, steps: Array, curvature: Array, error: float,
    tolerance: DecreaseTolerance,
) -> Array:  # fmt: skip
    """The factor that corrects each step, if it is too long or noise could hide a decrease."""
    x, stretch, rise = abs(point.x), np.ones(steps.size), curvature * steps**2
    finest = context.problem.precision.shortest(point.x)
    if np.count_nonzero(is_too_long := (rise > _MAX_RISE * tolerance.rise) & (steps > 2 * finest)):
        shorter = np.maximum(np.sqrt(tolerance.rise / rise), finest / steps)
        stretch = np.where(is_too_long, np.maximum(shorter, 1 / _MAX_STRETCH), 1.0)
    # With rows, a decrease can be a small difference between slopes, so these need more digits.
    # Without rows they need two, as terms that cancel make f's rounding larger than assumed.
    threshold = error / ACCEPTABLE if point.y.size else NOISE_MARGIN**3 * error
    has_slope = abs(point.lagrangian_gradient(point.y)) * steps > threshold
    if np.count_nonzero(is_unresolved := (curvature == 0) & ~has_slope):
        rows, unit = _row_lengths(context.problem, point), np.maximum(x, 1.0)
        slopes = np.where(abs(point.gradient) * steps > NOISE_MARGIN * error, point.gradient, 0.0)
        lengths = np.minimum(np.where(rows > 0, rows, np.inf), tolerance.scale / abs(slopes))
        lengths = np.maximum(np.fmin(lengths, _MAX_LENGTH * unit), x)
        # If the Lagrangian barely changes over this length, take one from the objective's slope.
        is_idle = gradient_terms(point) * lengths < tolerance.margin
        own = np.where(point.gradient, tolerance.scale / abs(point.gradient), lengths)
        lengths = np.where(is_idle, np.maximum(own, unit), lengths)
        wanted = np.minimum(error * lengths / tolerance.margin, _MAX_STRETCH * unit)
        longer = np.minimum(wanted, np.maximum(_MAX_STRETCH * steps, CENTRAL_STEP * unit))
        stretch = np.where(is_unresolved & (wanted > 2 * steps), longer / steps, stretch)
    return stretch


def _row_lengths(problem: Problem, point: Point) -> Array:
    """The least move of each variable that changes a row by all its terms; 0 if it is in none."""
    if not point.y.size:
        return np.zeros(point.x.size)
    terms = absolute(point.jacobian).dot(abs(point.x)) + abs(point.constraints)
    terms = np.maximum(terms, problem.limit_sizes)  # Its terms may all be near 0 by chance.
    steepest = column_range(point.jacobian, 1 / (terms + np.finfo(float).tiny))[1]
    return np.where(steepest > 0, 1 / steepest, 0.0)
