"""Measurements that need no peer: three million variables, workers, and false alarms."""

from __future__ import annotations

import argparse
import json
import resource
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_ipm import ripopt_method

from .settings import SUITE
from .yardstick import runner, solvers


def million() -> str:
    """Smooth a wave under bounds, with each pair of variables inside a disc."""
    n = 3 * 10**6
    wave = 1.2 * np.sin(np.arange(n) / 300)
    slopes = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    stiffness = (10 * slopes.T @ slopes + sparse.eye_array(n)).tocsr()
    discs = NonlinearConstraint(
        lambda x: x[::2] ** 2 + x[1::2] ** 2, -np.inf, 1.5,
        lambda x: sparse.csr_array((2 * x, np.arange(n), np.arange(0, n + 1, 2))),
        lambda x, v: sparse.diags_array(np.repeat(2 * v, 2)),
    )  # fmt: skip
    result = minimize(
        lambda x: 0.5 * x @ (stiffness @ x) - wave @ x, np.zeros(n), method=ripopt_method,
        jac=lambda x: stiffness @ x - wave, hess=lambda x: stiffness,
        bounds=Bounds(-0.7, 1), constraints=discs,
    )  # fmt: skip
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        f"status {result.status} after {result.nit} iterations and "
        f"{result.execution_time:.0f} s; the process peaks at {peak:.2f} GiB"
    )


def expensive(x: np.ndarray) -> float:
    """Takes 20 ms."""
    time.sleep(0.02)
    return float(np.cosh(x - np.linspace(0, 1, x.size)).sum())


def overspent(x: np.ndarray) -> float:
    """A lambda would keep the whole model from the workers."""
    return float(x.sum() - 1)


def workers() -> str:
    budget = {"type": "eq", "fun": overspent}
    serial, spread = (
        minimize(
            expensive,
            np.zeros(20),
            method=ripopt_method,
            constraints=budget,
            options={"workers": count},
        )
        for count in (1, 2)
    )
    same = np.array_equal(serial.x, spread.x) and serial.nfev == spread.nfev
    speedup = serial.execution_time / spread.execution_time
    return f"{speedup:.2f} times as fast; same `x` and `nfev`: {same}"


def false_alarms() -> str:
    warnings.simplefilter("ignore")
    alarms = []
    for name in SUITE:
        try:
            solvers.through_minimize(
                ripopt_method, runner.load(name), "hessian", check_derivatives=True, maxiter=0
            )
        except ValueError:
            alarms.append(name)
    return f"{len(alarms)} in {len(SUITE)} problems {' '.join(alarms)}".strip()


MEASUREMENTS = {
    "2 workers, 20 ms objective, 20 variables": workers,
    "3,000,000 variables and 1,500,000 nonlinear rows": million,
    "false alarms of `check_derivatives`": false_alarms,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    rows = [{"measurement": label, "result": measure()} for label, measure in MEASUREMENTS.items()]
    parser.parse_args().out.write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
