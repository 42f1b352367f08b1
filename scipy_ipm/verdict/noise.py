"""Whether noise is in the way, and whether a model that was measured through it shows a minimum."""

from __future__ import annotations

import numpy as np

from ..arrays import ROUND_OFF, Array, largest, max_norm
from ..model.context import SolveContext
from ..model.estimate import lagrangian_noise
from ..model.frame import Finding, convex
from ..model.tolerance import DEFEATS_DIFFERENCES, decrease_tolerance
from ..problem.base import Point, Problem
from ..problem.probing import noise_at, values_at
from ..tolerances import ACCEPTABLE, NOISE_MARGIN, WIDTHS_LEFT
from .record import Verdict

_CRAMPED = 4.0  # A direction cannot be lengthened if the bounds allow less than this multiple.
_ENOUGH = 0.5  # Every direction must make this fraction of the rise, unless it is at its longest.
_LEFT = 0.1  # However slight the noise, this fraction of the margin may be left to gain.
_UNKEPT = 3  # After so many promises that were not kept, the model may promise twice as much.
# Noise hides the objective if it exceeds these fractions of both its value and its variation.
_OF_VALUE, _OF_VARIATION = 0.03, 1e-3
# A sharp bend can pass for noise of up to this many margins. So such noise must show again, on a
# line of the second fraction of the length.
_BEND, _SHORTER = 1e-2, 1e-2
_JUMP_RADIUS = 1e-4  # Jumps are sought within this fraction of the variables' sizes.
# A jump keeps this part of its height through at least so many bisections, to this many sizes.
_KEPT, _BISECTIONS, _NARROW = 0.2, 5, 5e-6


def shows_a_minimum(context: SolveContext, finding: Finding, idle: int) -> bool:
    """Whether a model leaves only noise to gain, and its directions were probed far enough.

    The last `idle` models have promised decreases that their steps did not find.
    """
    model, curvature, tolerance, rise, width, longest, gain, is_refuted = finding
    left = (
        _LEFT * tolerance.margin
        if width > DEFEATS_DIFFERENCES * tolerance.margin
        else tolerance.settled
    )
    if is_refuted or not gain < (1 + idle / _UNKEPT) * max(WIDTHS_LEFT * width, left):
        return False
    parts = model.frame.directions / longest
    is_cramped = model.frame.room(context.problem, model.centre.x) < _CRAMPED
    granted = 2 * rise * (parts.dot(parts.T) + np.diag(is_cramped))
    return bool(np.linalg.eigvalsh(convex(curvature) + granted)[0] > _ENOUGH * rise)


def hides_the_objective(
    context: SolveContext, objective: float, variation: float, width: float
) -> bool:
    """Whether noise of this `width` is too large for a minimum to mean anything."""
    return width > max(
        _OF_VALUE * abs(objective), _OF_VARIATION * variation, context.options.absolute_margin
    )


def exceeds_the_margin(context: SolveContext, found: Verdict) -> bool:
    """Whether the verdict's noise may hide more than the margin of a function that has none."""
    tolerance = found.probes.tolerance if found.probes else decrease_tolerance(context, found.point)
    usual = max(context.options.margin, ACCEPTABLE) * tolerance.scale
    return WIDTHS_LEFT * found.noise > usual and not _is_zero(found.point, found.noise)


def noise_in_the_way(
    context: SolveContext, point: Point, line: Array | None = None
) -> Array | None:
    """The noise in the objective and in each row, if it defeats differences and is not rounding.

    Jumps are sought on the `line`, if one has blocked a search.
    """
    # Noise may have spoiled the gradient, which therefore has no say in the objective's scale.
    problem = context.problem
    tolerance = decrease_tolerance(context, point._replace(gradient=0 * point.x))
    # A wider margin leaves the probes as short as they are, and as sensitive to noise.
    margin = min(tolerance.margin, ACCEPTABLE * tolerance.scale + NOISE_MARGIN * tolerance.noise)
    least = max(DEFEATS_DIFFERENCES * margin, NOISE_MARGIN * tolerance.noise)
    sizes = np.where(point.x == 0, problem.precision.sizes, abs(point.x))
    noise = noise_at(problem, point.x, lengths := np.maximum(sizes, abs(context.first.x)))
    if least < lagrangian_noise(noise, point) < _BEND * tolerance.margin:
        noise *= noise < NOISE_MARGIN * noise_at(problem, point.x, _SHORTER * lengths)
    grid = abs(point.lagrangian_gradient(point.y)).dot(problem.precision.resolution(point.x))
    if not lagrangian_noise(noise, point) > least:
        line = (
            problem.precision.generic_step(point.x, _JUMP_RADIUS * sizes) if line is None else line
        )
        noise = _jumps(problem, point, line, sizes, least) / 2
    width = lagrangian_noise(noise, point)
    is_rounding = width <= NOISE_MARGIN * grid or _is_zero(point, width)
    return noise if width > least and not is_rounding else None


def _is_zero(point: Point, width: float) -> bool:
    """Whether the objective is 0 but for rounding, as in a difference of numbers near 1."""
    return abs(point.objective) <= NOISE_MARGIN * width and width <= ROUND_OFF


def _jumps(problem: Problem, point: Point, line: Array, sizes: Array, least: float) -> Array:
    """What the functions jump by near the point, as an adaptive simulator's do; 0 if nothing.

    Bisection follows the steepest part of a line. There a jump keeps its height, and shape fades.
    """
    positions, weights = np.linspace(-1, 1, 5), np.append(1.0, point.y)
    line = line * (np.minimum(point.x - problem.lower, problem.upper - point.x) >= abs(line))
    table = np.tile(np.append(point.objective, point.constraints), (positions.size, 1))
    table[positions != 0] = values_at(problem, [point.x + t * line for t in positions if t])
    slopes = np.median(np.diff(table, axis=0), axis=0) / (positions[1] - positions[0])
    table -= np.outer(positions, slopes)
    first = largest(abs(np.diff(table.dot(weights))))
    for _ in range(max(_BISECTIONS, int(np.log2(1 + max_norm(line / sizes) / _NARROW)))):
        heights = abs(np.diff(table.dot(weights)))
        if not max(least, _KEPT * first) < largest(heights) < np.inf:
            return np.zeros(weights.size)
        part = int(heights.argmax())
        positions = np.linspace(positions[part], positions[part + 1], 3)
        middle = values_at(problem, [point.x + positions[1] * line])[0] - positions[1] * slopes
        table = np.array((table[part], middle, table[part + 1]))
    jumps: Array = abs(table[2] - table[0])
    return jumps
