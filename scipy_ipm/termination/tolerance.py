"""By how much a point must be lower than another to count as lower."""

from __future__ import annotations

from math import frexp
from typing import NamedTuple

import numpy as np

from ..arrays import DUST, EPSILON, Array, dot, largest, max_norm
from ..linalg.matrix import absolute
from ..problem.base import Point
from .case import Case
from .errors import ACCEPTABLE

# An objective that ends at 0 has no size of its own. Its scale is then the first part of its
# variation, or of the user's unit if that is less. Newton's steps pursue it to the second part.
_OF_THE_VARIATION, _FINE = 1e-3, 1e-8
# Of the margin. Along a curved valley each of Newton's steps gains little, so one that merely
# promises less than the margin does not show that the end is near.
_SETTLED = 1e-4
_LEAST = 1e-100  # a scale whose small parts do not yet underflow
_SINGLE = 2.0**-24  # the last digit of single precision
NOISE_LEVELS = 10.0  # a smaller difference between two values may be noise
_RISE, _RISE_OVER_NOISE = 0.1, 300.0  # of the tolerance and the noise: local, but with two digits
# Of the objective or its unit: more noise hides any minimum. Of its fall: what the rounding of x
# may leave of a sum of squares that has vanished.
_MAX_NOISE, _VANISHED = 1e-3, 1e-20
_RUN_AWAY = 1e6  # times the start or the user's unit


class DecreaseTolerance(NamedTuple):
    """Sizes of changes in the objective.

    Attributes
    ----------
    margin : float
        The least decrease that refutes a minimum.
    settled : float
        The gain of Newton's step below which no further step is needed to see where they lead.
    noise : float
        The error in a value of the Lagrangian.
    rise : float
        The second difference that probes aim at.
    is_far_out : bool
        Whether x has run far from the start, into a deep fall or into noise. Such a run may end
        where it meets rounding, with or without a minimum.
    is_swamped : bool
        Whether the noise is so large that no test at this point means anything.
    """

    scale: float
    margin: float
    settled: float
    noise: float
    rise: float
    is_far_out: bool
    is_swamped: bool

    @property
    def can_zoom(self) -> bool:
        """Whether the noise would allow shorter probes."""
        return self.rise > 2 * _RISE_OVER_NOISE * self.noise


def gradient_terms(point: Point) -> Array:
    """`|∇f| + |J|ᵀ|y|`, the magnitudes that cancel in the Lagrangian's gradient."""
    assert point.gradient is not None and point.jacobian is not None
    terms = abs(point.gradient)
    return terms + absolute(point.jacobian).T.dot(abs(point.y)) if point.y.size else terms


def decrease_tolerance(
    case: Case, point: Point, curvature: Array | float = 0.0, noise: float = 0.0
) -> DecreaseTolerance:
    """The tolerance at a point with this `curvature` along each variable, and measured `noise`.

    The scale is |f|, unless the objective varies by much less or by much more than that.
    """
    problem, options, value = case.problem, case.options, abs(point.objective)
    terms, x, start = gradient_terms(point), abs(point.x), abs(case.start)
    lengths, fall = np.maximum(x, start), abs(case.first_objective - point.objective)
    sizes = np.maximum(lengths, problem.differences.sizes)
    variation = max(max_norm((terms + curvature * sizes) * sizes), fall) or value or EPSILON
    # The sizes of variables near 0 are only guesses, which must not make the tolerance looser.
    seen = max(max_norm((terms + curvature * lengths) * lengths), fall)
    scale = max(
        min(value, variation),
        _OF_THE_VARIATION * min(seen, 1.0),
        EPSILON * min(variation, 1.0),
        _LEAST,
    )
    # A smooth minimum near 0 can be found to many more digits, and a fit's may need them.
    floor = _OF_THE_VARIATION * min(max_norm(terms * lengths), 1.0)
    fine = max(min(value, variation), floor, _FINE / _OF_THE_VARIATION * scale)

    grid = EPSILON * abs(point.x + problem.origin)
    rounding = _rounding(point.objective) + dot(terms + curvature * grid, grid)
    if point.y.size:
        rounding += EPSILON * dot(abs(point.y), abs(point.constraints) + problem.constant_terms)
    if problem.is_differenced:  # what a move of the user's own step could gain is noise
        steps = problem.differences.coarseness(point.x)
        rounding += dot(curvature * steps, steps) / NOISE_LEVELS
    noise = max(noise, rounding)
    allowed = max(options.tol, options.barrier_tol, ACCEPTABLE) * scale
    is_swamped = noise > max(_MAX_NOISE * max(value, min(variation, 1.0)), _VANISHED * fall, _LEAST)
    is_swamped &= not value <= NOISE_LEVELS * noise <= DUST  # a difference of numbers near 1
    is_far_out = -2 * fall < point.objective < 0 or noise > NOISE_LEVELS * rounding
    is_far_out = is_far_out and largest(x / np.maximum(start, 1.0)) > _RUN_AWAY
    is_swamped |= is_far_out and NOISE_LEVELS * noise > allowed
    rise = max(_RISE * ACCEPTABLE * case.zoom * fine, _RISE_OVER_NOISE * noise)
    settled = max(ACCEPTABLE * min(fine, _SETTLED * scale), (allowed / scale) ** 2 * fine)
    margin, settled = allowed + NOISE_LEVELS * noise, min(settled, allowed) + NOISE_LEVELS * noise
    return DecreaseTolerance(scale, margin, settled, noise, rise, is_far_out, is_swamped)


def _rounding(value: float) -> float:
    """The last digit of a value. A fraction with the digits of single precision is taken for such."""
    fraction = frexp(value)[0]
    is_single = (fraction / _SINGLE).is_integer() and not (fraction / _SINGLE**0.5).is_integer()
    return abs(value) * (2 * _SINGLE if is_single and not value.is_integer() else EPSILON)
