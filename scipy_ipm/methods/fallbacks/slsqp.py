"""The SQP fallback: SciPy's SLSQP on our scaled problem."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np
from scipy.optimize import Bounds, minimize

from ...arrays import Array
from ...linalg.matrix import to_dense
from ...problem.base import Problem
from ...problem.probing import inside

_OPTIONS = {"maxiter": 200, "ftol": 1e-12}  # SLSQP tests f alone, so `ftol` must be tight.


def slsqp(problem: Problem, x: Array, record: Callable[[Array], None]) -> Array:
    """The point at which SLSQP ends, whatever status it reports."""
    is_equality = problem.row_lower == problem.row_upper
    constraints = []
    for kind, rows, limits, sign in (
        ("eq", is_equality, problem.row_lower, 1.0),
        ("ineq", ~is_equality & (problem.row_lower > -inf), problem.row_lower, 1.0),
        ("ineq", ~is_equality & (problem.row_upper < inf), problem.row_upper, -1.0),
    ):
        if rows.any():
            constraints.append({
                "type": kind,
                "fun": lambda x, r, b, s: s * (problem.constraints(inside(problem, x)) - b)[r],
                "jac": lambda x, r, b, s: s * to_dense(problem.jacobian(inside(problem, x)))[r],
                "args": (rows, limits, sign),
            })  # fmt: skip
    if np.count_nonzero(is_equality) > x.size:
        return x
    result = minimize(
        lambda x: problem.objective(inside(problem, x)),
        x,
        jac=lambda x: np.array(problem.gradient(inside(problem, x))),
        method="SLSQP",
        bounds=Bounds(problem.lower, problem.upper),
        constraints=constraints,
        callback=record,
        options=dict(_OPTIONS),
    )
    return inside(problem, result.x)
