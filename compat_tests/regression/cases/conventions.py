"""SciPy's conventions for arguments, callbacks and exceptions."""

import numpy as np
from scipy import optimize

from .helpers import close


def case_each_constraint_keeps_its_own_args(minimize):
    """args go to the objective only; every constraint gets its own, as a tuple or a list."""

    def pair(x, i, total):
        return x[i] + x[i + 1] - total

    res = minimize(
        lambda x, c: (np.sum((x - c) ** 2), 2 * (x - c)),
        np.zeros(7),
        args=np.ones(7),
        jac=True,
        constraints=[
            {"type": "eq", "fun": pair, "args": (0, 4)},
            {"type": "eq", "fun": pair, "args": (2, 6)},
            {"type": "eq", "fun": pair, "args": [4, -2]},
            {"type": "eq", "fun": lambda x: x[6] - 5},
        ],
    )
    # Closed form: each pair splits its total evenly.
    assert res.success
    close(res.x, [2, 2, 3, 3, -1, -1, 5], 1e-4)


def case_callback_stops_the_run(minimize):
    """StopIteration from a callback returns the current point with success False."""
    seen = []

    def watch(intermediate_result):
        seen.append((np.array(intermediate_result.x), intermediate_result.fun))
        if len(seen) == 3:
            raise StopIteration

    res = minimize(optimize.rosen, [-1.5, 2.0, -0.5], callback=watch, bounds=[(-4, 4)] * 3)
    # Reference: SciPy's callback contract; values are recomputed from x.
    assert len(seen) == 3 and not res.success
    close(seen[-1][1], optimize.rosen(seen[-1][0]))
    close(res.x, seen[-1][0])


def case_maxiter_written_as_float(minimize):
    """maxiter=1e3 is accepted, and a limit that is hit gives success False within the limit."""
    problem = dict(bounds=[(-4, 4)] * 2, jac=optimize.rosen_der)
    res = minimize(optimize.rosen, [-1.5, 2.0], options={"maxiter": 3}, **problem)
    assert not res.success and res.nit <= 3
    res = minimize(optimize.rosen, [-1.5, 2.0], options={"maxiter": 1e3}, **problem)
    # Closed form: f = 0, from 12.5 at the start.
    assert res.success
    close(res.fun, 0, 0, 1e-5)


def case_user_exception_reaches_caller(minimize):
    """A bug in the model surfaces as that same exception, and the model is not called again."""
    calls = []

    def cost(x):
        calls.append(1)
        if len(calls) >= 6:
            raise KeyError(len(calls))
        return optimize.rosen(x)

    # Reference: ordinary Python behaviour; the first failure is call 6.
    try:
        minimize(cost, [-1.0, 2.0], constraints={"type": "ineq", "fun": lambda x: 9 - x @ x})
    except KeyError as error:
        assert error.args == (6,) and len(calls) == 6
    else:
        raise AssertionError("the exception was swallowed")
