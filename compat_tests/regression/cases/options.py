"""Options and warm starts with bad values."""

import copy

import numpy as np
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess

from tests.scripts import run_script

from .helpers import INF, solved

BARRIER = """
    try:
        res = minimize(lambda x: (x - 2) @ (x - 2), [0.5, 0.5], bounds=[(0, 1)] * 2,
                       options={"initial_barrier_parameter": mu})
    except ValueError as error:
        assert "initial_barrier_parameter" in str(error), error
    else:
        assert res.success and np.allclose(res.x, 1), res.message
"""


def case_infinite_barrier_parameter(minimize):
    """An infinite `initial_barrier_parameter` is refused by name, or the solve succeeds."""
    run_script("mu = np.inf\n", BARRIER)


def case_huge_barrier_parameter(minimize):
    """An `initial_barrier_parameter` of 1e300 is refused by name, or the solve succeeds."""
    run_script("mu = 1e300\n", BARRIER)


def case_damaged_warm_start(minimize):
    """A damaged warm start raises a ValueError that names the option, or does no harm."""
    problem = {"bounds": [(0, 3)] * 2, "constraints": LinearConstraint([[1, 1]], -INF, 1)}
    first = minimize(rosen, [0.2, 0.2], **problem)
    raw = []
    for key, value in first.warm_start.items():
        damages = {"missing": None, "None": None, "text": "abc", "wrong": np.array([7])}
        if isinstance(value, np.ndarray):
            damages.update(short=value[:-1], nan=value * np.nan, list=value.tolist())
        for damage, replacement in damages.items():
            damaged = copy.deepcopy(first)
            damaged.warm_start[key] = replacement
            if damage == "missing":
                del damaged.warm_start[key]
            try:
                res = minimize(rosen, [0.3, 0.2], options={"warm_start": damaged}, **problem)
            except Exception as error:
                if not (isinstance(error, ValueError) and "warm_start" in str(error)):
                    raw.append(f"{key} {damage}: {type(error).__name__}")
            else:
                solved(res, first.x)
    assert not raw, f"{len(raw)} raw errors: {raw[:3]}"


def case_non_finite_warm_start_under_feral(minimize):
    """NaN, infinite or zero scales are refused by name or do no harm, on the feral path too."""
    problem = {
        "jac": rosen_der,
        "hess": rosen_hess,
        "bounds": [(0, 3)] * 2,
        "constraints": LinearConstraint([[1, 1]], -INF, 1),
    }
    first = minimize(rosen, [0.2, 0.2], **problem)
    for value in (np.nan, 0.0, INF):
        damaged = copy.deepcopy(first)
        damaged.warm_start["scaling"][:] = value
        try:
            res = minimize(
                rosen,
                [0.3, 0.2],
                **problem,
                options={"warm_start": damaged, "linear_solver": "feral"},
            )
        except ValueError as error:
            assert "warm_start" in str(error), error
        else:
            solved(res, first.x)
