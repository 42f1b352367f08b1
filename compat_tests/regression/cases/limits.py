"""The limits on calls and time, and the counts of calls."""

import time

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der

from .helpers import EVALUATION_LIMIT, INF, solved


def counted_rosen(calls):
    def both(x):
        calls.append(x.copy())
        return rosen(x), rosen_der(x)

    return both


def case_jac_true_keeps_maxfun(minimize):
    """With jac=True a gradient is a call of `fun`, and `maxfun` limits those too."""
    calls = []
    res = minimize(
        counted_rosen(calls), np.full(30, -1.0), jac=True, hess="2-point", options={"maxfun": 20}
    )
    assert res.status == EVALUATION_LIMIT
    assert len(calls) <= 20, f"{len(calls)} calls for maxfun=20"


def case_jac_true_is_counted(minimize):
    """With jac=True, `nfev` leaves out no call of `fun`."""
    calls = []
    res = minimize(counted_rosen(calls), np.full(6, 0.5), jac=True, hess="2-point")
    assert res.success
    assert res.nfev >= len(calls), f"nfev is {res.nfev} after {len(calls)} calls"


def case_jac_true_keeps_feasible(minimize):
    """With jac=True, `fun` is not called for its gradient where a kept row is violated."""
    sums = []

    def both(x):
        sums.append(x.sum())
        return np.exp(-x).sum() + x[0] ** 4, -np.exp(-x) + [4 * x[0] ** 3, 0]

    res = minimize(
        both,
        [0, 0],
        jac=True,
        hess="2-point",
        constraints=LinearConstraint([[1, 1]], -INF, 1, keep_feasible=True),
    )
    solved(res, [0.354106, 0.645894])
    assert max(sums) <= 1, f"called {max(sums) - 1:.1e} beyond the limit"


def case_check_derivatives_leaves_maxfun_to_the_solve(minimize):
    """The check's calls are beyond the limits, so a `maxfun` that sufficed still does."""
    x0 = np.full(8, 0.5)
    plain = minimize(rosen, x0, jac=rosen_der)
    assert plain.success
    solved(
        minimize(
            rosen, x0, jac=rosen_der, options={"maxfun": plain.nfev + 5, "check_derivatives": True}
        ),
        plain.x,
    )


def case_keep_feasible_with_a_tiny_maxfun(minimize):
    """However early `maxfun` strikes, `x` satisfies the kept rows and `fun` is its value."""
    row = LinearConstraint([[1, 1]], -INF, 1, keep_feasible=True)
    for maxfun in range(1, 8):
        res = minimize(
            lambda x: (x - 2) @ (x - 2),
            [0, 1],
            bounds=Bounds(0, INF),
            constraints=row,
            options={"maxfun": maxfun},
        )
        assert res.x.sum() <= 1, f"x = {res.x} for maxfun={maxfun}"
        assert np.isclose(res.fun, (res.x - 2) @ (res.x - 2))


def case_the_call_limit_holds_with_a_fixed_variable(minimize):
    for limit in range(1, 101):
        calls = []
        minimize(
            lambda x, calls=calls: calls.append(0) or optimize.rosen(x),
            np.zeros(5),
            bounds=[(0.5, 0.5)] + [(-2, 2)] * 4,
            constraints={"type": "ineq", "fun": lambda x: 2 - x @ x, "jac": lambda x: -2 * x},
            options={"maxfun": limit},
        )
        assert len(calls) <= limit


def case_the_time_limit_holds_among_many_conflicting_rows(minimize):
    rng = np.random.default_rng(0)
    rows = LinearConstraint(rng.normal(size=(100_000, 10)), -np.inf, rng.random(100_000) - 0.2)
    start = time.monotonic()
    res = minimize(
        lambda x: np.cosh(x - 1).sum(), np.zeros(10), constraints=rows, options={"max_time": 8}
    )
    assert res.status in (4, 11) and time.monotonic() - start < 12
