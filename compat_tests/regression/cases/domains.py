"""Functions that raise outside their domain, and exceptions that must reach the caller."""

import math

import numpy as np
from scipy import interpolate, linalg, optimize

from .helpers import close, counted


def case_shift_against_a_table(minimize):
    """A spectrum is matched to a table that refuses to extrapolate. The start is close."""
    grid = np.linspace(4990, 5030, 801)
    table = interpolate.interp1d(
        grid, 1 - 0.6 * np.exp(-(((grid - 5010) / 1.5) ** 2)), kind="cubic"
    )
    pixel = np.linspace(-8, 8, 60)
    seen = 1.05 * table(5010.4 + 1.01 * pixel)
    res = minimize(
        lambda p: np.sum((p[2] * table(p[0] + p[1] * pixel) - seen) ** 2), [5010.0, 1.0, 1.0]
    )
    assert res.success
    close(res.x, [5010.4, 1.01, 1.05], rtol=0, atol=2e-3)


def case_math_log_kept_positive_by_rows(minimize):
    """A utility uses `math.log`. Rows, not bounds, keep the amounts positive, as at the start."""
    share, price = [0.2, 0.3, 0.5], np.array([1.0, 2.0, 4.0])
    rows = [
        {"type": "ineq", "fun": lambda x: 60 - price @ x},
        {"type": "ineq", "fun": lambda x: x - 0.01},
    ]
    res = minimize(
        lambda x: -sum(a * math.log(v) for a, v in zip(share, x, strict=True)),
        [5.0, 5.0, 5.0],
        constraints=rows,
    )
    assert res.success
    close(res.fun, -np.dot(share, np.log(60 * np.array(share) / price)))


def case_likelihood_through_cholesky(minimize):
    """A correlation matrix is fitted entry by entry, and `cholesky` raises where it is not one."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(400, 4)) @ linalg.cholesky(0.5 + 0.5 * np.eye(4))
    scatter, upper = data.T @ data / 400, np.triu_indices(4, 1)

    def deviance(r):
        matrix = np.eye(4)
        matrix[upper] = r
        factor = linalg.cho_factor(matrix)
        return 2 * np.log(np.diag(factor[0])).sum() + np.trace(linalg.cho_solve(factor, scatter))

    start = np.corrcoef(data.T)[upper]
    tight = {"fatol": 1e-13, "xatol": 1e-7, "maxiter": 9999}
    want = optimize.minimize(deviance, start, method="Nelder-Mead", options=tight)
    res = minimize(deviance, start, bounds=[(-0.99, 0.99)] * 6)
    assert res.success
    close(res.fun, want.fun, rtol=1e-6)


def case_logs_of_shares_that_must_sum_below_one(minimize):
    """Twenty shares and a remainder go into `math.log`. Points near the path are in the domain."""
    counts = np.arange(30.0, 51.0)

    def deviance(q):
        shares = sum(c * math.log(v) for c, v in zip(counts[:-1], q, strict=True))
        return -(shares + counts[-1] * math.log(1 - q.sum())) / counts.sum() / 100

    res = minimize(
        deviance,
        np.full(20, 1 / 21),
        bounds=[(1e-6, 1)] * 20,
        tol=1e-10,
        constraints={"type": "ineq", "fun": lambda q: 0.999 - q.sum()},
    )
    assert res.success
    close(res.x, counts[:-1] / counts.sum(), rtol=1e-2)


def case_a_bug_in_the_objective_still_shows(minimize):
    """An exception that is no matter of the domain reaches the caller unchanged."""

    def broken(x):
        return x @ x if x[0] > 0.5 else {}["missing"]

    try:
        minimize(broken, [3.0, 1.0])
    except KeyError:
        return
    raise AssertionError("the KeyError was swallowed")


def case_value_error_as_a_way_to_stop(minimize):
    """Code that ends a solve by raising, once or from some call onwards, gets its exception."""
    for is_over in (lambda count: count == 12, lambda count: count >= 12):
        error, calls = ValueError("enough"), []

        def fun(x):
            calls.append(0)
            if is_over(len(calls)):
                raise error
            return optimize.rosen(x)

        try:
            minimize(fun, [-1.0, 1.0])
        except ValueError as caught:
            assert caught is error and len(calls) <= 15
        else:
            raise AssertionError("the ValueError was swallowed")


def case_stopping_at_a_target_by_raising(minimize):
    """Raising below a target looks like the edge of a domain. The caller soon gets the error."""

    def fun(x):
        if (value := optimize.rosen(x)) < 1e-2:
            raise ValueError("good enough")
        return value

    try:
        minimize(counted(fun, 200), [-1.2, 1.0])
    except ValueError:
        return
    raise AssertionError("the ValueError was swallowed")
