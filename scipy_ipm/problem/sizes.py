"""Estimates the size of each variable: the distance over which it matters to the functions.

Users' own units are usually sound, so a size stays 1 unless all the evidence says otherwise.
"""

from __future__ import annotations

from math import inf, isfinite

import numpy as np

from ..arrays import (
    EPSILON,
    Array,
    Mask,
    all_finite,
    irregular,
    largest,
    max_norm,
    power_of_two,
    smallest,
)
from ..derivatives.noise import inward_step
from ..linalg.matrix import absolute, column_range, row_maxima
from .base import Point, Problem

_SMALL, _LARGE = 1e-3, 1e3  # sizes between these count as 1
_INSENSITIVE = 1e4  # a variable that must move this far to matter is probed
_CANCELLED = 1e-8
_MAX_PROBED = 200
_PROBE_ROUNDS = 6


def _snapped(sizes: Array) -> Array:
    if smallest(sizes, 1.0) >= _SMALL and largest(sizes) <= _LARGE:
        return np.ones(sizes.size)
    unusual = ((sizes < _SMALL) & (sizes > 1e-100)) | ((sizes > _LARGE) & (sizes < 1e100))
    return power_of_two(np.where(unusual, sizes, 1.0))


def guess_sizes(problem: Problem, x: Array) -> Array:
    """Sizes from the starting point and the bounds alone."""
    # A tiny start on a bound is usually zero in disguise.
    is_telling = (x != 0) & ((x != problem.lower) & (x != problem.upper) | (abs(x) > 1))
    return _snapped(np.where(is_telling, abs(x), np.minimum(problem.upper - problem.lower, 1.0)))


def survey_sizes(problem: Problem, point: Point, x0: Array, guess: Array) -> Array:
    """Correct the `guess` by how the functions respond at `point`, which is `x0` pushed inside."""
    assert point.gradient is not None and point.jacobian is not None
    values = _stacked(point.constraints, point.objective)
    magnitudes = _magnitudes(problem, point, values, point.x)
    weights = np.where(magnitudes > 0, 1 / magnitudes, 0.0)
    # A function's slope over its magnitude is one over the distance that changes it entirely.
    greatest = abs(point.gradient) * weights[-1]
    least = np.where(greatest > 0, greatest, inf)
    if point.y.size:
        of_rows = column_range(point.jacobian, weights[:-1])
        least, greatest = np.minimum(least, of_rows[0]), np.maximum(greatest, of_rows[1])
    silent = greatest == 0
    looks_small = (least * (_SMALL + 2 * abs(point.x - x0)) > 1) & ~silent
    looks_large = (greatest * np.maximum(guess, 1.0) < 1 / _INSENSITIVE) & ~silent
    # A small start confirms a small size, or else is only a way of writing zero.
    doubtful = looks_large | (guess < 1) | (looks_small & (guess == 1))
    if np.count_nonzero(silent) and _reacts_oddly(problem, point, silent, guess, magnitudes):
        doubtful |= silent
    sizes = guess.copy()
    if smallest(guess) < 1:
        sizes = np.where(guess < 1, np.where(looks_small, np.maximum(guess, 1 / least), 1.0), guess)
    if np.count_nonzero(first := _affordable(doubtful, guess, looks_large)):
        base = point.x
        if np.count_nonzero(base != x0) and all_finite(unpushed := _values(problem, x0)):
            base, values, magnitudes = x0, unpushed, _magnitudes(problem, point, unpushed, 0 * x0)
        second = _affordable(~doubtful & ((abs(x0) < _SMALL) | (x0 != point.x)), guess, looks_large)
        for probed in (first, second):
            for j in probed.nonzero()[0].tolist():
                found = _probe(problem, base, j, guess[j], values, magnitudes)
                sizes[j] = max(found, abs(base[j])) if found else guess[j]
            if np.array_equal(_snapped(sizes), guess):
                break  # otherwise one variable's odd size may have hidden another's
    return _snapped(np.minimum(sizes, np.maximum(problem.upper - problem.lower, abs(point.x))))


def _affordable(wanted: Mask, guess: Array, looks_large: Mask) -> Mask:
    """Those of the `wanted` variables that can be probed: whole kinds, the rarest first."""
    if np.count_nonzero(wanted) <= _MAX_PROBED:
        return wanted
    kinds = np.where(looks_large, -guess, guess)
    distinct, counts = np.unique(kinds[wanted], return_counts=True)
    order = np.argsort(counts, kind="stable")
    return wanted & np.isin(kinds, distinct[order[np.cumsum(counts[order]) <= _MAX_PROBED]])


def _magnitudes(problem: Problem, point: Point, values: Array, x: Array) -> Array:
    """For each row and then the objective, the largest of its value, its limit and its terms."""
    assert point.gradient is not None and point.jacobian is not None
    rows = point.constraints
    if rows.size:
        rows = np.maximum(problem.limit_sizes, row_maxima(point.jacobian, abs(x)))
    magnitudes: Array = np.maximum(abs(values), _stacked(rows, max_norm(point.gradient * x)))
    return magnitudes


def _stacked(rows: Array, objective: float) -> Array:
    stacked = np.empty(rows.size + 1)
    stacked[:-1], stacked[-1] = rows, objective
    return stacked


def _values(problem: Problem, x: Array) -> Array:
    return _stacked(problem.constraints(x), problem.objective(x))


def _reacts_oddly(
    problem: Problem, point: Point, moved: Mask, sizes: Array, magnitudes: Array
) -> bool:
    """Whether one modest step in all the `moved` variables changes far too much or too little."""
    assert point.gradient is not None and point.jacobian is not None
    step = inward_step(
        point.x, _SMALL * sizes * irregular(moved.size) * moved, problem.lower, problem.upper
    )
    change = _values(problem, point.x + step) - _stacked(point.constraints, point.objective)
    linear = _stacked(absolute(point.jacobian).dot(abs(step)), abs(point.gradient).dot(abs(step)))
    is_faint = abs(change) < _SMALL**2 / _INSENSITIVE * magnitudes + (change == 0)
    if np.count_nonzero(change) and is_faint.all():
        return True
    if not (abs(change) <= 100 * np.maximum(linear, magnitudes) + _SMALL).all():
        return True
    slopes = np.maximum(
        column_range(point.jacobian, np.ones(magnitudes.size - 1))[1], abs(point.gradient)
    )[moved]
    return bool(np.any((slopes > 0) & ((slopes < 1 / _INSENSITIVE) | (slopes > _INSENSITIVE))))


def _probe(
    problem: Problem, x: Array, j: int, size: float, values: Array, magnitudes: Array
) -> float:
    """The size of variable `j`, from parabolas through three points; 0 if nothing responds."""
    above, below = problem.upper[j] - x[j], x[j] - problem.lower[j]
    room, side = (above, 1.0) if above >= below else (below, -1.0)
    found, point, starts_small = 0.0, x.copy(), size < 1 and x[j] != 0
    for _ in range(_PROBE_ROUNDS):
        step = side * min(0.05 * size, 0.25 * room)
        point[j] = x[j] + step
        near = _values(problem, point.copy()) - values
        point[j] = x[j] + 2 * step
        far = _values(problem, point.copy()) - values
        if not all_finite(far - near):
            size = 1e-3 * min(size, room)
            continue
        rounding = 1e3 * EPSILON * (magnitudes + abs(far))
        bend, slope = abs(far - 2 * near), abs(2 * near - 0.5 * far)
        # Far out, a function such as log-sum-exp is straight again, and its bend only an offset.
        is_offset = (bend < 30 * magnitudes) & (abs(near) > 10 * np.maximum(magnitudes, bend))
        curved, sloped = (bend > rounding) & ~is_offset, slope > rounding
        spans = (
            abs(step) * np.sqrt(magnitudes / bend),
            abs(step) * np.where(sloped, slope, 0.0) / bend,
        )
        linear = abs(step) * np.where(sloped, magnitudes / slope, 0.0)
        longer = np.where(curved, np.maximum(*spans), linear)
        lengths = np.concatenate((np.where(curved, np.minimum(*spans), 0.0), longer))
        lengths, longer = lengths[lengths > 0], longer[longer > 0]
        if not lengths.size and (found or sloped.any() or size >= 1e3):
            break
        # Of the lengths that the functions suggest, take the one nearest to the user's unit;
        # but if the start is small too, believe the most sensitive function.
        found = min(max(1.0, lengths.min()), lengths.max()) if lengths.size else 0.0
        if lengths.size and starts_small:
            found = min(found, longer.min())
        wanted = min(found or inf, 1e3 * size, 5 * room)
        if 0.1 * size <= wanted <= 30 * size or not isfinite(wanted):
            break
        size = wanted
    return float(found)


def enlarged_sizes(problem: Problem, point: Point, sizes: Array, gain: float) -> Array | None:
    """Larger sizes for the small variables along which the Lagrangian still falls by `gain`.

    Too small a size hides a variable's gradient from the convergence test. None if all is well.
    """
    if smallest(sizes) >= _SMALL:
        return None
    small = np.flatnonzero(np.maximum(sizes, abs(point.x)) < _SMALL)
    assert point.gradient is not None and point.jacobian is not None
    residual = abs(point.gradient + point.jacobian.T.dot(point.y) + point.z)
    if not problem.is_differenced:  # where exact terms cancel, the point is stationary in any unit
        terms = absolute(point.jacobian).T.dot(abs(point.y))
        small = small[residual[small] >= _CANCELLED * terms[small]]
    weights, values = np.append(point.y, 1.0), _stacked(point.constraints, point.objective)
    enlarged = sizes.copy()
    for j in small[np.argsort(-residual[small])[:_MAX_PROBED]].tolist():
        for side in (1.0, -1.0):
            step, change, x = max(sizes[j], abs(point.x[j])), 0.0, point.x.copy()
            while abs(change) <= gain and (step := 100 * step) < 1:
                x[j] = point.x[j] + side * step
                if not problem.lower[j] < x[j] < problem.upper[j]:
                    break
                change = weights.dot(_values(problem, x.copy()) - values) + point.z[j] * side * step
            if change < -gain and step > 100 * max(sizes[j], abs(point.x[j])):
                enlarged[j] = max(enlarged[j], 100 * step)
    return (
        _snapped(np.where(enlarged > sizes, np.minimum(enlarged, 1.0), sizes))
        if np.any(enlarged > sizes)
        else None
    )
