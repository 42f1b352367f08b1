"""python -m compat_tests.benchmarks.everyday [--solvers scipy_ipm,slsqp] [--models FILE] [NAME...]

Solves each model from values alone, in a process of its own, and counts CPU time. "Solved" needs
success, a relative violation under 1e-6 and an objective within 1e-5 of the best known. Any other
success is "wrong", even at another local minimum. `calls` counts the points at which the
objective, or the busiest constraint, was evaluated. If slsqp is among the solvers, the last lines
have the others' ratios to it.

The default models are mid-size and sparse. compat_tests/problems/field_models.py has small, dense
ones.
"""

import argparse
import json
from pathlib import Path
from statistics import geometric_mean

from .runner import EVERYDAY, load, run


def print_ratios(solver, ours, slsqp):
    """Calls and time over SLSQP's: where both solve, and in total whatever the verdicts."""
    both = [name for name in ours if ours[name]["verdict"] == slsqp[name]["verdict"] == "solved"]

    def total(key, names):
        mine, theirs = (sum(runs[name][key] for name in names) for runs in (ours, slsqp))
        return f"{mine / theirs:.2f} ({mine:.6g} / {theirs:.6g})"

    for key in ("calls", "seconds") if both else ():
        ratios = {name: ours[name][key] / slsqp[name][key] for name in both}
        worst = max(ratios, key=ratios.get)
        print(
            f"{solver} / slsqp, {key} on the {len(both)} that both solve: "
            f"geometric mean {geometric_mean(ratios.values()):.2f}, "
            f"worst {ratios[worst]:.2f} ({worst}), total {total(key, both)}"
        )
    for key in "calls", "seconds":
        # A run that times out or raises is charged the time limit, and has no count of calls.
        if names := [name for name in ours if key in ours[name] and key in slsqp[name]]:
            print(
                f"{solver} / slsqp, {key} on {len(names)} of {len(ours)}, solved or not: "
                f"total {total(key, names)}"
            )


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--solvers", default="scipy_ipm")
    parser.add_argument("--limit", type=float, default=30, help="CPU seconds for one solve")
    parser.add_argument("--models", type=Path, default=EVERYDAY, help="with its .json beside it")
    parser.add_argument("--out", type=Path, help="write every run here, as JSON lines")
    args = parser.parse_args()
    models, best = load(args.models)
    if unknown := set(args.names) - set(models):
        parser.error(f"unknown models {sorted(unknown)}; choose from {list(models)}")
    runs = {solver: {} for solver in args.solvers.split(",")}
    for name in args.names or models:
        for solver, records in runs.items():
            r = records[name] = run(models[name], solver, args.limit, best[name])
            figures = (
                f"{r['calls']:8} calls{r['iterations']:5} it  f={r['f']:.9g}" if "f" in r else ""
            )
            print(
                f"{name:22}{solver:14}{r['verdict']:10}{r['seconds']:7.2f} s{figures}", flush=True
            )
    for solver, records in runs.items():
        solved = sum(r["verdict"] == "solved" for r in records.values())
        seconds = geometric_mean(r["seconds"] for r in records.values())
        calls = [r["calls"] for r in records.values() if "calls" in r] or [1]
        print(
            f"{solver}: {solved} of {len(records)} solved; geometric means {seconds:.3f} s, "
            f"{geometric_mean(calls):.0f} calls"
        )
    for solver, records in runs.items():
        if solver != "slsqp" and "slsqp" in runs:
            print_ratios(solver, records, runs["slsqp"])
    if args.out:
        flat = ({"solver": s, "problem": name} | r for s in runs for name, r in runs[s].items())
        args.out.write_text("".join(json.dumps(run) + "\n" for run in flat))


if __name__ == "__main__":
    main()
