"""python -m compat_tests.benchmarks.intervals [--seeds 0 1 2] [--residuals]

Calls of `confidence_intervals` over those of iminuit's MINOS, for all 95% intervals of a fit. MINOS
gets its minimum and its Hessian for free. An end is right if the profile there, found by a tight
solve, is within 1% of its level in the root of twice its rise. Calls are compared where both have
all ends right.
"""

import argparse
import warnings
from contextlib import suppress
from statistics import geometric_mean

import numpy as np
from iminuit import Minuit
from scipy.optimize import minimize
from scipy.special import ndtri

from compat_tests.problems import fits
from scipy_ipm import SumOfSquares, confidence_intervals, ripopt

LEVEL = 0.95


def counted(function, calls):
    return lambda x: (calls.append(0), function(x))[1]


def problems(seed):
    """Each has a name, what turns its function into an objective, that, a start and bounds."""
    for name in fits.MODELS:
        fit = fits.make(name, seed)
        yield name, SumOfSquares, fit.residuals, fit.truth, [(None, None)] * fit.truth.size
    for name, fun, start, bounds in fits.likelihoods(seed):
        yield name, lambda fun: fun, fun, start, bounds


def by_minos(fun, best, bounds, calls):
    minuit = Minuit(fun, best.x)
    minuit.print_level = -1
    minuit.errordef, minuit.limits, minuit.errors = 0.5, bounds, 1e-2 * abs(best.x)
    minuit.migrad().hesse()
    calls.clear()
    minuit.minos(cl=LEVEL)
    found = [[error.lower, error.upper] for error in minuit.merrors.values()]
    return np.array(minuit.values)[:, None] + found


def worst_error(ends, fun, best, bounds):
    """The largest relative error in the root of twice the rise. An open end must lie below it."""
    worst = 0.0
    for (j, side), end in np.ndenumerate(ends):
        is_open = np.isinf(end) or end == bounds[j][side]
        far = best.x[j] + (2 * side - 1) * 30 * abs(best.x[j]) if np.isinf(end) else end
        found = best
        for value in np.linspace(best.x[j], far, 13)[1:] if np.isfinite(far) else ():
            fixed = [(value, value) if i == j else pair for i, pair in enumerate(bounds)]
            found = minimize(fun, found.x, method=ripopt, bounds=fixed)
        error = np.sqrt(2 * max(found.fun - best.fun, 0)) / ndtri(0.5 + LEVEL / 2) - 1
        worst = max(worst, max(error, 0) if is_open else abs(error))
    return worst


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--residuals", action="store_true", help="pass fits as SumOfSquares")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for seed in arguments.seeds:
        for name, kind, function, start, bounds in problems(seed):
            best, ours, theirs = (
                minimize(kind(function), start, method=ripopt, bounds=bounds),
                [],
                [],
            )
            fun = kind(counted(function, ours))
            ends = np.full((2, best.x.size, 2), np.nan)
            try:
                given = fun if arguments.residuals else fun.__call__
                ends[0] = confidence_intervals(best, LEVEL, fun=given, bounds=bounds)
            except ValueError as error:
                print(error)
            with suppress(RuntimeError):
                ends[1] = by_minos(kind(counted(function, theirs)), best, bounds, theirs)
            errors = [worst_error(found, kind(function), best, bounds) for found in ends]
            rows.append((len(ours), len(theirs), *errors))
            print(f"{name:15}{seed:3} ours {len(ours):6} {errors[0]:8.1e}", end="   ")
            print(f"MINOS {len(theirs):6} {errors[1]:8.1e}")
    table = np.array(rows)
    is_right = table[:, 2:] < 0.01
    ours, theirs = table[is_right.all(axis=1), :2].T
    print(
        f"right: ours {is_right[:, 0].sum()}, MINOS {is_right[:, 1].sum()} of {len(rows)}; "
        f"median errors {np.median(table[:, 2]):.1e}, {np.median(table[:, 3]):.1e}; "
        f"calls {geometric_mean(ours / theirs):.2f}, total {ours.sum() / theirs.sum():.2f}, "
        f"worst {max(ours / theirs):.2f}"
    )


if __name__ == "__main__":
    main()
