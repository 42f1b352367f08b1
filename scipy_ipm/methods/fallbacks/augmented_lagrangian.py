"""The augmented Lagrangian fallback (Powell, Hestenes and Rockafellar), with L-BFGS-B inside."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite

import numpy as np
from scipy.optimize import Bounds, minimize

from ...arrays import Array, excess, max_norm
from ...problem.base import Problem
from ...problem.probing import inside

_OUTER_ITERATIONS = 15  # More would raise the penalty beyond the floating-point precision.
# The tiny `ftol` keeps L-BFGS-B from stopping early on the change in f alone.
_INNER = {"maxiter": 200, "maxcor": 20, "ftol": 1e-14, "gtol": 1e-8}
_FIRST_PENALTY, _PENALTY_GROWTH = 10.0, 10.0
_ERROR_RATIO = 0.25  # The penalty grows unless the error shrinks to this fraction of the last one.
_FEASIBLE = 1e-8  # The method ends at this error in the rows, which is the default tolerance.
_HUGE_MERIT = 1e100  # L-BFGS-B backtracks from this merit value, but not from infinity.


def augmented_lagrangian(problem: Problem, x: Array, record: Callable[[Array], None]) -> Array:
    """The last point of the method. Each update of the multipliers counts as an iteration."""
    y: Array = np.zeros(problem.row_lower.size)
    penalty, last_error = _FIRST_PENALTY, inf

    def shifted(x: Array) -> Array:
        return excess(problem.constraints(x) + y / penalty, problem.row_lower, problem.row_upper)

    def merit(x: Array) -> tuple[float, Array]:
        x = inside(problem, x)
        outside = shifted(x)
        value = problem.objective(x) + 0.5 * penalty * float(outside.dot(outside))
        if not isfinite(value):
            return _HUGE_MERIT, np.zeros(x.size)
        return value, problem.gradient(x) + problem.jacobian(x).T.dot(penalty * outside)

    bounds = Bounds(problem.lower, problem.upper)
    for _ in range(_OUTER_ITERATIONS):
        inner = {"bounds": bounds, "options": {**_INNER}}
        x = inside(problem, minimize(merit, x, jac=True, method="L-BFGS-B", **inner).x)
        record(x)
        updated = penalty * shifted(x)
        error, y = max_norm(updated - y) / penalty, updated
        if not error > _FEASIBLE:
            break
        if error > _ERROR_RATIO * last_error:
            penalty *= _PENALTY_GROWTH
        last_error = error
    return x
