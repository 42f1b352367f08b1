"""How the Lagrangian slopes and bends along each variable, and what a move could gain by that.

A variable with residual r and curvature h can gain r² / h. Every quantity here is a value of the
objective, so no variable's unit or size enters.
"""

from __future__ import annotations

from math import frexp
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, all_finite, dot, irregular, max_norm
from ..derivatives.differences import CENTRAL_STEP
from ..derivatives.noise import inward_step
from ..linalg.matrix import Sparse, absolute, column_range
from ..problem.base import Point
from ..problem.probing import probe_at
from .case import Case
from .errors import ACCEPTABLE, ROUNDING

_FLOOR = 1e-3  # of the fall so far or the user's unit: the scale of an objective that ends at 0
_OFFSET = 1e-6  # of |f|: the least scale, which keeps the margin well above rounding
_SINGLE = 2.0**-24  # the last digit of single precision
_NOISE_MARGIN = 10.0  # a smaller difference between two values may be noise
_CANCELLED = 1e-9  # of its terms: such a residual is zero for data this near, in any units
_SHORT = 0.1  # curvature is believed for a Newton step this much shorter than its span
_FLAT_REACH = 100.0  # a variable that does not bend may move this many times its length
_LONGEST = 1e12  # lengths, however gentle its slope
_PROBE = 1e-4  # of a variable: well above the noise in a gradient, yet local
_SILENT_REACH = 1e10  # lengths over which a variable that no difference shows might matter
_STRETCHES, _MOST_STRETCH = 6, 1e3  # so steps can change by 18 decades
_LONGEST_STEP = 1e3  # times the variable or the user's unit
_WIDE = 1e3  # margins: a stencil that rises more may have stepped over the shape of the function
_SHORTEST_STEP = 1e-7  # of the variable


class Shape(NamedTuple):
    """What is known around a point.

    Attributes
    ----------
    curvature, span : Array
        A lower bound on the Lagrangian's second derivative, and over what distance it is known.
    noise : float
        The error in a value of the Lagrangian.
    """

    point: Point
    curvature: Array
    span: Array
    noise: float


class Bar(NamedTuple):
    """The objective's `scale`, and the `margin` by which a probe must lower the Lagrangian."""

    scale: float
    margin: float


def bare_shape(point: Point) -> Shape:
    """The shape of which only the slopes are known."""
    noise = EPSILON * abs(point.objective)
    fraction = frexp(point.objective)[0]
    if (fraction / _SINGLE).is_integer() and not (fraction / _SINGLE**0.5).is_integer():
        noise *= (
            2 * _SINGLE / EPSILON
        )  # it has the digits of single precision, and is not merely round
    nothing = np.zeros(point.x.size)
    return Shape(point, nothing, nothing, noise)


def bar_for(case: Case, shape: Shape) -> Bar:
    """The scale is |f|, unless the objective varies by much less or by much more than that."""
    point, options = shape.point, case.options
    lengths = np.maximum(abs(point.x), abs(case.start))
    variation = max_norm((_terms(point, point.y) + shape.curvature * lengths) * lengths)
    seen, value = max(abs(case.first_objective - point.objective), variation), abs(point.objective)
    scale = max(min(value, seen), min(variation, _FLOOR * min(seen, 1.0)), _OFFSET * value)
    if not scale:  # f and x are 0, and always were: only rounding over the user's unit is left
        scale = EPSILON * max_norm(_terms(point, point.y) + shape.curvature)
    tolerance = max(options.tol, options.barrier_tol, ACCEPTABLE)
    margin = tolerance * scale + _NOISE_MARGIN * shape.noise
    if case.problem.is_differenced:  # what a move of the user's own step could gain is noise
        margin += dot(shape.curvature, case.problem.differences.coarseness(point.x) ** 2)
    return Bar(scale, margin)


def residuals(shape: Shape, y: Array) -> Array:
    """`∇f + Jᵀy`, less what rounding or cancellation explains."""
    point = shape.point
    assert point.gradient is not None and point.jacobian is not None
    residual, forgiven = point.lagrangian_gradient(y), _CANCELLED * shape.curvature * abs(point.x)
    if y.size:
        forgiven += _CANCELLED * abs(point.gradient) + ROUNDING * _terms(point, y)
    left: Array = np.copysign(np.maximum(abs(residual) - forgiven, 0.0), residual)
    return left


def stiffness(shape: Shape, residual: Array, bar: Bar) -> Array:
    """D, such that a variable can gain at most `r² / D`, as far as is known.

    Where no curvature is believed, D lets the margin be gained over the variable's whole reach.
    """
    point, slopes = shape.point, abs(residual)
    lengths = np.maximum(abs(point.x), 1.0)
    is_believed = slopes < _SHORT * shape.span * shape.curvature
    if np.count_nonzero(is_believed) == slopes.size:
        return shape.curvature
    if not np.count_nonzero(slopes * ~is_believed):  # the others have nothing to gain
        return np.where(is_believed, shape.curvature, bar.margin / lengths**2)
    reach = _FLAT_REACH * np.maximum(lengths, _row_lengths(point))
    assert point.gradient is not None
    is_own = slopes > _SHORT * abs(point.gradient)  # no row takes up the objective's slope
    own = np.where(is_own & (point.gradient != 0), bar.scale / abs(point.gradient), 0.0)
    reach = np.maximum(reach, np.minimum(own, _LONGEST * lengths))
    doubted = np.minimum(shape.curvature, bar.margin / lengths**2)
    flat = np.where(shape.curvature > 0, doubted, bar.margin / reach**2)
    return np.where(is_believed, shape.curvature, flat)


def with_hessian(case: Case, shape: Shape) -> Shape:
    """The shape with the curvature that the user supplies."""
    x = shape.point.x
    if (hessian := case.problem.hessian(x, shape.point.y, 1.0)) is None:
        return shape
    diagonal = (hessian.csr if isinstance(hessian, Sparse) else hessian).diagonal()
    return _with(shape, np.maximum(diagonal, 0.0), _natural_span(case, x))


def with_secant(case: Case, shape: Shape, other: Point, most: float = np.inf) -> Shape:
    """The shape with what the slopes at an `other` point show, if it is at `most` that much higher.

    By Cauchy and Schwarz, `H_jj >= (H d)_j² / dᵀH d`: one step bounds every curvature.
    """
    point = shape.point
    step = other.x - point.x
    change = other.lagrangian_gradient(point.y) - point.lagrangian_gradient(point.y)
    if not 0 < (energy := dot(abs(step), abs(change))) <= most:
        return shape
    if not dot(step, change) > 0:
        return shape
    return _with(shape, change**2 / energy, np.maximum(abs(step), _natural_span(case, point.x)))


def with_probe(case: Case, shape: Shape, residual: Array, bar: Bar) -> Shape:
    """The shape with the secant along the variables that have a `residual`."""
    problem, point = case.problem, shape.point
    lengths = np.maximum(abs(point.x), np.fmin(bar.margin / abs(residual), 1.0))
    lengths *= _PROBE * irregular(lengths.size) * (residual != 0)
    probe = probe_at(problem, point.x + inward_step(point.x, lengths, problem.lower, problem.upper))
    if not np.isfinite(probe.objective):
        return shape
    x = probe.x
    jacobian = point.jacobian if problem.is_differenced else problem.jacobian(x)
    return with_secant(case, shape, probe._replace(gradient=problem.gradient(x), jacobian=jacobian))


def with_differences(case: Case, shape: Shape) -> Shape:
    """The shape by central differences, whose steps are changed until each can be believed."""
    point, stretch, noise = shape.point, None, shape.noise
    for _ in range(_STRETCHES):
        stencil = case.problem.differences.stencil(point, 1.0, stretch)
        if stretch is not None and np.array_equal(stencil.steps, shape.span):  # the bounds are near
            break
        error = max(stencil.rounding, noise if case.problem.lacks_gradient else 0.0)
        rise = abs(stencil.curvature) * stencil.steps**2
        curvature = np.maximum(stencil.curvature, 0.0) * (rise > _NOISE_MARGIN * error)
        point = point._replace(gradient=stencil.gradient, jacobian=stencil.jacobian)
        shape = Shape(point, curvature, stencil.steps, max(noise, error))
        stretch = _stretch(case, shape, error, rise)
        if not np.count_nonzero(stretch != 1):
            break
    return shape


def _stretch(case: Case, shape: Shape, error: float, rise: Array) -> Array:
    """The factor for each step that is so short that noise could hide a gain, or else too long."""
    point, steps, (scale, margin) = shape.point, shape.span, bar_for(case, shape)
    assert point.gradient is not None
    x, stretch = abs(point.x), np.ones(steps.size)
    if np.count_nonzero(is_wide := (rise > _WIDE * margin) & (steps > _SHORTEST_STEP * x)):
        shorter = np.maximum(
            np.sqrt(_SHORT * _WIDE * margin / rise), _SHORT * _SHORTEST_STEP * x / steps
        )
        stretch = np.where(is_wide, np.maximum(shorter, 1 / _MOST_STRETCH), 1.0)
    is_plain = abs(point.lagrangian_gradient(point.y)) * steps > _NOISE_MARGIN * error
    if np.count_nonzero(is_unseen := (rise <= _NOISE_MARGIN * error) & ~is_plain):
        rows, unit = _row_lengths(point), np.maximum(x, 1.0)
        slopes = np.where(abs(point.gradient) * steps > _NOISE_MARGIN * error, point.gradient, 0.0)
        lengths = np.minimum(np.where(rows > 0, rows, np.inf), scale / abs(slopes))
        lengths = np.maximum(np.fmin(lengths, _SILENT_REACH * unit), x)
        # A length over which the variable does nothing to the Lagrangian is no evidence.
        is_idle = _terms(point, point.y) * lengths < margin
        lengths = np.where(is_idle, np.maximum(lengths, unit), lengths)
        wanted = np.minimum(error * lengths / margin, _LONGEST_STEP * unit)
        longer = np.minimum(wanted, np.maximum(_MOST_STRETCH * steps, CENTRAL_STEP * unit))
        stretch = np.where(is_unseen & (wanted > 2 * steps), longer / steps, stretch)
    return stretch


def _terms(point: Point, y: Array) -> Array:
    """`|∇f| + |J|ᵀ|y|`."""
    assert point.gradient is not None and point.jacobian is not None
    terms = abs(point.gradient)
    return terms + absolute(point.jacobian).T.dot(abs(y)) if y.size else terms


def _with(shape: Shape, curvature: Array, span: Array) -> Shape:
    if not all_finite(curvature):
        return shape
    if shape.span is shape.curvature:  # nothing was known
        return Shape(shape.point, curvature, span, shape.noise)
    is_better = curvature * span > shape.curvature * shape.span
    is_better |= shape.curvature == 0
    return shape._replace(
        curvature=np.where(is_better, curvature, shape.curvature),
        span=np.where(is_better, span, shape.span),
    )


def _natural_span(case: Case, x: Array) -> Array:
    """Curvature may fade within the distance to zero or a bound, as a logarithm's does."""
    problem = case.problem
    if not problem.is_bounded:
        return abs(x)
    span: Array = np.minimum(abs(x), np.minimum(x - problem.lower, problem.upper - x))
    return span


def _row_lengths(point: Point) -> Array:
    """The least move of each variable that changes a row by all its terms; 0 if it is in none."""
    assert point.jacobian is not None
    if not point.y.size:
        return np.zeros(point.x.size)
    terms = absolute(point.jacobian).dot(abs(point.x)) + abs(point.constraints)
    steepest = column_range(point.jacobian, 1 / (terms + np.finfo(float).tiny))[1]
    return np.where(steepest > 0, 1 / steepest, 0.0)
