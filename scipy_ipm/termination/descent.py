"""Looks for a nearby point with a clearly lower Lagrangian, which would refute a minimum."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, isfinite

import numpy as np

from ..arrays import Array, dot, largest, max_norm, one_norm, quotient
from ..problem.base import Point
from ..problem.probing import inside, noise_in, probe_at
from .case import Case, Lead
from .errors import complementarity
from .scales import NOISE_MARGIN
from .shape import (
    Bar,
    Shape,
    bar_for,
    bare_shape,
    residuals,
    stiffness,
    with_differences,
    with_hessian,
    with_probe,
    with_secant,
)
from .tangent import Tangent, steepest_tangent

_LOCAL = 100.0  # margins above the point, within which a stage's earlier iterate is near
_DIRECTIONS = 6  # each one that bends too soon stiffens the variables that led it
_LEADING = 0.1  # of the largest share in a direction
_FIRST_RUNG = 1e-2  # of the variable or the user's unit; a longer first step would not be local
_RUNG, _RUNGS = 10.0, 40  # a ladder's ratio, and enough rungs for any size that floats can hold
_PLAIN = 1e4  # margins, which a variable at its full reach gains by one over its own length
_RETREATS = 3  # a function that flattens far out looks like a parabola after these; a kink never
_KEPT, _AUDIBLE = 0.25, 30.0  # of its promise that a parabola must keep, if that is above the noise
_GREATEST_DOUBT = 1e-12  # of the margin: a smaller gain by a doubted curvature is not pursued
_MAX_NOISE = 1e-3  # of the objective or its scale; more is the function's own shape


def find_descent(
    case: Case, point: Point, witness: Point | None, is_noisy: bool, keeps_jacobian: bool = False
) -> Lead | None:
    """A lower point near this one, and the lengths that showed on the way; None if there is none.

    `witness` is any other point with its derivatives, which may save a probe.
    `keeps_jacobian` forbids new differences to replace the point's Jacobian.
    """
    for shape in _shapes(case, point, witness, is_noisy):
        bar = bar_for(case, shape)
        if not one_norm(_gains(case, shape, bar)) > bar.margin:
            return None
    if keeps_jacobian:
        shape = shape._replace(point=shape.point._replace(jacobian=point.jacobian))
    metric = stiffness(shape, residuals(shape, point.y), bar)
    metric = np.where(shape.curvature > 0, shape.curvature, metric)
    for _ in range(_DIRECTIONS):
        doubt = stiffness(shape, residuals(shape, point.y), bar) / metric
        floor = bar.margin * max(-largest(-doubt), _GREATEST_DOUBT)
        if (tangent := steepest_tangent(case, shape.point, metric, bar.margin, floor)) is None:
            return None
        if not tangent.fall:
            refitted = shape._replace(point=shape.point._replace(y=tangent.y))
            is_small = one_norm(_gains(case, refitted, bar)) <= _PLAIN * bar.margin
            return None if is_small else _lead_from_residual(case, shape, bar)
        step, gain, bend = _climb(case, shape, tangent, bar)
        if gain > bar.margin:
            return _lead(case, shape, step * tangent.direction, bar)
        if not _is_parabola(case, shape, tangent, bend):  # a kink, or a wrong derivative
            return Lead(point.x, np.zeros(point.x.size))
        shares = metric * tangent.direction**2
        is_leading = shares >= _LEADING * largest(shares)
        metric = np.where(is_leading, metric * max(bend / tangent.fall, _RUNG), metric)
        shape = shape._replace(
            curvature=np.where(is_leading, metric, shape.curvature),
            span=np.where(is_leading, inf, shape.span),
        )
    return None


def _shapes(case: Case, point: Point, witness: Point | None, is_noisy: bool) -> Iterator[Shape]:
    """More and more of the shape, the cheapest knowledge first."""
    problem, shape = case.problem, bare_shape(point)
    if problem.is_differenced:
        yield (shape := with_differences(case, shape))
    elif problem.lacks_curvature and witness is not None and witness.is_finite():
        most = _LOCAL * bar_for(case, shape).margin
        yield (shape := with_secant(case, shape, witness, most))
    if not problem.lacks_curvature:
        yield (shape := with_hessian(case, shape))
    elif not problem.lacks_gradient:
        if witness is None:
            yield shape
        bar = bar_for(case, shape)
        is_open = _gains(case, shape, bar)[: point.x.size] > bar.margin / point.x.size
        yield (shape := with_probe(case, shape, residuals(shape, point.y) * is_open, bar))
    if is_noisy:
        shape = shape._replace(noise=max(shape.noise, _noise(case, shape)))
        yield with_differences(case, shape) if problem.lacks_gradient else shape


def _gains(case: Case, shape: Shape, bar: Bar) -> Array:
    """The most that each variable, and then each inequality, could gain."""
    problem, point = case.problem, shape.point
    residual = residuals(shape, point.y)
    free = residual**2 / stiffness(shape, residual, bar)
    gains = free
    if problem.is_bounded:
        gains = np.fmin(free, complementarity(-residual, point.x, problem.lower, problem.upper))
    if problem.inequality_limits is not None:
        gaps = complementarity(point.y, point.constraints, *problem.inequality_limits)
        gains = np.concatenate((gains, gaps))
    return np.fmax(gains, 0.0)


def _change(point: Point, y: Array, objective: float, rows: Array) -> float:
    """The change in the Lagrangian from `point` to where the functions have these values."""
    return objective - point.objective + dot(y, rows - point.constraints)


def _lagrangian(case: Case, point: Point, y: Array, x: Array) -> tuple[float, Array]:
    """The change in the Lagrangian from `point` to `x`, and the rows there."""
    probe = probe_at(case.problem, x)
    return _change(point, y, probe.objective, probe.constraints), probe.constraints


def _noise(case: Case, shape: Shape) -> float:
    point, problem, scale = shape.point, case.problem, bar_for(case, shape).scale
    sizes = np.where(shape.curvature > 0, np.sqrt(scale / shape.curvature), 0.0)
    sizes = np.maximum(abs(point.x), np.minimum(sizes, 1.0))

    def change(values: Array) -> Array:
        return np.array(_change(point, point.y, values.item(0), values[1:]))

    noise = noise_in(problem, point.x, sizes, change, 1).item()
    return noise if noise <= _MAX_NOISE * max(abs(point.objective), scale) else 0.0


def _climb(case: Case, shape: Shape, tangent: Tangent, bar: Bar) -> tuple[float, float, float]:
    """Ever longer steps while the Lagrangian falls: the best, its gain, and the curvature seen."""
    problem, point, direction = case.problem, shape.point, tangent.direction
    allowed = np.where(tangent.held, inf, problem.violations(point.constraints))
    local = quotient(_FIRST_RUNG, max_norm(direction / np.maximum(abs(point.x), 1.0)))
    step, best, gain = min(tangent.decisive(bar.margin), local), 0.0, 0.0
    for _ in range(_RUNGS):
        step = min(step, tangent.longest)
        change, rows = _lagrangian(case, point, tangent.y, point.x + step * direction)
        if not isfinite(change) or (
            step < tangent.longest and np.count_nonzero(problem.violations(rows) > allowed)
        ):
            change = 0.0
            break
        if -change > gain:
            best, gain = step, -change
        # Until there is a gain to report, a bend as large as the promise ends the hope of one.
        least = (
            gain if gain > bar.margin else 0.5 * step * tangent.fall - NOISE_MARGIN * shape.noise
        )
        if -change < least or step == tangent.longest:
            break
        step *= _RUNG
    return best, gain, quotient(2 * (change + step * tangent.fall), step * step)


def _is_parabola(case: Case, shape: Shape, tangent: Tangent, bend: float) -> bool:
    """Whether the Lagrangian falls as its slope promises, before it bends up again."""
    point = shape.point
    for _ in range(_RETREATS):
        step = min(tangent.fall / bend, tangent.longest) if bend > 0 else 0.0
        if not (promised := 0.5 * step * tangent.fall) > _AUDIBLE * shape.noise:
            return True
        x = point.x + step * tangent.direction
        if not (change := _lagrangian(case, point, tangent.y, x)[0]) > -_KEPT * promised:
            return True
        bend = quotient(2 * (change + step * tangent.fall), step * step)
    return False


def _lead_from_residual(case: Case, shape: Shape, bar: Bar) -> Lead | None:
    """With no probe to go by, multipliers that leave a plain residual prove nothing."""
    point = shape.point
    is_open = _gains(case, shape, bar)[: point.x.size] > _PLAIN * bar.margin
    return Lead(point.x, np.maximum(abs(point.x), 1.0) * is_open) if is_open.any() else None


def _lead(case: Case, shape: Shape, step: Array, bar: Bar) -> Lead:
    x = inside(case.problem, shape.point.x + step)
    bends = np.where(shape.curvature > 0, np.sqrt(bar.scale / shape.curvature), 0.0)
    has_moved = abs(step) > abs(shape.point.x)
    sizes = np.maximum(np.maximum(abs(step), abs(x)), np.where(has_moved, 0.0, bends))
    return Lead(x, sizes * (has_moved | (bends > 0)))
