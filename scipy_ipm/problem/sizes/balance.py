"""The sizes that bring the functions' scaled coefficients closest to 1 (Curtis and Reid).

A coefficient a of xⱼᵖ in function i asks for `log a + p log sizeⱼ = log magnitudeᵢ`. Least squares
on these equations gives the same scaled problem whatever units it was written in.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices, scatter
from ...linalg.matrix import to_dense
from ..base import Point, Problem
from .probe import BasePoint, Response, stacked

# The fit is reweighted this often towards least absolute errors, so that round-off and outliers
# count little.
_REWEIGHTINGS = 4
_MISFIT = 2.0  # Any model has logarithmic misfits this large, so they keep full weight.
_CANCELLED = 1e-9  # A gap to a limit below this fraction of the function's terms is rounding.
# A slope is ignored if the step to the extremum changes the function by less than about this
# fraction of its magnitude.
_STATIONARY = 1e-4
# These weight the equations from a start and from a bound, relative to one from a coefficient.
_ANCHOR_WEIGHT, _BOUND_WEIGHT = 4.0, 0.25
_ANCHOR_FACTOR = 30.0  # An anchor is the size, unless the fit asks for over this many times more.
_RIDGE = 1e-4  # This regularisation keeps a size at 1 if nothing is known of it.


class _Equations(NamedTuple):
    """Equations `log coefficient + power log size[variable] = log magnitude[function]`.

    An equation with no variable has the power 0, and one with no function has the function -1.
    """

    functions: Indices
    variables: Indices
    power: float
    coefficients: Array
    weight: float


def balanced_sizes(
    problem: Problem, point: Point, base: BasePoint, anchors: Array, responses: dict[int, Response]
) -> Array:
    """The sizes that fit the slopes, the `responses` to probes, the limits and the `anchors`.

    An anchor is the magnitude of a variable's start, or 0 if that start is effectively zero.
    """
    x, values, magnitudes = base
    there = point if np.array_equal(x, point.x) else problem.evaluate(x)
    there = there if there.is_finite() else point
    slopes = np.vstack((to_dense(there.jacobian), there.gradient))
    curvatures = np.zeros(slopes.shape)
    for j, response in responses.items():
        # Near a stationary point a slope is small by accident.
        is_reliable = response.slopes**2 >= _STATIONARY * response.curvatures * magnitudes
        slopes[:, j], curvatures[:, j] = response.slopes * is_reliable, response.curvatures
    gaps = np.minimum(abs(values[:-1] - problem.row_lower), abs(values[:-1] - problem.row_upper))
    gaps = stacked(gaps, abs(values[-1]))
    gaps *= (gaps > _CANCELLED * abs(slopes).dot(abs(x))) & (magnitudes > 0)
    limits = [np.where(side == 0, np.inf, abs(side)) for side in (problem.lower, problem.upper)]
    variables, none = np.arange(x.size), np.array(-1)
    sloped, curved = np.nonzero(slopes), np.nonzero(curvatures)
    equations = [
        _Equations(sloped[0], sloped[1], 1.0, slopes[sloped], 1.0),
        _Equations(curved[0], curved[1], 2.0, curvatures[curved], 1.0),
        _Equations(np.arange(values.size), 0 * none, 0.0, gaps, 1.0),
        _Equations(none, variables, 1.0, 1 / anchors, _ANCHOR_WEIGHT),
        _Equations(none, variables, 1.0, 1 / np.minimum(*limits), _BOUND_WEIGHT),
    ]
    sizes = _fit(equations, x.size, values.size)
    return np.where(anchors > 0, np.maximum(anchors, sizes / _ANCHOR_FACTOR), sizes)


def _fit(equations: list[_Equations], n: int, functions: int) -> Array:
    rows, columns, powers, logarithms, weights = (
        np.concatenate(parts)
        for parts in zip(*(np.broadcast_arrays(*part) for part in equations), strict=True)
    )
    logarithms = np.log(abs(logarithms))
    kept = np.flatnonzero(np.isfinite(logarithms))
    # Each equation has two terms: a variable's, and a function's unless there is none.
    size, variables, powers = n + functions, columns[kept], powers[kept]
    owners, signs = n + np.maximum(rows[kept], 0), -1.0 * (rows[kept] >= 0)
    target, trust = -logarithms[kept], weights[kept]
    for _ in range(_REWEIGHTINGS):
        own, other = trust * powers, trust * signs
        diagonal = scatter(variables, own * powers, size) + scatter(owners, other * signs, size)
        rhs = scatter(variables, own * target, size) + scatter(owners, other * target, size)
        coupling = scatter(variables * functions + owners - n, own * signs, n * functions)
        solution = _solve(diagonal + _RIDGE, coupling.reshape(n, functions), rhs)
        misfits = (powers * solution[variables] + signs * solution[owners] - target) / _MISFIT

        # Terms far below their function's magnitude are common, so they lose more weight than
        # terms above it, which should not occur.
        trust = weights[kept] / np.maximum(np.where(misfits < 0, misfits**2, misfits), 1.0)
    sizes: Array = np.exp(solution[:n])
    return sizes


def _solve(diagonal: Array, coupling: Array, rhs: Array) -> Array:
    """Solve with `[D₁ C; Cᵀ D₂]`, by eliminating the second block."""
    n = len(coupling)
    shares = coupling / diagonal[n:]
    first = np.linalg.solve(np.diag(diagonal[:n]) - shares @ coupling.T, rhs[:n] - shares @ rhs[n:])
    return np.concatenate((first, (rhs[n:] - first @ coupling) / diagonal[n:]))
