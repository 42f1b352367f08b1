"""python -m compat_tests.benchmarks.interfaces [WORD...] [--seed S] [--out FILE]

Times everything that a user can call, on a small and a large input, beside what they would use
instead. Words pick the rows. Times are the best of several, and calls are those of `fun` and `jac`.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import approx_fprime, least_squares, minimize
from scipy.stats import qmc

import scipy_ipm
from scipy_ipm import SumOfSquares, patch_scipy, ripopt_method

from ..problems import jobs
from .tables import markdown

Work = Callable[[], object]
THOROUGH = {"ftol": 1e-9, "maxiter": 3000}  # The defaults would stop SLSQP far too early.
SECONDS = 0.5  # Each work is repeated for this long.


class Inputs:
    """Builds the models from one seed, and counts the calls of their objectives and gradients."""

    def __init__(self, seed: int) -> None:
        self.seed, self.calls = seed, 0

    def counted(self, function: Callable) -> Callable:
        def call(x: np.ndarray) -> object:
            self.calls += 1
            return function(x)

        return call

    def model(self, build: Callable, size: int, **data: float) -> dict:
        """A small model comes without derivatives, as most do."""
        model = build(size, np.random.default_rng(self.seed), **data)
        if size <= 10:
            del model["jac"]
        return model | {key: self.counted(model[key]) for key in ("fun", "jac") if key in model}

    def solved(self, build: Callable, size: int) -> tuple[object, dict]:
        """Our result, and the model without its start."""
        model = self.model(build, size)
        return minimize(**model, method=ripopt_method), without_start(model)


def without_start(model: dict) -> dict:
    return {key: value for key, value in model.items() if key != "x0"}


def as_method(peer: str, build: Callable, inputs: Inputs, size: int) -> tuple[Work, Work]:
    solve = partial(minimize, **inputs.model(build, size), options={"maxiter": 3000})
    return partial(solve, method=ripopt_method), partial(solve, method=peer)


def patched(peer: str, build: Callable, inputs: Inputs, size: int) -> tuple[Work, Work]:
    theirs = as_method(peer, build, inputs, size)[1]

    def ours() -> object:
        with patch_scipy():
            return theirs()

    return ours, theirs


def command(flags: list[str], inputs: Inputs, solves: int) -> tuple[Work, Work]:
    program = (
        "import numpy, scipy.optimize; from compat_tests.problems.jobs import advertising\n"
        f"rng = numpy.random.default_rng({inputs.seed})\n"
        f"for _ in range({solves}): scipy.optimize.minimize(**advertising(8, rng))"
    )
    run = partial(subprocess.run, check=True, capture_output=True)
    return (
        partial(run, [sys.executable, "-m", "scipy_ipm", *flags, "-c", program]),
        partial(run, [sys.executable, "-c", program]),
    )


def verifying(inputs: Inputs, size: int) -> tuple[Work, Work]:
    solve = partial(minimize, **(model := inputs.model(jobs.advertising, size)), method="SLSQP")
    return partial(scipy_ipm.verify, solve(), **without_start(model)), solve


def error_bars(inputs: Inputs, size: int) -> tuple[Work, Work]:
    result, model = inputs.solved(jobs.insurance_claims, size)
    gradient = model.get("jac") or partial(approx_fprime, f=model["fun"], epsilon=1e-5)
    return (
        partial(scipy_ipm.covariance, result, **model),
        lambda: np.linalg.inv(approx_fprime(result.x, gradient, 1e-5)),
    )


def sensitivities(inputs: Inputs, size: int) -> tuple[Work, Work]:
    def model(budget: list[float]) -> dict:
        return without_start(inputs.model(jobs.advertising, size, budget=budget[0]))

    result = minimize(x0=np.full(size, 10.0), **model([20.0]), method=ripopt_method)
    again = partial(minimize, x0=result.x, method="SLSQP", options=THOROUGH)
    return (
        partial(scipy_ipm.sensitivity, model, [20.0], result),
        lambda: [again(**model([budget])) for budget in (19.99, 20.01)],
    )


def intervals(inputs: Inputs, size: int) -> tuple[Work, Work]:
    from iminuit import Minuit

    result, model = inputs.solved(jobs.insurance_claims, size)

    def minos() -> object:
        fit = Minuit(model["fun"], result.x, grad=model.get("jac", False))
        fit.errordef = Minuit.LIKELIHOOD
        return fit.migrad().minos(*fit.parameters[:4], cl=0.95)

    return partial(scipy_ipm.confidence_intervals, result, 0.95, range(4), **model), minos


def fitting(inputs: Inputs, size: int) -> tuple[Work, Work]:
    residuals, x0 = jobs.melting_curves(size, np.random.default_rng(inputs.seed))
    residuals = inputs.counted(residuals)
    return (
        partial(minimize, SumOfSquares(residuals), x0, method=ripopt_method),
        partial(least_squares, residuals, x0, x_scale="jac"),
    )


def starts(inputs: Inputs, size: int) -> tuple[Work, Work]:
    model = inputs.model(jobs.antenna_array, size)
    points = qmc.scale(qmc.Sobol(size, seed=0).random(32), *np.transpose(model["bounds"]))
    again = partial(minimize, **without_start(model), method="SLSQP", options=THOROUGH)
    return (
        partial(minimize, **model, method=ripopt_method, options={"starts": 32}),
        lambda: [again(x0=x0) for x0 in points],
    )


def workers(inputs: Inputs, milliseconds: int) -> tuple[Work, Work]:
    model = jobs.advertising(20, np.random.default_rng(inputs.seed))
    reach = model["fun"]
    model |= {"fun": lambda x: time.sleep(milliseconds / 1e3) or reach(x), "jac": None}
    solve = partial(minimize, **model, method=ripopt_method)
    return partial(solve, options={"workers": 2}), solve


def warm(peer: str, build: Callable, name: str, inputs: Inputs, size: int) -> tuple[Work, Work]:
    usual = {"budget": 20.0, "tank": 900.0}[name]
    first, *others = (inputs.model(build, size, **{name: usual * 1.02**k}) for k in range(6))
    known = minimize(**first, method=ripopt_method)

    def follow(method: object) -> None:
        last = known
        for model in others:
            options = {"warm_start": last} if callable(method) else {}
            last = minimize(**model | {"x0": last.x}, method=method, options=options)

    return partial(follow, ripopt_method), partial(follow, peer)


def callback(build: Callable, inputs: Inputs, size: int) -> tuple[Work, Work]:
    solve = partial(minimize, **inputs.model(build, size), method=ripopt_method)
    return partial(solve, callback=lambda intermediate_result: None), solve


# what is timed: what it is compared with, how to build both, and the two sizes
ROWS = {
    "`method=`": ("SLSQP", partial(as_method, "SLSQP", jobs.advertising), 8, 300),
    **{
        f"patch, {peer}": ("itself", partial(patched, peer, build), *sizes)
        for peer, build, sizes in (
            ("SLSQP", jobs.advertising, (8, 300)),
            ("trust-constr", jobs.pumping_schedule, (12, 500)),
            ("L-BFGS-B", jobs.seismic_trace, (10, 50_000)),
            ("BFGS", jobs.insurance_claims, (6, 300)),
            ("TNC", jobs.seismic_trace, (10, 50_000)),
        )
    },
    "the command": ("`python`", partial(command, []), 1, 100),
    "the command, `--verify`": ("`python`", partial(command, ["--verify"]), 1, 100),
    "`verify`": ("SLSQP's solve", verifying, 8, 300),
    "`covariance`": ("a differenced Hessian", error_bars, 6, 300),
    "`sensitivity`": ("two solves by SLSQP", sensitivities, 8, 300),
    "`confidence_intervals`": ("MINOS", intervals, 6, 100),
    "`SumOfSquares`": ("`least_squares`", fitting, 100, 200_000),
    "`starts`": ("a loop over SLSQP", starts, 4, 30),
    "`workers=2`, ms a call": ("no workers", workers, 1, 20),
    "warm starts": ("SLSQP", partial(warm, "SLSQP", jobs.advertising, "budget"), 8, 300),
    "warm starts, sparse": (
        "trust-constr", partial(warm, "trust-constr", jobs.pumping_schedule, "tank"), 12, 500,
    ),
    "a callback": ("none", partial(callback, jobs.advertising), 8, 300),
    "a callback, bounds only": ("none", partial(callback, jobs.seismic_trace), 10, 50_000),
}  # fmt: skip


def measure(work: Work, inputs: Inputs) -> tuple[float, int]:
    """The least seconds of some runs, and the calls of one."""
    times: list[float] = []
    while len(times) < 2 - (sum(times) > 4 * SECONDS) or sum(times) < SECONDS:
        inputs.calls, start = 0, time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times), inputs.calls


def row(name: str, inputs: Inputs) -> dict:
    peer, build, *sizes = ROWS[name]
    cells = {"work": name, "over": peer}
    for label, size in zip(("small", "large"), sizes, strict=True):
        (seconds, calls), (theirs, their_calls) = (measure(w, inputs) for w in build(inputs, size))
        cells[f"{label} size"] = f"{size:,}"
        cells[f"{label}: our ms"] = f"{1e3 * seconds:,.{int(seconds < 0.01)}f}"
        ratios = [seconds / theirs] + ([calls / their_calls] if their_calls else [])
        cells[f"{label}: time, calls"] = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    names = [name for name in ROWS if any(word in name for word in args.words)]
    rows = [row(name, Inputs(args.seed)) for name in names]
    print(markdown(list(rows[0]), [list(cells.values()) for cells in rows]))
    if args.out:
        args.out.write_text("".join(json.dumps(cells) + "\n" for cells in rows))


if __name__ == "__main__":
    main()
