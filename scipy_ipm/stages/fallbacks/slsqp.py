"""The SQP fallback: SciPy's SLSQP on our scaled problem."""

from __future__ import annotations

from math import inf

import numpy as np
from scipy.optimize import Bounds, minimize

from ...arrays import Array
from ...linalg.matrix import to_dense
from ...problem.base import Problem
from .recorder import Recorder, clipped

_OPTIONS = {"maxiter": 200, "ftol": 1e-12}  # SLSQP tests f alone, so `ftol` must be tight.


def sqp(problem: Problem, x: Array, record: Recorder) -> Array:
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
                "fun": lambda x, r, b, s: s * (problem.constraints(clipped(problem, x)) - b)[r],
                "jac": lambda x, r, b, s: s * to_dense(problem.jacobian(clipped(problem, x)))[r],
                "args": (rows, limits, sign),
            })  # fmt: skip
    if np.count_nonzero(is_equality) > x.size:
        return x
    result = minimize(
        lambda x: problem.objective(clipped(problem, x)),
        x,
        jac=lambda x: np.array(problem.gradient(clipped(problem, x))),
        method="SLSQP",
        bounds=Bounds(problem.lower, problem.upper),
        constraints=constraints,
        callback=record,
        options=dict(_OPTIONS),
    )
    return clipped(problem, result.x)
