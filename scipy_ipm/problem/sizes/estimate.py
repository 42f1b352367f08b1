"""Estimates the sizes at the start, and follows them as the variables move.

Users' own units are usually well scaled, so a size stays 1 unless all the evidence says otherwise.
Once many variables are badly scaled, none of the units is trusted.
"""

from __future__ import annotations

from math import inf

import numpy as np

from ...arrays import ROUND_OFF, Array, Indices, Mask, all_finite, largest, power_of_two, smallest
from ...linalg.matrix import column_range
from ..base import Point, Problem
from .balance import balanced_sizes
from .probe import (
    INSENSITIVE,
    LARGE,
    SMALL,
    BasePoint,
    Response,
    are_round_off,
    base_point_at,
    probe,
    stacked,
    stacked_at,
    steepest_slopes,
)

_EXTREME = 1e100  # A size beyond this or its inverse would overflow when squared twice.
_MAX_PROBED = 200  # At most this many variables are probed at once, at up to a dozen calls each.
_SAMPLE = 6  # A large model has many similar variables, so this many are probed first.
_TINY_START = 1e-8  # A smaller start may be a zero, blurred by a solver or a subtraction.
_BADLY_SCALED = 0.25  # If this share of the sizes differs from 1, the rest are 1 only by luck.
# A larger ratio between the variables' steepest slopes suggests bad units rather than physics.
_MAX_SLOPE_RATIO = 1e6
_LEAST_ANCHOR = 1e-4  # A start below this fraction of its variable's size is effectively zero.
_RESIZE_RATIO = 100  # A size is updated once its variable is this many times larger or smaller.


def guess_sizes(problem: Problem, x: Array) -> Array:
    """Sizes from the starting point and the bounds alone."""
    # A tiny start on a bound usually stands for zero.
    shows_size = (x != 0) & ((x != problem.lower) & (x != problem.upper) | (abs(x) > 1))
    usual = np.minimum(problem.upper - problem.lower, 1.0)
    if np.count_nonzero(offset := problem.precision.offset):  # An offset dwarfs the size.
        usual = np.where(offset, np.minimum(usual, SMALL * np.abs(offset)), usual)
    return _snapped(np.where(shows_size, abs(x), usual))


def without_round_off(problem: Problem, x: Array) -> Array:
    """The start with its tiny entries set to zero, if the functions show them to be round-off."""
    ranges = problem.upper - problem.lower
    tiny = (abs(x) < _TINY_START * np.minimum(ranges, 1.0)) & (x != 0)
    if not np.count_nonzero(tiny):
        return x
    tiny &= (problem.lower <= 0) & (problem.upper >= 0)
    return np.where(tiny, 0.0, x) if tiny.any() and are_round_off(problem, x, tiny) else x


def estimate_sizes(problem: Problem, point: Point, x0: Array, guess: Array) -> Array:
    """Correct the `guess` by how the functions respond at `point`, which is `x0` pushed inside."""
    base = base_point_at(problem, point, point.x, stacked(point.constraints, point.objective))
    sizes, doubtful, looks_large = _sizes_from_slopes(problem, point, base, x0, guess)
    if not (np.count_nonzero(doubtful) or np.count_nonzero(guess != 1) or _slopes_vary(point)):
        return guess
    responses: dict[int, Response] = {}
    if np.count_nonzero(first := _affordable(doubtful, guess, looks_large)):
        base = _unpushed(problem, point, base, x0)
        is_near_zero = (abs(x0) < SMALL) | (x0 != point.x)
        for probed in (first, _affordable(~doubtful & is_near_zero, guess, looks_large)):
            for batch in _batches(probed):
                before = _snapped(sizes[batch])
                for j in batch.tolist():
                    found = responses[j] = probe(problem, base, j, guess[j])
                    sizes[j] = max(found.size, abs(base.x[j])) if found.size else guess[j]
                if np.array_equal(_snapped(sizes[batch]), before):
                    break
            if np.array_equal(_snapped(sizes), guess):
                break  # otherwise one variable's odd size may have hidden another's
    ranges = np.maximum(problem.upper - problem.lower, abs(point.x))
    snapped = _snapped(np.minimum(sizes, ranges))
    if x0.size > _MAX_PROBED or not (are_badly_scaled(snapped) or _slopes_vary(point)):
        return snapped
    anchors = np.where(abs(x0) > _LEAST_ANCHOR * sizes, abs(x0), 0.0)
    base = _unpushed(problem, point, base, x0)
    if not are_badly_scaled(snapped):
        if not are_badly_scaled(_snapped(balanced_sizes(problem, point, base, anchors, responses))):
            return snapped
    for j in np.flatnonzero(anchors == 0).tolist():
        responses[j] = responses.get(j) or probe(problem, base, j, guess[j])
    sizes = np.minimum(balanced_sizes(problem, point, base, anchors, responses), ranges)
    return power_of_two(np.clip(sizes, 1 / _EXTREME, _EXTREME))


def updated_sizes(sizes: Array, x: Array) -> Array:
    """The sizes, updated where `|x|` is far above its size, or far below a size that exceeds 1."""
    # The many variables of a large model are alike, and differ by chance. A size for each would
    # spoil the condition number, on which L-BFGS and conjugate gradients depend.
    growth = np.median(abs(x) / sizes) if x.size > _MAX_PROBED else 0.0
    sizes = sizes * power_of_two(np.array(growth)) if growth > _RESIZE_RATIO else sizes
    sizes = np.where(abs(x) > _RESIZE_RATIO * sizes, power_of_two(abs(x)), sizes)
    if growth > _RESIZE_RATIO:
        return sizes
    has_shrunk = (sizes > 1) & (abs(x) < sizes / _RESIZE_RATIO)
    return np.where(has_shrunk, power_of_two(np.maximum(abs(x), 1.0)), sizes)


def _sizes_from_slopes(
    problem: Problem, point: Point, base: BasePoint, x0: Array, guess: Array
) -> tuple[Array, Mask, Mask]:
    """Sizes from the slopes, and masks of the variables that are in doubt and that look large."""
    weights = np.where(base.magnitudes > 0, 1 / base.magnitudes, 0.0)
    # Slope / magnitude is the inverse of the distance over which a function changes by 100%.
    greatest = abs(point.gradient) * weights[-1]
    least = np.where(greatest > 0, greatest, inf)
    if point.y.size:
        of_rows = column_range(point.jacobian, weights[:-1])
        least, greatest = np.minimum(least, of_rows[0]), np.maximum(greatest, of_rows[1])
    # Where all slopes are lost in the rounding of the values, the model has saturated. Probes would
    # only find the edge of that plateau.
    steepest = largest(effects := greatest * np.maximum(guess, 1.0))
    is_flat = (greatest == 0) | (steepest < ROUND_OFF)
    looks_small = (least * (SMALL + 2 * abs(point.x - x0)) > 1) & ~is_flat
    # Among many variables some have a small slope by chance, so it must be far below the steepest.
    least_effect = min(SMALL * steepest if steepest > 1 / INSENSITIVE else inf, 1 / INSENSITIVE)
    looks_large = (effects < least_effect) & ~is_flat
    # A small start confirms a small size, or else merely stands for zero.
    doubtful = looks_large | (guess < 1) | (looks_small & (guess == 1))
    sizes = guess.copy()
    if smallest(guess) < 1:
        sizes = np.where(guess < 1, np.where(looks_small, np.maximum(guess, 1 / least), 1.0), guess)
    return sizes, doubtful, looks_large


def _unpushed(problem: Problem, point: Point, base: BasePoint, x0: Array) -> BasePoint:
    """The base point at `x0`, as a push by the wrong sizes inflates the functions' magnitudes."""
    if np.array_equal(base.x, x0) or not all_finite(values := stacked_at(problem, x0)[0]):
        return base
    return base_point_at(problem, point, 0 * x0, values)._replace(x=x0)


def _snapped(sizes: Array) -> Array:
    """The sizes as powers of two, with 1 for those that are ordinary or too extreme to use."""
    if smallest(sizes, 1.0) >= SMALL and largest(sizes) <= LARGE:
        return np.ones(sizes.size)
    unusual = ((sizes < SMALL) & (sizes > 1 / _EXTREME)) | ((sizes > LARGE) & (sizes < _EXTREME))
    return power_of_two(np.where(unusual, sizes, 1.0))


def are_badly_scaled(sizes: Array) -> bool:
    """Whether so many sizes differ from 1 that the user's units mean nothing."""
    return bool(np.count_nonzero(sizes != 1) >= _BADLY_SCALED * sizes.size)


def _slopes_vary(point: Point) -> bool:
    slopes = steepest_slopes(point)
    least = smallest(slopes) or smallest(slopes[slopes > 0], inf)
    return largest(slopes) > _MAX_SLOPE_RATIO * least


def _batches(probed: Mask) -> list[Indices]:
    """The variables to probe, in batches. A large problem has a sample, and then the rest."""
    variables = probed.nonzero()[0]
    if probed.size <= _MAX_PROBED or variables.size <= _SAMPLE:
        return [variables]
    places = np.linspace(0, variables.size - 1, _SAMPLE).astype(np.intp)
    return [variables[places], np.delete(variables, places)]


def _affordable(wanted: Mask, guess: Array, looks_large: Mask) -> Mask:
    """The `wanted` variables that fit the budget, in whole groups of equal guess, rarest first."""
    if np.count_nonzero(wanted) <= _MAX_PROBED:
        return wanted
    kinds = np.where(looks_large, -guess, guess)
    distinct, counts = np.unique(kinds[wanted], return_counts=True)
    order = np.argsort(counts, kind="stable")
    return wanted & np.isin(kinds, distinct[order[np.cumsum(counts[order]) <= _MAX_PROBED]])
