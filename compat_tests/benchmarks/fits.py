"""python -m compat_tests.benchmarks.fits [--seeds 20 21 22 23] [--large]

`SumOfSquares` beside `least_squares` with `x_scale="jac"`. A fit is right if its cost is within
1e-4 of the better solver's, and ours must also claim success. Ratios count where both are right.
"""

import argparse
import gc
import time
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, least_squares, minimize

from compat_tests.problems import fits
from scipy_ipm import SumOfSquares, ripopt


def variant(kind, name, seed):
    """The residuals, the start, the keywords that both solvers take, and any bounds."""
    fit = fits.make(name, seed, 1.0 if kind == "far starts" else 0.3, 0.1 * (kind == "outliers"))
    start, truth, j = fit.start.copy(), fit.truth, seed % fit.truth.size
    lower, upper = np.sort([truth / 5, truth * 5], axis=0)
    upper[j] = truth[j] - 0.01 * abs(truth[j])
    if kind == "an active bound":
        return fit.residuals, np.clip(start, lower, upper), {}, Bounds(lower, upper)
    if kind == "no amplitude":
        start[0] = 0.0
    if kind == "one parameter too many":
        return lambda p: fit.residuals(np.r_[p[0] * p[-1], p[1:-1]]), np.r_[start, 1.3], {}, None
    keywords = {"outliers": dict(loss="soft_l1", f_scale=2.0), "jac": dict(jac=fit.jacobian)}
    return fit.residuals, start, keywords.get(kind, {}), None


KINDS = "plain", "far starts", "no amplitude", "an active bound", "outliers", "jac"
KINDS += ("one parameter too many",)


def both(residuals, start, keywords, bounds=None, repeats=3):
    """For each solver its cost, its calls and its least time."""
    calls = []

    def counted(x):
        calls.append(0)
        return residuals(x)

    def ours():
        found = minimize(SumOfSquares(counted, **keywords), start, method=ripopt, bounds=bounds)
        return found.fun if found.success else np.inf

    def theirs():
        limits = bounds or (-np.inf, np.inf)
        with suppress(ValueError):  # It raises where its Jacobian is not finite.
            return least_squares(counted, start, bounds=limits, x_scale="jac", **keywords).cost
        return np.inf

    rows = []
    for solve in ours, theirs:
        seconds = []
        if tracemalloc.is_tracing():
            gc.collect()
            tracemalloc.reset_peak()
        for _ in range(repeats):
            calls.clear()
            began, cost = time.process_time(), solve()
            seconds.append(time.process_time() - began)
        rows.append((cost, len(calls), min(seconds), tracemalloc.get_traced_memory()[1] / 2**20))
    return np.array(rows)


def small(seeds):
    print("| fits | right: ours, theirs | calls: mean, total, worst | time: likewise |")
    for kind in KINDS:
        problems = [variant(kind, name, seed) for name in fits.MODELS for seed in seeds]
        table = np.array(
            [both(*given) for given in problems if np.isfinite(given[0](given[1])).all()]
        )
        is_right = table[:, :, 0] < table[:, :, 0].min(axis=1)[:, None] * (1 + 1e-4) + 1e-10
        cells = [f"{is_right[:, 0].sum()}, {is_right[:, 1].sum()} of {len(table)}"]
        for column in 1, 2:
            ours, theirs = table[is_right.all(axis=1), :, column].T
            mean, total = np.exp(np.log(ours / theirs).mean()), ours.sum() / theirs.sum()
            cells.append(f"{mean:.2f}, {total:.2f}, {max(ours / theirs):.1f}")
        print(f"| {kind} | {' | '.join(cells)} |", flush=True)


def large():
    curve, (smooth, jacobian), (scene, pattern) = (
        fits.light_curve(10**6),
        fits.smoother(10**5),
        fits.bundle(40, 5000),
    )
    problems = {
        "1,000,000 residuals, 8 parameters": (curve, {}),
        "100,000 parameters, `jac_sparsity`": (smooth, dict(jac_sparsity=jacobian(smooth.start))),
        "100,000 parameters, `jac`": (smooth, dict(jac=jacobian)),
        "bundle adjustment, 15,240 parameters": (scene, dict(jac_sparsity=pattern)),
    }
    print("| fit | cost over theirs | calls: ours, theirs | seconds | MB traced |")
    for name, (fit, keywords) in problems.items():
        cost, calls, seconds, _ = both(fit.residuals, fit.start, keywords, repeats=1).T
        tracemalloc.start()
        memory = both(fit.residuals, fit.start, keywords, repeats=1)[:, 3]
        tracemalloc.stop()
        pairs = "{:.0f}, {:.0f} | {:.1f}, {:.1f} | {:.0f}, {:.0f}".format(*calls, *seconds, *memory)
        print(f"| {name} | {cost[0] / cost[1]:.6f} | {pairs} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22, 23])
    parser.add_argument("--large", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    return large() if arguments.large else small(arguments.seeds)


if __name__ == "__main__":
    main()
