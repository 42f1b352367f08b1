"""python -m compat_tests.benchmarks.python_calls

Counts the calls of Python functions in two small solves. On such problems those are the cost.
"""

import sys

import numpy as np
from scipy.optimize import minimize

from scipy_ipm import ripopt_method

WEIGHTS = np.arange(1.0, 11)
MODELS = {
    "3 variables with a gradient, from the minimum": {
        "fun": lambda x: x @ x + 1, "x0": np.zeros(3), "jac": lambda x: 2 * x,
    },
    "10 variables from values": {
        "fun": lambda x: WEIGHTS @ (x - 1) ** 2 + 0.1 * (x @ x) ** 2, "x0": np.zeros(10),
    },
}  # fmt: skip


def python_calls(model, method):
    """The calls of Python functions in a solve, and those of `fun` among them."""
    events = []
    minimize(**model, method=method)  # The first solve also imports modules and fills caches.
    sys.setprofile(lambda frame, event, argument: events.append(event))
    try:
        result = minimize(**model, method=method)
    finally:
        sys.setprofile(None)
    return events.count("call"), result.nfev


if __name__ == "__main__":
    for name, model in MODELS.items():
        for label, method in (("ours", ripopt_method), ("SLSQP", "SLSQP")):
            calls, values = python_calls(model, method)
            print(f"{name}, {label}: {calls} calls, {calls / values:.1f} for each of fun")
