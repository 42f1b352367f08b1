"""Loads models, solves them, and judges the results."""

import inspect
import json
import multiprocessing
import runpy
import signal
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from scipy_ipm import ripopt_method

EVERYDAY = Path(__file__).parents[2] / "problems" / "everyday.py"
FIELD = EVERYDAY.with_name("field_models.py")


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, x):
        self.calls += 1
        return self.function(x)


def listed(constraints):
    return constraints if isinstance(constraints, list) else [constraints]


def parts(constraint):
    if isinstance(constraint, dict):
        return constraint["fun"], 0, 0 if constraint["type"] == "eq" else np.inf
    return constraint.fun, constraint.lb, constraint.ub


def violation(model, x):
    """The largest violation, each row relative to its slope along a fixed random direction."""
    step = 1e-7 * np.maximum(abs(x), 1e-2) * np.random.default_rng(0).uniform(0.5, 1, x.size)
    limits = np.array(model.get("bounds", [(None, None)] * x.size), float).T
    worst = np.nanmax([0, *(limits[0] - x), *(x - limits[1])])
    for fun, lower, upper in map(parts, listed(model.get("constraints", []))):
        value = np.atleast_1d(fun(x))
        slope = np.maximum(abs(fun(x + step) - value) / 1e-7, 1)
        worst = max(worst, np.max(abs(value - np.clip(value, lower, upper)) / slope))
    return float(worst)


def verdict(model, result, best):
    """Whether the result claims success, and whether it is feasible and as low as the best."""
    is_low = model["fun"](result.x) <= best + 1e-5 * abs(best)
    if is_low and violation(model, result.x) <= 1e-6:
        return "solved" if result.success else "unclaimed"
    return "wrong" if result.success else "failed"


def timed(*arguments, **keywords):
    """The result of `minimize`, and its CPU seconds. Under a timer the process clock is coarse."""
    start = time.thread_time()
    return minimize(*arguments, **keywords), time.thread_time() - start


def solve(build, method, limit, best, pipe):
    warnings.simplefilter("ignore")
    model = build()
    counters, constraints = [Counted(model["fun"])], []
    for given in listed(model.get("constraints", [])):
        fun, lower, upper = parts(given)
        counters.append(Counted(fun))
        as_dict = isinstance(given, dict)
        constraints.append(
            given | {"fun": counters[-1]}
            if as_dict
            else NonlinearConstraint(counters[-1], lower, upper)
        )
    signal.setitimer(signal.ITIMER_PROF, limit)
    result, seconds = timed(
        counters[0],
        model["x0"],
        method=method,
        bounds=model.get("bounds"),
        constraints=constraints,
        options={"maxiter": 3000},
    )
    signal.setitimer(signal.ITIMER_PROF, 0)
    pipe.send(
        {
            "success": bool(result.success),
            "seconds": seconds,
            "calls": max(c.calls for c in counters),
            "iterations": int(result.get("nit", 0)),
            "f": float(model["fun"](result.x)),
            "violation": violation(model, result.x),
            "verdict": verdict(model, result, best),
        }
    )


def run(build, solver, limit, best):
    method = ripopt_method if solver == "scipy_ipm" else solver
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=solve, args=(build, method, limit, best, sender))
    process.start()
    sender.close()
    try:
        record = receiver.recv()
    except EOFError:
        process.join()
        return {
            "verdict": "timeout" if process.exitcode == -signal.SIGPROF else "error",
            "seconds": limit,
        }
    process.join()
    return record


def load(path):
    """The models in a file, and their best objectives from the JSON file of the same name."""
    models = {
        name: f
        for name, f in runpy.run_path(str(path)).items()
        if inspect.isfunction(f) and not inspect.signature(f).parameters
    }
    return models, json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
