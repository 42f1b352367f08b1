"""Proves that the linear rows and the bounds conflict, or finds a point that satisfies them.

Multipliers y prove a conflict if `min (Aᵀy)ᵀx` over the bounds exceeds `Σ yᵢ limitᵢ` (Farkas).
"""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import eye_array, hstack, vstack

from ..arrays import ROUND_OFF, Array, dot, max_norm, power_of_two
from ..linalg.equilibration import ruiz_factors
from ..linalg.maps import Scaler, Selector
from ..linalg.matrix import Matrix, absolute, row_maxima, to_scipy
from ..model.context import SolveContext
from ..problem.base import Point
from ..status import Status, Stop
from ..tolerances import ACCEPTABLE

_CANCELLED = 1e-9  # An entry of Aᵀy below this fraction of its terms is zero for a nearby A.
_LIMIT_ROUNDING = 1e-12  # Limits may have this relative error, since they are often sums of data.
_NEGLIGIBLE = 1e-11  # A scaled multiplier below this fraction of the largest is set to zero.
_ITERATIONS_PER_ROW = 20  # The simplex method seldom needs a tenth of this.
_SPREAD = 1e3  # The program is scaled so that its least nonzero limit is at least 1 over this.
_TALL = 10  # Above this many rows per variable the dual is solved, as its basis is much smaller.


def certified(context: SolveContext, point: Point, y: Array) -> Point | None:
    """The point with the multipliers of a conflict, if `y` proves one among the linear rows."""
    problem, y = context.problem, y * context.problem.linear_rows
    limits = np.where(y > 0, problem.row_upper, np.where(y < 0, problem.row_lower, 0.0))
    limits, fixed_terms = limits - problem.linear_constants, problem.constant_terms
    combined, terms = point.jacobian.T.dot(y), absolute(point.jacobian).T.dot(abs(y))
    is_cancelled = abs(combined) <= _CANCELLED * terms
    corner = np.where(is_cancelled, 0.0, np.where(combined > 0, problem.lower, problem.upper))
    margin = dot(combined, corner) - dot(y, limits)
    rounding = dot(abs(y), _LIMIT_ROUNDING * (abs(limits) + fixed_terms))
    rounding += dot(abs(y), _round_off_limits(context, point.jacobian, limits))
    rounding += _LIMIT_ROUNDING * dot(terms, abs(corner))
    rounding += 2 * dot(abs(combined), abs(corner) * (abs(corner) < _round_off_length(context)))
    rounding += dot(abs(combined), abs(point.x) * is_cancelled)
    is_involved = abs(combined) > ACCEPTABLE * terms  # Less is the multipliers' own error.
    return point._replace(y=y, z=-combined * is_involved) if margin > rounding else None


def least_violation(context: SolveContext, point: Point) -> tuple[Array, Array] | None:
    """The point of least ℓ1 violation of the linear rows, and its multipliers, by HiGHS."""
    problem, rows = context.problem, np.flatnonzero(context.problem.linear_rows)
    matrix = Selector(rows, np.arange(point.x.size))(point.jacobian)
    constants = problem.linear_constants
    lower, upper = problem.row_lower - constants, problem.row_upper - constants
    factors = ruiz_factors(matrix, np.ones(rows.size), np.ones(point.x.size))
    weights, sizes = map(power_of_two, factors)
    limits = np.maximum(problem.limit_sizes, np.abs(constants))
    limits -= _round_off_limits(context, point.jacobian, limits)
    limits = (weights * limits[rows])[limits[rows] > 0]
    # A loose row must not push a conflict among smaller ones below the solver's tolerance.
    unit = min(float(np.median(limits)), _SPREAD * limits.min()) if limits.size else 1.0
    weights, sizes = weights / unit, sizes * unit
    scaled = to_scipy(Scaler(weights, sizes)(matrix))
    # Each row is taken as two one-sided ones.
    targets = np.concatenate((weights * upper[rows], -weights * lower[rows]))
    sides = np.flatnonzero(np.isfinite(targets))
    stacked = vstack((scaled, -scaled), "csr")[sides]
    solve = _solve_dual if sides.size > _TALL * sizes.size else _solve_primal
    found = solve(stacked, targets[sides], problem.lower / sizes, problem.upper / sizes, context)
    if found is None:
        return None
    multipliers, y = np.zeros(targets.size), np.zeros(lower.size)
    x, multipliers[sides] = found
    net = multipliers[: rows.size] - multipliers[rows.size :]
    y[rows] = weights * net * (abs(net) > _NEGLIGIBLE * max_norm(net))
    return np.clip(x * sizes, problem.lower, problem.upper), y


def _solve_primal(
    matrix: Any, targets: Array, lower: Array, upper: Array, context: SolveContext
) -> tuple[Array, Array] | None:
    """The x within bounds with the least `Σ max(A x - targets, 0)`, and the rows' multipliers."""
    zeros = np.zeros(targets.size)  # Each row has an elastic variable.
    found = _linprog(
        context,
        np.concatenate((np.zeros(lower.size), zeros + 1)),
        A_ub=hstack((matrix, -eye_array(targets.size, format="csr"))),
        b_ub=targets,
        bounds=np.column_stack((np.append(lower, zeros), np.append(upper, zeros + np.inf))),
    )
    return found and (found.x[: lower.size], np.maximum(-found.ineqlin.marginals, 0.0))


def _solve_dual(
    matrix: Any, targets: Array, lower: Array, upper: Array, context: SolveContext
) -> tuple[Array, Array] | None:
    """The x of least violation and the rows' multipliers, from the dual linear program.

    That is `min targetsᵀy + upperᵀp - lowerᵀq` with `Aᵀy + p - q = 0` and `0 <= y <= 1`.
    It has one row for each variable, so that many rows among few variables are cheap.
    """
    limits, identity = np.concatenate((upper, -lower)), eye_array(lower.size)
    finite = np.flatnonzero(np.isfinite(limits))
    costs = np.concatenate((targets, limits[finite]))
    found = _linprog(
        context,
        costs,
        A_eq=hstack((matrix.T, hstack((identity, -identity), "csc")[:, finite])),
        b_eq=np.zeros(lower.size),
        bounds=np.column_stack((0 * costs, np.repeat([1.0, np.inf], [targets.size, finite.size]))),
    )
    return found and (found.eqlin.marginals, np.maximum(found.x[: targets.size], 0.0))


def _linprog(context: SolveContext, costs: Array, **program: Any) -> Any:
    """The result of `linprog` within the time that is left, or None if it finds no optimum."""
    if (seconds := context.deadline - perf_counter()) > 0:
        iterations = _ITERATIONS_PER_ROW * costs.size
        found = linprog(costs, **program, options={"maxiter": iterations, "time_limit": seconds})
        if found.success:
            return found
    if perf_counter() >= context.deadline:
        raise Stop(Status.TIME_LIMIT)
    return None


def _round_off_length(context: SolveContext) -> float:
    """What rounding may leave of a variable's zero, beside numbers like those of the start."""
    start = max_norm(context.first.x)
    return ROUND_OFF * (start if ROUND_OFF < start < 1 else 1.0)


def _round_off_limits(context: SolveContext, jacobian: Matrix, limits: Array) -> Array:
    """The allowance for each row's limit that is so small that it may be round-off for zero."""
    slopes = row_maxima(jacobian, np.ones(jacobian.shape[1]))
    most = _round_off_length(context) * np.where(slopes > 0, slopes, 1.0)
    return np.where(abs(limits) <= most, 2 * abs(limits), 0.0)
