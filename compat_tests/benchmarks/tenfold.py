"""How time and memory grow when a problem is ten times as large."""

from __future__ import annotations

import argparse
import json
import math
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning, minimize

from scipy_ipm import covariance, ripopt_method, sensitivity, verify

from ..problems import jobs
from . import interfaces
from .everyday import wide
from .memory import added_megabytes
from .yardstick import large, solvers
from .yardstick.problem import Problem

Work = Callable[[], tuple[bool, int]]  # gives its success and its iterations, or 1 if it has none


def family(name: str, mode: str, size: int) -> Work:
    if name in large.DENSE:
        problem = Problem(name, large.DENSE[name](size))
    else:
        problem = Problem(name, large.SPARSE[name](size).differentiate(), is_sparse=True)
    return lambda: solvers.ours(problem, mode)[1:3]


def _solve(**model: object) -> tuple[bool, int]:
    result = minimize(**model, method=ripopt_method)
    return result.success, result.nit


def without_rows(name: str, size: int) -> Work:
    square = math.isqrt(size) ** 2  # the size of an image
    return partial(_solve, **wide.MODELS[name](square, np.random.default_rng(0)), jac=True)


def lasso(size: int) -> Work:
    """A smoother that also pulls each value to 0, with a kink in every variable."""
    seen = np.sin(np.arange(size) / 40) + np.random.default_rng(0).normal(0, 0.2, size)

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.diff(x)
        slope = x - seen - 2 * np.diff(np.r_[0, steps, 0]) + 0.3 * np.sign(x)
        return (x - seen) @ (x - seen) / 2 + steps @ steps + 0.3 * abs(x).sum(), slope

    return partial(_solve, fun=fun, x0=np.zeros(size), jac=True)


def after_a_solve(function: Callable, size: int) -> Work:
    """A fit of a signal with limited slopes, and what `function` then says of it."""
    seen = np.sin(np.arange(size) / 40) + np.random.default_rng(0).normal(0, 0.2, size)
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))

    def model(limit: np.ndarray) -> dict:
        return {
            "fun": lambda x: np.cosh(x - seen).sum(),
            "jac": lambda x: np.sinh(x - seen),
            "hess": lambda x: sparse.diags_array(np.cosh(x - seen)),
            "constraints": LinearConstraint(slopes, -limit[0], limit[0]),
        }

    result = minimize(x0=np.zeros(size), method=ripopt_method, **model([0.3]))
    checks = {
        verify: lambda: verify(result, **model([0.3])).success,
        covariance: lambda: covariance(result, variables=[0, 7], **model([0.3])).trace() > 0,
        sensitivity: lambda: sensitivity(model, [0.3], result).fun[0] < 0,
    }
    return lambda: (checks[function](), 1)


def of_an_interface(build: Callable, size: int) -> Work:
    work = build(interfaces.Inputs(0), size)[0]
    return lambda: (work() is not None, 1)


def searched(size: int) -> Work:
    model = jobs.seismic_trace(size, np.random.default_rng(0))
    return partial(_solve, **model, options={"starts": 8})


def noisy(size: int) -> Work:
    """A likelihood that is computed in single precision."""
    model = jobs.insurance_claims(size, np.random.default_rng(0))
    return partial(_solve, fun=lambda x: float(np.float32(model["fun"](x))), x0=model["x0"])


# what is measured: how to build the work for a size, and the usual size
WORKS = {
    "`chain`, Hessians": (partial(family, "chain", "hessian"), 20_000),
    "`entropy`, Hessians": (partial(family, "entropy", "hessian"), 50_000),
    "`rocket`, Hessians": (partial(family, "rocket", "hessian"), 3200),
    "`enclosing_ball`, Hessians": (partial(family, "enclosing_ball", "hessian"), 10_000),
    "`chain`, gradients": (partial(family, "chain", "gradient"), 20_000),
    "projected L-BFGS": (partial(without_rows, "deblurring"), 16_384),
    "Hessian products": (partial(without_rows, "stiff_smoothing"), 16_384),
    "separable kinks": (lasso, 2000),
    "`verify`": (partial(after_a_solve, verify), 20_000),
    "`covariance`": (partial(after_a_solve, covariance), 20_000),
    "`sensitivity`": (partial(after_a_solve, sensitivity), 20_000),
    "`confidence_intervals`": (partial(of_an_interface, interfaces.intervals), 20),
    "`SumOfSquares`": (partial(of_an_interface, interfaces.fitting), 50_000),
    "`starts`": (searched, 2000),
    "noise": (noisy, 5),
}


def measure(work: Work) -> tuple[int, float, float, float]:
    """Iterations, milliseconds for each, and the peak megabytes: traced by Python, and resident."""
    tracemalloc.start()
    success, iterations = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if not success:
        raise RuntimeError(f"{work} has failed")
    seconds = min(timeit.repeat(work, number=1, repeat=2))
    return iterations, 1e3 * seconds / iterations, peak / 2**20, added_megabytes(work)


def _growth(small: float, large: float) -> str:
    return f"{small:.3g} → {large:.4g} (**{large / small:.1f}**)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    warnings.simplefilter("ignore", OptimizeWarning)  # Some of many limits are weakly active.
    with parser.parse_args().out.open("w", buffering=1) as out:
        for name, (build, size) in WORKS.items():
            both = [measure(build(k * size)) for k in (1, 10)]
            iterations, times, traced, resident = zip(*both, strict=True)
            row = {
                "work": name,
                "from size": size,
                "iterations": "{} → {}".format(*iterations),
                "ms an iteration": _growth(*times),
                "MB traced": _growth(*traced),
                "MB resident": _growth(*resident),
            }
            print(json.dumps(row), file=out)


if __name__ == "__main__":
    main()
