"""python -m compat_tests.benchmarks.starts [--seeds 0 1 2] [--budget 10000]

Calls of the objective until a method first evaluates a feasible point within 1e-4 of the best that
any method finds. Each is restarted until its budget is spent. A problem's figure is the expected
running time: all calls over the seeds, divided by the number of hits, or by 0.5 if there is none.
"""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import optimize

from compat_tests.problems import multimodal
from scipy_ipm import ripopt

PENALTY = 1e3  # `dual_annealing` has no constraints, and so sees this weight on their violation.


class Spent(BaseException):
    """The budget of calls is spent."""


def by_starts(problem, random):
    optimize.minimize(**problem, method=ripopt, options={"starts": 10**4})


def by_a_loop(problem, random):
    x0 = problem["x0"]
    while True:
        optimize.minimize(**problem | {"x0": x0}, method="SLSQP", options={"maxiter": 500})
        x0 = random.uniform(*np.transpose(problem["bounds"]))


def by_basinhopping(problem, random):
    lower, upper = np.transpose(problem["bounds"])
    local = {"method": "SLSQP", "bounds": problem["bounds"], "constraints": problem["constraints"]}

    def hop(x):
        return np.clip(x + 0.25 * (upper - lower) * random.uniform(-1, 1, x.size), lower, upper)

    optimize.basinhopping(
        problem["fun"], problem["x0"], 10**6, minimizer_kwargs=local, take_step=hop, seed=random
    )


def by_dual_annealing(problem, random):
    def penalised(x):
        return problem["fun"](x) + PENALTY * violation(problem, x)

    local = {"method": "SLSQP", "bounds": problem["bounds"], "constraints": problem["constraints"]}
    local = local if problem["constraints"] else None
    optimize.dual_annealing(
        penalised,
        problem["bounds"],
        maxiter=10**6,
        minimizer_kwargs=local,
        x0=problem["x0"],
        seed=random,
    )


def by_shgo(problem, random):
    """Its triangulation soon takes minutes, so larger problems get fewer samples or none."""
    n = len(problem["bounds"])
    for power in range(5, 12 if n <= 4 else 9 if n <= 6 else 6 if n <= 12 else 0):
        with suppress(Exception):  # Its triangulation fails on some samples.
            given = problem["fun"], problem["bounds"], (), problem["constraints"] or None
            optimize.shgo(*given, n=2**power, sampling_method="sobol")


METHODS = {
    "starts": by_starts,
    "SLSQP loop": by_a_loop,
    "basinhopping": by_basinhopping,
    "dual_annealing": by_dual_annealing,
    "shgo": by_shgo,
}


def violation(problem, x):
    return sum(np.maximum(-np.asarray(row["fun"](x)), 0).sum() for row in problem["constraints"])


def trace(budget, name, seed, method):
    """The least feasible value after each call."""
    problem, best = multimodal.make(name, seed), [np.inf]
    fun = problem["fun"]

    def watched(x):
        if len(best) > budget:
            raise Spent
        value = fun(x)
        best.append(value if value < best[-1] and violation(problem, x) < 1e-6 else best[-1])
        return value

    with warnings.catch_warnings(action="ignore"), suppress(Spent):
        METHODS[method](problem | {"fun": watched}, np.random.default_rng(seed))
    return np.array(best[1:])


def report(traces, seeds, budget):
    print(f"{'':22}" + "".join(f"{method:>16}" for method in METHODS))
    times, hits = np.zeros((2, len(multimodal.PROBLEMS), len(METHODS)))
    for row, name in enumerate(multimodal.PROBLEMS):
        for seed in seeds:
            runs = [np.append(np.inf, traces[name, seed, method]) for method in METHODS]
            best = min(run[-1] for run in runs)
            goal = best + 1e-4 * abs(best) + 1e-9
            times[row] += [np.argmax(run <= goal) or budget for run in runs]
            hits[row] += [run[-1] <= goal for run in runs]
        times[row] /= np.maximum(hits[row], 0.5)
        cells = zip(times[row], hits[row], strict=True)
        print(f"{name:22}" + "".join(f"{time:12.0f} ({hit:.0f})" for time, hit in cells))
    means = np.exp(np.log(times).mean(axis=0))
    print(f"{'geometric mean':22}" + "".join(f"{mean:16.0f}" for mean in means))
    print(f"{'hits':22}" + "".join(f"{hit:16.0f}" for hit in hits.sum(axis=0)))
    peer = 1 + means[1:].argmin()
    ratios, each = times[:, 0] / times[:, peer], times[:, 0] / times[:, 1:].min(axis=1)
    print(
        f"over {list(METHODS)[peer]}: {means[0] / means[peer]:.2f}, worst {ratios.max():.1f}",
        end=", ",
    )
    print(f"total {times[:, 0].sum() / times[:, peer].sum():.2f}")
    print(
        f"over the best on each problem: {np.exp(np.log(each).mean()):.2f}, worst {each.max():.1f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--budget", type=int, default=10_000)
    arguments = parser.parse_args()
    runs = list(itertools.product(multimodal.PROBLEMS, arguments.seeds, METHODS))
    with ProcessPoolExecutor() as pool:
        traces = pool.map(partial(trace, arguments.budget), *zip(*runs, strict=True))
        report(dict(zip(runs, traces, strict=True)), arguments.seeds, arguments.budget)


if __name__ == "__main__":
    main()
