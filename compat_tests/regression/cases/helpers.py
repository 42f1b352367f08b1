"""Checks and small models that several topics share."""

import numpy as np

INF = np.inf
ROUND_OFF = 0.1 + 0.2 - 0.3  # 5.6e-17
INFEASIBLE, EVALUATION_LIMIT, UNBOUNDED = 4, 10, 12
SUM_TO_ONE = {"type": "eq", "fun": lambda w: w.sum() - 1}


def close(got, want, rtol=1e-5, atol=0.0):
    error = np.max(np.abs(np.asarray(got, float) - want))
    allowed = atol + rtol * np.max(np.abs(want))
    assert error <= allowed, f"off by {error:.2e}, allowed {allowed:.2e}"


def counted(fun, budget=np.inf):
    """`fun`, counting its calls in `.calls` and failing the case beyond `budget`."""

    def wrapper(x):
        wrapper.calls += 1
        assert wrapper.calls <= budget, f"over the budget of {budget} calls"
        return fun(x)

    wrapper.calls = 0
    return wrapper


def on_simplex(v):
    """The nearest point to v with entries that are nonnegative and sum to 1."""
    shift = np.max((np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, v.size + 1))
    return np.maximum(v - shift, 0)


def solved(res, x, rtol=1e-4):
    assert res.success, res.message
    close(res.x, x, rtol)


def quadratic(H, c, order):
    """Arguments for x'Hx/2 + c'x, with derivatives up to `order`."""
    c = np.array(c, float)
    H = np.zeros((c.size, c.size)) + H
    given = {
        "fun": lambda x: 0.5 * x @ H @ x + c @ x,
        "jac": lambda x: H @ x + c,
        "hess": lambda x: H,
    }
    return dict(list(given.items())[: order + 1])


def least_squares_of(X, y):
    """Half the sum of squares with its gradient, and its least value."""

    def both(b):
        r = X @ b - y
        return 0.5 * r @ r, X.T @ r

    size = np.linalg.norm(X, axis=0)
    return both, both(np.linalg.lstsq(X / size, y, rcond=1e-14)[0] / size)[0]
