"""Long solves that are cut short, and go on from what was saved."""

import pickle

import numpy as np
from scipy import optimize
from scipy.optimize import NonlinearConstraint

from .helpers import close


def case_resume_from_the_last_callback(minimize):
    """What a callback was given can be saved, and a killed solve goes on from it."""
    problem = dict(
        fun=optimize.rosen,
        jac=optimize.rosen_der,
        bounds=[(-2, 0.9)] * 10,
        constraints=NonlinearConstraint(lambda x: x @ x, 0, 4, jac=lambda x: 2 * x[None]),
    )
    saved = []
    whole = minimize(
        x0=np.full(10, -1.2),
        callback=lambda intermediate_result: saved.append(pickle.dumps(intermediate_result)),
        **problem,
    )
    late = pickle.loads(saved[-3])
    rest = minimize(x0=late.x, options={"warm_start": late}, **problem)
    assert rest.success and rest.nit <= 6
    close(rest.fun, whole.fun)


def case_an_interrupt_loses_nothing(minimize):
    """Ctrl-C still ends the program, and the exception holds a result to go on from."""
    calls = []

    def fun(x):
        calls.append(0)
        if len(calls) == 250:
            raise KeyboardInterrupt
        return optimize.rosen(x)

    try:
        minimize(fun, np.full(8, -1.0))
    except KeyboardInterrupt as interrupt:
        partial = pickle.loads(pickle.dumps(interrupt.result))
    assert (
        len(calls) == 250 and not partial.success and partial.fun == optimize.rosen(partial.x) < 50
    )
    assert minimize(optimize.rosen, partial.x, options={"warm_start": partial}).success
