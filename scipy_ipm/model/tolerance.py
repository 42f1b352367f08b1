"""By how much a point must be lower than another to count as lower."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, ROUND_OFF, Array, dot, largest, max_norm
from ..linalg.matrix import absolute
from ..problem.base import Point
from ..tolerances import ACCEPTABLE, NOISE_MARGIN, WIDTHS_LEFT
from .context import SolveContext

# An objective that ends at 0 has no size of its own. Its scale is then this fraction of its
# variation, or of 1 if that is less.
VARIATION_FRACTION = 1e-3
_FINE_SCALE = 1e-5  # Near f = 0, Newton's steps work to this fraction of the scale.
# Newton's steps have converged once they predict this fraction of the margin. Along a curved valley
# each step achieves little, so predicting less than the margin does not show that the end is near.
_SETTLED = 1e-4
_COARSELY_SETTLED = 0.5  # Towards an asymptote, they may predict this fraction.
_VALUE_SETTLED = 0.03  # Where only the objective's value is wanted, they may predict this one.
CONDITION = 1e3  # The largest gradient that `tol` allows leaves about this times tol² to gain.
_MIN_SCALE = 1e-280  # Small fractions of this scale do not yet underflow.
# The rise is the larger of these multiples of the default tolerance and of the noise, so that
# probes are local but still give two digits.
_RISE, RISE_OVER_NOISE = 0.1, 300.0
_MAX_NOISE = 1e-3  # Noise above this fraction of the objective or its unit hides any minimum.
_NOTICEABLE_NOISE = 1e-4  # Noise above this fraction of the margin lengthens the probes.
DEFEATS_DIFFERENCES = 1e-3  # Through noise of this many margins, differences cannot reach one.
_DIVERGED = 1e6  # A variable has diverged beyond this multiple of max(|x0|, 1).
# An objective within noise that is below this fraction of its decrease has reached 0, and its sign
# is chance. A run to infinity meets far more noise than that.
_VANISHED = 1e-10


class DecreaseTolerance(NamedTuple):
    """The thresholds against which changes in the objective are judged.

    Attributes
    ----------
    margin : float
        The least decrease that refutes a minimum.
    settled : float
        The predicted decrease below which Newton's steps count as converged.
    noise : float
        The error in a value of the Lagrangian.
    rise : float
        The second difference that probes aim at.
    is_far_out : bool
        Whether x has diverged from the start, with a large decrease in f or with noise. Such a run
        may end where it meets rounding, with or without a minimum.
    is_too_noisy : bool
        Whether the noise is so large that no test at this point means anything.
    """

    scale: float
    margin: float
    settled: float
    noise: float
    rise: float
    is_far_out: bool
    is_too_noisy: bool

    @property
    def is_noisy(self) -> bool:
        """Whether most of the margin is noise."""
        return 2 * NOISE_MARGIN * self.noise > self.margin

    @property
    def has_noise(self) -> bool:
        """Whether the noise is a noticeable part of the margin, which rounding seldom is."""
        return self.noise > _NOTICEABLE_NOISE * self.margin

    @property
    def allows_shorter_probes(self) -> bool:
        """Whether the noise would allow shorter probes."""
        return self.rise > 2 * RISE_OVER_NOISE * self.noise


def gradient_terms(point: Point) -> Array:
    """`|∇f| + |J|ᵀ|y|`, the magnitudes that cancel in the Lagrangian's gradient."""
    terms = abs(point.gradient)
    return terms + absolute(point.jacobian).T.dot(abs(point.y)) if point.y.size else terms


def decrease_tolerance(
    context: SolveContext, point: Point, curvature: Array | float = 0.0, noise: float = 0.0
) -> DecreaseTolerance:
    """The tolerance at a point with this `curvature` along each variable, and measured `noise`.

    The scale is |f|, unless the objective varies by much less or by much more than that.
    """
    terms, value = gradient_terms(point), abs(point.objective)
    lengths = np.maximum(abs(point.x), abs(context.first.x))
    decrease = abs(context.first.objective - point.objective)

    def variation_over(lengths: Array) -> float:
        return max(max_norm((terms + curvature * lengths) * lengths), decrease)

    # The sizes of variables near 0 are only guesses, so they may cap the scale but not raise it.
    variation = variation_over(
        np.maximum(lengths, np.minimum(context.problem.precision.sizes, 1.0))
    )
    variation = variation or value or EPSILON
    own, least = min(value, variation), max(EPSILON * min(variation, 1.0), _MIN_SCALE)
    observed = min(variation_over(lengths), 1.0)
    scale = max(own, VARIATION_FRACTION * observed, least)
    # A smooth minimum near 0 can be found to many more digits, and a fit's may need them.
    fine = max(own, VARIATION_FRACTION * min(max_norm(terms * lengths), 1.0), _FINE_SCALE * scale)

    options = context.options
    relative = options.stricter(options.margin, scale, ACCEPTABLE)
    rounding = _rounding(context, point, terms, curvature)
    noise, allowed = max(noise, rounding), options.absolute_margin or relative * scale
    asked = CONDITION * options.stricter(options.tol, scale, 0.0) ** 2 * fine
    usual = min(relative, ACCEPTABLE)  # A wider margin leaves the probes as they are.
    settled = min(max(usual * min(fine, _SETTLED * scale), asked), allowed)
    if options.absolute_margin:
        settled = _VALUE_SETTLED * allowed
    if context.is_coarse:
        fine, settled = scale, _COARSELY_SETTLED * allowed
    rise = max(
        _RISE * usual * context.probe_scale * fine, RISE_OVER_NOISE * noise, context.least_rise
    )

    has_diverged = largest(abs(point.x) / np.maximum(abs(context.first.x), 1.0)) > _DIVERGED
    is_deep, noise_band = -2 * decrease < point.objective < 0, NOISE_MARGIN * noise
    is_deep &= not value <= noise_band <= _VANISHED * decrease
    is_far_out = has_diverged and (is_deep or noise > NOISE_MARGIN * rounding)
    most = max(_MAX_NOISE * max(value, observed or min(variation, 1.0)), _MIN_SCALE)
    is_zero = value <= noise_band <= ROUND_OFF  # As in a difference of numbers near 1.
    is_too_noisy = (noise > most and not is_zero) or (is_far_out and noise_band > allowed)
    settled += max(NOISE_MARGIN * rounding, WIDTHS_LEFT * noise)
    return DecreaseTolerance(
        scale, allowed + noise_band, settled, noise, rise, is_far_out, is_too_noisy
    )


def _rounding(context: SolveContext, point: Point, terms: Array, curvature: Array | float) -> float:
    """The error in the Lagrangian that the rounding of x and of the values must cause."""
    problem, grid = context.problem, context.problem.precision.resolution(point.x)
    rounding = EPSILON * abs(point.objective) + dot(terms + curvature * grid, grid)
    if point.y.size:
        rounding += EPSILON * dot(abs(point.y), abs(point.constraints) + problem.constant_terms)
    if problem.precision.given_steps:  # A decrease within the user's own step counts as noise.
        steps = problem.precision.user_steps(point.x)
        rounding += dot(curvature * steps, steps) / NOISE_MARGIN
    return rounding
