"""A point strictly inside the bounds and the kept rows (§3.6)."""

from __future__ import annotations

import numpy as np
from scipy.sparse import eye_array, vstack
from scipy.sparse.linalg import lsqr

from ..arrays import Array
from ..linalg.matrix import to_scipy
from .base import Point, Problem

PUSH = 1e-2  # This is κ_1 and κ_2, the relative distance by which a start clears its bounds.
# These fractions of a push are tried in turn if it leaves the functions' domain.
_PUSH_FRACTIONS = 1e-3, 1e-7, 0.0
_PUSHES = PUSH, 1e-4, 1e-6, 1e-8  # These are tried in turn from another method's last point.
_ALLOWED_LOSS = 0.1  # A push may undo this fraction of the decrease achieved so far.
_KINK_OFFSET = 1e-4  # A start on a kink moves this many sizes, beyond any difference step.
_ACTIVE_DISTANCE = 1e-6  # A limit or bound within this many sizes of the start counts as active.
# These steps into the kept rows, in sizes, are tried in turn, as the rows may curve or be narrow.
_INWARD_STEPS = PUSH, 1e-4, 1e-7


def push_inside(
    x: Array, lower: Array, upper: Array, sizes: Array | float, push: Array | float
) -> Array:
    """Move `x` away from its bounds by `push` times its size or its range."""
    width = upper - lower
    above = lower + push * np.minimum(np.maximum(abs(lower), sizes), width)
    below = upper - push * np.minimum(np.maximum(abs(upper), sizes), width)
    inside: Array = np.fmin(np.fmax(x, above), below)  # these skip an infinite bound's NaN
    return inside


def interior_point(problem: Problem, x: Array, sizes: Array, push: float) -> Point:
    """An evaluated point inside the bounds and near `x`: a finite one, if any is found."""
    is_pushed = push and problem.is_bounded
    inside = push_inside(x, problem.lower, problem.upper, sizes, push) if is_pushed else x
    if (point := problem.evaluate(inside)).is_finite():
        return point
    if not point.values.are_finite() and np.count_nonzero(problem.kept_rows):
        inside = x = _inside_kept_rows(problem, x, sizes)
        point = problem.evaluate(x)
    for shorter in (part * push for part in _PUSH_FRACTIONS):
        if point.values.are_finite() or np.array_equal(inside, x):
            break
        point = problem.evaluate(push_inside(x, problem.lower, problem.upper, sizes, shorter))
    if point.values.are_finite() and not point.is_finite():  # a kink, such as a norm's at 0
        step = problem.precision.generic_step(point.x, _KINK_OFFSET * np.maximum(sizes, abs(x)))
        moved = problem.evaluate(point.x + step)
        return moved if moved.is_finite() else point
    return point


def longest_safe_push(problem: Problem, point: Point, sizes: Array, decrease: float) -> float:
    """The longest push from `point` that undoes little of the `decrease` made in reaching it."""
    for push in _PUSHES[:-1]:
        inside = push_inside(point.x, problem.lower, problem.upper, sizes, push)
        if problem.objective(inside) <= point.objective + _ALLOWED_LOSS * decrease:
            return push
    return _PUSHES[-1]


def _inside_kept_rows(problem: Problem, x: Array, sizes: Array) -> Array:
    """A point near `x` that is strictly inside the kept rows' limits, or else `x` itself."""
    kept = np.flatnonzero(problem.kept_rows)
    lower = np.append(problem.row_lower[kept], problem.lower)
    upper = np.append(problem.row_upper[kept], problem.upper)
    normals = vstack((to_scipy(problem.jacobian(x))[kept], eye_array(x.size))).tocsr() * sizes
    lengths = np.sqrt(normals.power(2).sum(axis=1)) + np.finfo(float).tiny
    values = np.append(problem.constraints(x)[kept], x)
    is_close = np.minimum(values - lower, upper - values) < _ACTIVE_DISTANCE * lengths
    inward = np.where(values - lower < upper - values, 1.0, -1.0) / lengths
    active = (normals * inward[:, None]).tocsr()[np.flatnonzero(is_close)]
    direction = sizes * lsqr(active, np.ones(active.shape[0]))[0] if active.shape[0] else 0 * x
    for step in _INWARD_STEPS:
        moved: Array = np.clip(x + step * direction, problem.lower, problem.upper)
        values = np.append(problem.constraints(moved)[kept], moved)
        if np.all((lower < values) & (values < upper)):
            return moved
    return x
