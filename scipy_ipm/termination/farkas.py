"""Proves that the linear rows and the bounds conflict, or finds a point that satisfies them.

Multipliers y prove a conflict if `min (Aᵀy)ᵀx` over the bounds exceeds `Σ yᵢ limitᵢ` (Farkas).
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import diags_array, eye_array, hstack, vstack

from ..arrays import Array, dot, max_norm, power_of_two
from ..linalg.matrix import absolute, to_scipy
from ..problem.base import Point
from .case import Case
from .errors import ACCEPTABLE
from .feasibility import dust, dust_length

_CANCELLED = 1e-9  # of its terms: an entry of Aᵀy this small is zero for coefficients this near
_LIMIT_ROUNDING = 1e-12  # relative; limits are often sums of data
_NEGLIGIBLE = 1e-11  # of the largest scaled multiplier
_EQUILIBRATIONS = 8  # each takes the root of the imbalance that is left
_ITERATIONS_PER_ROW = 20  # the simplex method seldom needs a tenth of this


def certified(case: Case, point: Point, y: Array) -> Point | None:
    """The point with the multipliers of a conflict, if `y` proves one among the linear rows."""
    assert point.jacobian is not None
    problem, y = case.problem, y * case.problem.linear_rows
    limits = np.where(y > 0, problem.row_upper, np.where(y < 0, problem.row_lower, 0.0))
    limits, fixed_terms = limits - problem.linear_constants, problem.constant_terms
    combined, terms = point.jacobian.T.dot(y), absolute(point.jacobian).T.dot(abs(y))
    is_cancelled = abs(combined) <= _CANCELLED * terms
    corner = np.where(is_cancelled, 0.0, np.where(combined > 0, problem.lower, problem.upper))
    margin = dot(combined, corner) - dot(y, limits)
    rounding = dot(abs(y), _LIMIT_ROUNDING * (abs(limits) + fixed_terms))
    rounding += dot(abs(y), dust(case, point.jacobian, limits))
    rounding += _LIMIT_ROUNDING * dot(terms, abs(corner))
    rounding += 2 * dot(abs(combined), abs(corner) * (abs(corner) < dust_length(case)))
    rounding += dot(abs(combined), abs(point.x) * is_cancelled)
    is_involved = abs(combined) > ACCEPTABLE * terms  # less is the multipliers' own error
    return point._replace(y=y, z=-combined * is_involved) if margin > rounding else None


def least_violation(case: Case, point: Point) -> tuple[Array, Array] | None:
    """The point of least ℓ1 violation of the linear rows, and its multipliers, by HiGHS."""
    assert point.jacobian is not None
    problem, rows = case.problem, np.flatnonzero(case.problem.linear_rows)
    matrix, constants = to_scipy(point.jacobian)[rows], problem.linear_constants
    lower, upper = problem.row_lower - constants, problem.row_upper - constants
    weights, sizes = np.ones(rows.size), np.ones(point.x.size)
    for _ in range(_EQUILIBRATIONS):
        scaled = abs(diags_array(weights) @ matrix @ diags_array(sizes))
        for factors, axis in ((weights, 1), (sizes, 0)):
            greatest = scaled.max(axis=axis).toarray().ravel()
            factors /= power_of_two(np.sqrt(np.where(greatest > 0, greatest, 1.0)))
    limits = np.maximum(problem.limit_sizes, np.abs(constants))
    limits -= dust(case, point.jacobian, limits)
    limits = (weights * limits[rows])[limits[rows] > 0]
    unit = float(np.median(limits)) if limits.size else 1.0
    weights, sizes = weights / unit, sizes * unit
    matrix = diags_array(weights) @ matrix @ diags_array(sizes)
    # Two one-sided rows with one elastic each, which is all that linprog takes.
    targets = np.concatenate((weights * upper[rows], -weights * lower[rows]))
    sides = np.flatnonzero(np.isfinite(targets))
    found = linprog(
        np.concatenate((np.zeros(sizes.size), np.ones(sides.size))),
        hstack((vstack((matrix, -matrix), "csr")[sides], -eye_array(sides.size))),
        targets[sides],
        bounds=np.column_stack((
            np.concatenate((problem.lower / sizes, np.zeros(sides.size))),
            np.concatenate((problem.upper / sizes, np.full(sides.size, np.inf))),
        )),
        options={"maxiter": _ITERATIONS_PER_ROW * (sides.size + sizes.size)},
    )  # fmt: skip
    if not found.success:
        return None
    prices, y = np.zeros(targets.size), np.zeros(lower.size)
    prices[sides] = np.maximum(-found.ineqlin.marginals, 0.0)
    net = prices[: rows.size] - prices[rows.size :]
    y[rows] = weights * net * (abs(net) > _NEGLIGIBLE * max_norm(net))
    return np.clip(found.x[: sizes.size] * sizes, problem.lower, problem.upper), y
