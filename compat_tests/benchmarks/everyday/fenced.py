"""python -m compat_tests.benchmarks.everyday.fenced [--strict] [MODELS_FILE...]

Does a program that works with SLSQP still work with us? SLSQP solves each model first. Then the
objective is made to raise ValueError outside the box of the points that SLSQP visited, widened by
half, as tables and `math.log` do outside their domains. So SLSQP itself would notice nothing.
Models that SLSQP does not solve are left out. By default the everyday and the field models run.

`--strict` passes `domain_errors=()`, and so counts how often the solver strays at all.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from scipy_ipm import ripopt_method

from .runner import EVERYDAY, FIELD, load, verdict


def outcome(model, best, options):
    """How the fenced model ends, or None if SLSQP does not solve it."""
    fun, seen = model["fun"], []

    def watched(x):
        seen.append(x.copy())
        return fun(x)

    native = minimize(**model | {"fun": watched}, method="SLSQP", options={"maxiter": 3000})
    if verdict(model, native, best) != "solved":
        return None
    low, high = np.min(seen, axis=0), np.max(seen, axis=0)
    room = (high - low) / 4 + 1e-3 * (np.maximum(abs(low), abs(high)) + np.mean(high - low))

    def fenced(x):
        if np.any((x < low - room) | (x > high + room)):
            raise ValueError("outside the table")
        return fun(x)

    try:
        result = minimize(**model | {"fun": fenced}, method=ripopt_method, options=options)
    except ValueError:
        return "raised"
    return "solved" if verdict(model, result, best) == "solved" else "failed"


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("files", nargs="*", type=Path, default=[EVERYDAY, FIELD])
    parser.add_argument("--strict", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    options, outcomes = {"domain_errors": ()} if args.strict else {}, []
    for models, best in map(load, args.files):
        for name, build in models.items():
            if word := outcome(build(), best[name], options):
                outcomes.append(word)
                print(f"{name:22}{word}", flush=True)
    counts = (f"{outcomes.count(word)} {word}" for word in ("solved", "failed", "raised"))
    print(", ".join(counts), "of", len(outcomes))


if __name__ == "__main__":
    main()
