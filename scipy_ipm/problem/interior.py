"""A point strictly inside the bounds and the kept rows (§3.6)."""

from __future__ import annotations

import numpy as np
from scipy.sparse import eye_array, vstack
from scipy.sparse.linalg import lsqr

from ..arrays import Array, irregular
from ..derivatives.noise import inward_step
from ..linalg.matrix import to_scipy
from .base import Point, Problem

PUSH = 1e-2  # κ_1 and κ_2
_GENTLER = 1e-3, 1e-7, 0.0  # parts of a push to try in turn
_PUSHES, _GIVEN_UP = (PUSH, 1e-4, 1e-6, 1e-8), 0.1  # from where another method has got to
_OFF_A_KINK = 1e-4  # in sizes: beyond any difference step
_ON_THE_LIMIT = 1e-6  # in sizes
_INWARD_STEPS = PUSH, 1e-4, 1e-7  # in sizes, to try in turn, as the rows may curve or be narrow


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
    point = problem.evaluate(inside)
    if point.gradient is None and np.count_nonzero(problem.kept_rows):
        inside = x = _inside_kept_rows(problem, x, sizes)
        point = problem.evaluate(x)
    for gentler in (
        part * push for part in _GENTLER
    ):  # the push may have left the functions' domain
        if point.gradient is not None or np.array_equal(inside, x):
            break
        point = problem.evaluate(push_inside(x, problem.lower, problem.upper, sizes, gentler))
    if point.gradient is not None and not point.is_finite():  # a kink, such as a norm's at 0
        length = _OFF_A_KINK * np.maximum(sizes, abs(x)) * irregular(x.size)
        moved = problem.evaluate(
            point.x + inward_step(point.x, length, problem.lower, problem.upper)
        )
        return moved if moved.is_finite() else point
    return point


def harmless_push(problem: Problem, point: Point, sizes: Array, gain: float) -> float:
    """The longest push from `point` that gives up only a part of the `gain` that has led there."""
    for push in _PUSHES[:-1]:
        inside = push_inside(point.x, problem.lower, problem.upper, sizes, push)
        if problem.objective(inside) <= point.objective + _GIVEN_UP * gain:
            return push
    return _PUSHES[-1]


def _inside_kept_rows(problem: Problem, x: Array, sizes: Array) -> Array:
    """A point near `x`, which may be on the kept rows' limits, that is strictly inside them."""
    kept = np.flatnonzero(problem.kept_rows)
    lower = np.append(problem.row_lower[kept], problem.lower)
    upper = np.append(problem.row_upper[kept], problem.upper)
    normals = vstack((to_scipy(problem.jacobian(x))[kept], eye_array(x.size))).tocsr() * sizes
    lengths = np.sqrt(normals.power(2).sum(axis=1)) + np.finfo(float).tiny
    values = np.append(problem.constraints(x)[kept], x)
    is_close = np.minimum(values - lower, upper - values) < _ON_THE_LIMIT * lengths
    inward = np.where(values - lower < upper - values, 1.0, -1.0) / lengths
    walls = (normals * inward[:, None]).tocsr()[np.flatnonzero(is_close)]
    direction = sizes * lsqr(walls, np.ones(walls.shape[0]))[0] if walls.shape[0] else 0 * x
    for step in _INWARD_STEPS:
        moved: Array = np.clip(x + step * direction, problem.lower, problem.upper)
        values = np.append(problem.constraints(moved)[kept], moved)
        if np.all((lower < values) & (values < upper)):
            return moved
    return x
