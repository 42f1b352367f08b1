"""The first look at a point: how far each variable alone must move to change the Lagrangian.

These steps are the units in which the rest of the verdict works, so that neither a variable's own
unit nor its distance from zero enters. They prove nothing, since a valley may run between the axes.
"""

from __future__ import annotations

from math import isfinite
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, all_finite, dot, irregular, largest, one_norm, smallest
from ..derivatives.differences import CENTRAL_STEP
from ..derivatives.noise import inward_step
from ..linalg.matrix import Matrix, absolute, column_range, row_maxima
from ..problem.base import Point
from ..problem.probing import probe_at, values_at
from ..tolerances import ACCEPTABLE
from .context import SolveContext
from .tolerance import NOISE_LEVELS, DecreaseTolerance, decrease_tolerance, gradient_terms

# Of its size, the step of a variable with no curvature, and the longest of one with some. At the
# first, a variable that matters as much as the objective's scale makes the usual rise.
LOCAL, _LONGEST_STEP = 3e-4, 0.1
FINEST = 1e3 * EPSILON  # of a variable: a shorter step is mostly rounding
_RETAKES, _MOST_STRETCH = 6, 1e3  # so the steps of differences can change by 18 decades
_WIDE = 1e2  # rises: a longer probe may have stepped over the shape of the function
_SILENT_REACH = 1e10  # sizes over which a variable that no difference shows might matter
_UNEVEN = 1e4  # steps that differ by less cannot make independent rows look dependent
_BALANCINGS = 3  # each takes the root of the imbalance between a Hessian's rows
_APPROXIMATE = 1e-4  # the relative error of derivatives that a framework takes by differences
_SHORTER = 0.03  # a second probe, beside the first
_MISMATCH = 1e-2  # of the rise: far more than the trapezoid rule's error, and less than any gain


class Axes(NamedTuple):
    """What is known along the variables.

    Attributes
    ----------
    point : Point
        With its differences taken again where their steps did not suit.
    curvature : Array
        The magnitude of the Lagrangian's second derivative, or 0 where none showed.
    steps : Array
        Over which each variable changes the Lagrangian by about the tolerance's `rise`.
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


def measure_axes(
    context: SolveContext,
    point: Point,
    hessian: Matrix | None,
    noise: float,
    is_structured: bool = False,
) -> Axes:
    """Look along the variables, given the Lagrangian's `hessian` if it is known.

    Differences are taken one variable at a time, unless the point `is_structured` and the values
    confirm the derivatives that it has.
    """
    problem, is_mismatched = context.problem, False
    curvature: Array = np.zeros(point.x.size)
    is_on_trial = problem.is_differenced and is_structured and hessian is not None
    if problem.is_differenced and not is_on_trial:
        point, curvature = _by_differences(context, point, noise)
    sizes = np.maximum(abs(point.x), problem.differences.sizes)
    # The first probe respects a small size. That is only a guess, so later steps may exceed it.
    units = np.maximum(sizes, 1.0)
    axes = _axes(context, point, curvature, units if problem.lacks_gradient else sizes, noise)
    if hessian is not None:
        axes = _axes(context, point, _balanced(hessian, axes), units, noise)
    if is_on_trial and not _has_true_slopes(context, axes, CENTRAL_STEP * sizes):
        return measure_axes(context, point, hessian, noise)
    if not problem.lacks_gradient:
        for _ in range(_RETAKES):
            probed, energy, error = _by_gradient(context, axes, axes.steps)
            tried = axes
            if hessian is not None:
                break
            old, axes = axes, _axes(context, point, curvature + probed, units, noise)
            is_wide = energy > _WIDE * point.x.size * axes.tolerance.rise
            if not (is_wide or largest(axes.steps / old.steps) > _MOST_STRETCH):
                break
        allowed = _MISMATCH * tried.tolerance.rise + NOISE_LEVELS * axes.tolerance.noise
        if abs(error) > allowed + _APPROXIMATE * dot(gradient_terms(point), tried.steps):
            # A wrong slope's error shrinks with the step, and the trapezoid rule's with its cube.
            shorter = _by_gradient(context, tried, _SHORTER * tried.steps)[2]
            is_mismatched = abs(shorter) > max(_SHORTER**2 * abs(error), axes.tolerance.noise)
    return axes._replace(is_mismatched=is_mismatched)


def _axes(
    context: SolveContext, point: Point, curvature: Array, sizes: Array, noise: float
) -> Axes:
    tolerance = decrease_tolerance(context, point, curvature, noise)
    bent = np.sqrt(tolerance.rise / curvature)
    steps = np.where(curvature > 0, np.minimum(bent, _LONGEST_STEP * sizes), LOCAL * sizes)
    # A variable that rests at 0 shows no size, but its slope tells on what scale it matters.
    sloped, problem = tolerance.rise / LOCAL / gradient_terms(point), context.problem
    plausible = _LONGEST_STEP * np.minimum(problem.upper - problem.lower, largest(sizes))
    steps = np.where((curvature == 0) & (sloped < plausible), sloped, np.minimum(steps, sloped))
    if point.y.size and largest(steps) > _UNEVEN * (shortest := smallest(steps)):
        # Rows that share an overlong step look dependent, so an idle variable takes their scale.
        lengths = _row_lengths(point)
        is_overlong = (steps >= LOCAL * sizes) & (lengths > 0) & (steps > lengths)
        steps = np.where(is_overlong, np.maximum(LOCAL * lengths, shortest), steps)
    steps = np.maximum(steps, FINEST * abs(point.x + problem.origin))
    radius = np.maximum(np.maximum(sizes, 1.0), steps / LOCAL)
    return Axes(point, tolerance, curvature, steps, radius, False)


def _balanced(hessian: Matrix, axes: Axes) -> Array:
    """Curvatures that bound the Hessian's rows too, as its diagonal may be zero at a saddle."""
    steps, longest = axes.steps, _LONGEST_STEP * axes.radius
    curvature = row_maxima(hessian, steps) / steps
    for _ in range(_BALANCINGS):
        steps = np.minimum(np.sqrt(axes.tolerance.rise / curvature), longest)
        curvature = np.sqrt(curvature * row_maxima(hessian, steps) / steps)
    return curvature


def _by_gradient(context: SolveContext, axes: Axes, steps: Array) -> tuple[Array, float, float]:
    """From one generic step: rough curvatures, their rise, and the trapezoid rule's error."""
    problem, point, n = context.problem, axes.point, axes.steps.size
    step = inward_step(point.x, steps * irregular(n), problem.lower, problem.upper)
    probe = probe_at(problem, point.x + step)
    if not isfinite(probe.objective):
        return np.zeros(n), 0.0, 0.0
    step, jacobian = probe.x - point.x, point.jacobian
    if point.y.size and not problem.is_differenced:
        jacobian = problem.jacobian(probe.x)
    probe = probe._replace(gradient=problem.gradient(probe.x), jacobian=jacobian)
    before = point.lagrangian_gradient(point.y)
    if not all_finite(change := probe.lagrangian_gradient(point.y) - before):
        return np.zeros(n), 0.0, 0.0
    error = probe.objective - point.objective - dot(before + 0.5 * change, step)
    if problem.is_differenced:  # only the objective's derivative is on trial
        assert point.gradient is not None
        error += dot(before - point.gradient, step)
    else:
        error += dot(point.y, probe.constraints - point.constraints)
    is_audible = abs(change) > NOISE_LEVELS * EPSILON * gradient_terms(point)
    return (
        np.where(is_audible & (step != 0), abs(change / step), 0.0),
        one_norm(change * step),
        error,
    )


def _has_true_slopes(context: SolveContext, axes: Axes, used: Array) -> bool:
    """Whether the Lagrangian's gradient, from differences with the steps `used`, can be believed.

    An error in any of its entries shows in the slope along a generic direction.
    """
    problem, point, (_, tolerance, curvature, steps, *_) = context.problem, axes.point, axes
    curvature = curvature * (curvature * used**2 > NOISE_LEVELS * tolerance.noise)
    if np.count_nonzero(_stretch(context, point, used, curvature, tolerance.noise, tolerance) > 1):
        return False
    lengths = 2 * _SHORTER * steps * np.random.default_rng(0).uniform(0.5, 1, (2, steps.size))
    moves = 0.5 * inward_step(point.x, lengths, problem.lower, problem.upper)
    table = values_at(problem, [point.x + part * move for move in moves for part in (1, 2)])
    changes = (table - np.append(point.objective, point.constraints)).dot(np.append(1.0, point.y))
    slopes = 2 * changes[::2] - 0.5 * changes[1::2]  # one-sided, and of second order
    errors = abs(slopes - moves.dot(point.lagrangian_gradient(point.y)))
    return bool((errors <= _MISMATCH * _SHORTER * tolerance.rise).all())


def _by_differences(context: SolveContext, point: Point, noise: float) -> tuple[Point, Array]:
    """Central differences, whose steps are changed until each can be believed."""
    stretch, steps = None, None
    for _ in range(_RETAKES):
        stencil = context.problem.differences.stencil(point, 1.0, stretch)
        if steps is not None and np.array_equal(stencil.steps, steps):  # the bounds are near
            break
        steps = stencil.steps
        error = max(stencil.rounding, noise if context.problem.lacks_gradient else 0.0)
        curvature = abs(stencil.curvature)
        curvature = curvature * (curvature * steps**2 > NOISE_LEVELS * error)
        point = point._replace(gradient=stencil.gradient, jacobian=stencil.jacobian)
        tolerance = decrease_tolerance(context, point, curvature, max(noise, error))
        stretch = _stretch(context, point, steps, curvature, error, tolerance)
        if not np.count_nonzero(stretch != 1):
            break
    return point, curvature


def _stretch(
    context: SolveContext, point: Point, steps: Array, curvature: Array, error: float,
    tolerance: DecreaseTolerance,
) -> Array:  # fmt: skip
    """The factor for each step that is so short that noise could hide a gain, or else too long."""
    assert point.gradient is not None
    x, stretch, rise = abs(point.x), np.ones(steps.size), curvature * steps**2
    finest = FINEST * abs(point.x + context.problem.origin)
    if np.count_nonzero(is_wide := (rise > _WIDE * tolerance.rise) & (steps > 2 * finest)):
        shorter = np.maximum(np.sqrt(tolerance.rise / rise), finest / steps)
        stretch = np.where(is_wide, np.maximum(shorter, 1 / _MOST_STRETCH), 1.0)
    # Under rows, a gain can be a small difference between slopes, so these need more digits.
    clear = error / ACCEPTABLE if point.y.size else NOISE_LEVELS * error
    is_plain = abs(point.lagrangian_gradient(point.y)) * steps > clear
    if np.count_nonzero(is_unseen := (curvature == 0) & ~is_plain):
        rows, unit = _row_lengths(point), np.maximum(x, 1.0)
        slopes = np.where(abs(point.gradient) * steps > NOISE_LEVELS * error, point.gradient, 0.0)
        lengths = np.minimum(np.where(rows > 0, rows, np.inf), tolerance.scale / abs(slopes))
        lengths = np.maximum(np.fmin(lengths, _SILENT_REACH * unit), x)
        # A length over which the variable does nothing to the Lagrangian is no evidence.
        is_idle = gradient_terms(point) * lengths < tolerance.margin
        own = np.where(point.gradient, tolerance.scale / abs(point.gradient), lengths)
        lengths = np.where(is_idle, np.maximum(own, unit), lengths)
        wanted = np.minimum(error * lengths / tolerance.margin, _MOST_STRETCH * unit)
        longer = np.minimum(wanted, np.maximum(_MOST_STRETCH * steps, CENTRAL_STEP * unit))
        stretch = np.where(is_unseen & (wanted > 2 * steps), longer / steps, stretch)
    return stretch


def _row_lengths(point: Point) -> Array:
    """The least move of each variable that changes a row by all its terms; 0 if it is in none."""
    assert point.jacobian is not None
    if not point.y.size:
        return np.zeros(point.x.size)
    terms = absolute(point.jacobian).dot(abs(point.x)) + abs(point.constraints)
    steepest = column_range(point.jacobian, 1 / (terms + np.finfo(float).tiny))[1]
    return np.where(steepest > 0, 1 / steepest, 0.0)
