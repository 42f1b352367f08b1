"""The augmented Lagrangian fallback (Powell, Hestenes and Rockafellar), with L-BFGS-B inside."""

from __future__ import annotations

from math import inf, isfinite

import numpy as np
from scipy.optimize import Bounds, minimize

from ...arrays import Array, excess, max_norm
from ...problem.base import Problem
from .recorder import Recorder, clipped

_OUTER_ITERATIONS = 15  # more would take the penalty beyond the precision
_INNER = {"maxiter": 200, "maxcor": 20, "ftol": 1e-14, "gtol": 1e-8}  # never stop early on f alone
_FIRST_PENALTY, _PENALTY_GROWTH, _ENOUGH = 10.0, 10.0, 0.25  # it grows unless the error falls so
_FEASIBLE = 1e-8  # the default tolerance
_WALL = 1e100  # L-BFGS-B backtracks from this, but not from infinity


def augmented_lagrangian(problem: Problem, x: Array, record: Recorder) -> Array:
    """The last point of the method. Each update of the multipliers counts as an iteration."""
    y: Array = np.zeros(problem.row_lower.size)
    penalty, last_error = _FIRST_PENALTY, inf

    def shifted(x: Array) -> Array:
        return excess(problem.constraints(x) + y / penalty, problem.row_lower, problem.row_upper)

    def merit(x: Array) -> tuple[float, Array]:
        x = clipped(problem, x)
        outside = shifted(x)
        value = problem.objective(x) + 0.5 * penalty * float(outside.dot(outside))
        if not isfinite(value):
            return _WALL, np.zeros(x.size)
        return value, problem.gradient(x) + problem.jacobian(x).T.dot(penalty * outside)

    bounds = Bounds(problem.lower, problem.upper)
    for _ in range(_OUTER_ITERATIONS):
        inner = {"bounds": bounds, "callback": record.allow_inner_iteration, "options": {**_INNER}}
        x = clipped(problem, minimize(merit, x, jac=True, method="L-BFGS-B", **inner).x)
        record(x)
        updated = penalty * shifted(x)
        error, y = max_norm(updated - y) / penalty, updated
        if not error > _FEASIBLE:
            break
        if error > _ENOUGH * last_error:
            penalty *= _PENALTY_GROWTH
        last_error = error
    return x
