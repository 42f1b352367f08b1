"""The first iterate (§3.6), from a bare point or from one with multipliers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import eye_array, vstack
from scipy.sparse.linalg import lsqr

from ..arrays import Array, irregular, max_norm, one_norm
from ..derivatives.noise import inward_step
from ..derivatives.quasi_newton import Curvature
from ..linalg.matrix import to_scipy
from ..problem.base import Point, Problem
from .form import Form, Iterate
from .step import Stepper

PUSH = 1e-2  # κ_1 and κ_2
_RIDGE = 1e-10
_MAX_MULTIPLIER = 1e3  # λ_max


def push_inside(
    x: Array, lower: Array, upper: Array, sizes: Array | float, push: Array | float
) -> Array:
    """Move `x` away from its bounds by `push` times its size or its range."""
    width = upper - lower
    above = lower + push * np.minimum(np.maximum(abs(lower), sizes), width)
    below = upper - push * np.minimum(np.maximum(abs(upper), sizes), width)
    inside: Array = np.fmin(np.fmax(x, above), below)  # these skip an infinite bound's NaN
    return inside


def interior_point(
    problem: Problem, x: Array, sizes: Array, push: float, evaluate: Callable[[Array], Point]
) -> Point:
    """An evaluated point inside the bounds and near `x`: a finite one, if any is found."""
    inside = push_inside(x, problem.lower, problem.upper, sizes, push)
    point = evaluate(inside)
    if point.gradient is None and np.count_nonzero(problem.kept_rows):
        inside = x = _inside_kept_rows(problem, x, sizes)
        point = evaluate(x)
    for gentler in (1e-3 * push, 1e-7 * push, 0.0):  # the push may have left the functions' domain
        if point.gradient is not None or np.array_equal(inside, x):
            break
        point = evaluate(push_inside(x, problem.lower, problem.upper, sizes, gentler))
    if point.gradient is not None and not point.is_finite():  # a kink, such as a norm's at 0
        length = 1e-4 * np.maximum(sizes, abs(x)) * irregular(x.size)
        moved = evaluate(point.x + inward_step(point.x, length, problem.lower, problem.upper))
        return moved if moved.is_finite() else point
    return point


def _inside_kept_rows(problem: Problem, x: Array, sizes: Array) -> Array:
    """A point near `x`, which may be on the kept rows' limits, that is strictly inside them."""
    kept = np.flatnonzero(problem.kept_rows)
    lower = np.append(problem.row_lower[kept], problem.lower)
    upper = np.append(problem.row_upper[kept], problem.upper)
    normals = vstack((to_scipy(problem.jacobian(x))[kept], eye_array(x.size))).tocsr() * sizes
    lengths = np.sqrt(normals.power(2).sum(axis=1)) + 1e-300
    values = np.append(problem.constraints(x)[kept], x)
    is_close = np.minimum(values - lower, upper - values) < 1e-6 * lengths
    inward = np.where(values - lower < upper - values, 1.0, -1.0) / lengths
    walls = (normals * inward[:, None]).tocsr()[np.flatnonzero(is_close)]
    direction = sizes * lsqr(walls, np.ones(walls.shape[0]))[0] if walls.shape[0] else 0 * x
    for step in (1e-2, 1e-4, 1e-7):
        moved: Array = np.clip(x + step * direction, problem.lower, problem.upper)
        values = np.append(problem.constraints(moved)[kept], moved)
        if np.all((lower < values) & (values < upper)):
            return moved
    return x


def first_iterate(form: Form, point: Point, push: float) -> Iterate:
    """The iterate at `point`, with its multipliers and with slacks pushed inside their limits."""
    assert point.gradient is not None and point.jacobian is not None
    w, z, rows = point.x.copy(), point.z, form.slack_rows
    if rows.size:
        slacks = push_inside(
            point.constraints[rows], form.lower[form.n :], form.upper[form.n :], 1.0, push
        )
        w, z = np.concatenate((w, slacks)), np.concatenate((z, point.y[rows]))
    it = form.evaluate(w, point)
    it.gradient, it.jacobian, it.y = point.gradient, point.jacobian, point.y
    it.z = np.maximum(form.bounds.pick(-z), 0.0)
    form.update_residuals(it)
    return it


def centre(form: Form, it: Iterate, mu: float) -> None:
    """Make the bound multipliers positive: on the central path for `mu`, or near 1 if it is 0."""
    if not it.z.size:
        return
    if mu:
        it.z = np.maximum(it.z, mu / np.maximum(it.distance, mu**0.5))
    else:
        # The paper's 1 would overwhelm a gentle gradient, and at a remote bound inflate μ.
        typical = one_norm(it.gradient) / max(int(np.count_nonzero(it.gradient)), 1)
        it.z = min(typical or 1.0, 1.0) * np.minimum(1.0, 100 / it.distance)
    form.update_residuals(it)


def estimate_multipliers(stepper: Stepper, it: Iterate) -> None:
    """Replace y by the least-squares estimate (36), or by zero if that is too large.

    The same factorisation shows whether differenced equalities are dependent. Their errors
    would then act as one more constraint, unless a large δ_c drowns them.
    """
    form, system = stepper.form, stepper.system
    if not form.m:
        return
    it.y = np.zeros(form.m)
    form.update_residuals(it)
    may_be_dependent = form.problem.is_differenced and form.m - form.slack_rows.size > 1
    if not (it.dual_error or may_be_dependent):
        return
    if not system.factor(Curvature(), it.jacobian, np.ones(form.size), 1.0, _RIDGE):
        return
    if may_be_dependent:
        response = system.solve(
            np.concatenate((np.zeros(form.size), irregular(form.m) ** 8)), rough=True
        )
        stepper.dual_shift = 1e-7 * (max_norm(response[form.size :]) * _RIDGE > 1e-3)
    y = system.solve(np.concatenate((-it.dual_residual, it.y)), rough=True)[form.size :]
    if max_norm(y) <= _MAX_MULTIPLIER:
        it.y = y
        form.update_residuals(it)
