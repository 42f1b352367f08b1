"""What each extension and rung does for the small suite, from the given and from moved starts."""

from __future__ import annotations

import argparse
import json
import warnings
from math import inf
from multiprocessing import Pool
from pathlib import Path
from statistics import geometric_mean

from scipy_ipm import ripopt_method
from scipy_ipm.options import RUNGS, Options

from ..yardstick import judge, runner, solvers

SUITE = json.loads((Path(judge.__file__).parent / "suites" / "small.json").read_text())
PROBLEMS = [*SUITE, *(f"{name}@1" for name in SUITE)]
MODES = ("hessian", "gradient")
SECONDS, ITERATIONS_ALONE = 2, 1000
FLIPPED = (
    "predictor_corrector",
    "extrapolation",
    "watchdog",
    "gauss_newton",
    "active_set",
    "scaling",
    "sqp_start",
    "structure",
    "presolve",
    "convex_programs",
    "kinks",
    "saddles",
)
EXTENSIONS = [
    {"barrier_strategy": "monotone"},
    {"barrier_strategy": "quality"},
    {"centrality_corrections": 0},
    {"second_order_corrections": 0},
    *({name: not getattr(Options, name)} for name in FLIPPED),
]
MODELS = [{"quasi_newton": "sr1"}, {"quasi_newton": "lbfgs"}]


def solve(name: str, mode: str, options: dict) -> dict:
    warnings.simplefilter("ignore")
    problem, results = runner.load(name), []

    def method(*arguments, **keywords):
        results.append(ripopt_method(*arguments, **keywords))
        return results[0]

    limits = {"max_time": SECONDS} | ({} if options["fallback"] else {"maxiter": ITERATIONS_ALONE})
    answer = solvers.through_minimize(method, problem, mode, **limits, **options)
    run = {"problem": name, "success": answer.success}
    run["large"] = problem.n + problem.m > judge.MAX_KKT_SIZE
    run |= {"f": problem.objective(answer.x), "violation": judge.violation(problem, answer.x)}
    best = SUITE[name.partition("@")[0]]["best"]
    verdict = judge.verdict(run | {"kkt": inf}, best)
    if answer.success and verdict != "solved":  # only now can the costly KKT test matter
        verdict = judge.verdict(run | judge.measure(problem, answer.x), best)
    solved = verdict == "solved"
    return {"solved": solved, "iterations": answer.iterations, "stages": results[0].stages}


def row(label: str, runs: dict, base: dict) -> dict:
    """Problems solved, and iterations relative to `base` on those that both solve."""
    cells = {"change": label}
    for mode in MODES:
        ours = {name: run for (name, m), run in runs.items() if m == mode and run["solved"]}
        moved = sum("@" in name for name in ours)
        ratios = [
            (run["iterations"] or 1) / (base[name, mode]["iterations"] or 1)
            for name, run in ours.items()
            if base[name, mode]["solved"]
        ]
        cells[f"{mode}: solved"] = " + ".join(str(k) for k in (len(ours) - moved, moved) if k)
        cells[f"{mode}: iterations"] = f"{geometric_mean(ratios):.3f}" if ours else ""
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--only", nargs="+", help="these options alone, from the given starts")
    args = parser.parse_args()
    everything = [(name, mode) for mode in MODES for name in (SUITE if args.only else PROBLEMS)]
    with Pool(2) as pool, args.out.open("w", buffering=1) as out:

        def measure(keys: list, options: dict) -> dict:
            runs = pool.starmap(solve, [(*key, options) for key in keys], 4)
            return dict(zip(keys, runs, strict=True))

        def write(label: str, runs: dict, base: dict) -> None:
            print(json.dumps(row(label, runs, base)), file=out)

        alone = measure(everything, {"fallback": False})
        write("main stage alone", alone, alone)
        for change in EXTENSIONS + MODELS:
            keys = [key for key in everything if change not in MODELS or key[1] == "gradient"]
            ((name, value),) = change.items()
            if not args.only or name in args.only:
                write(f"`{name}={value!r}`", measure(keys, {"fallback": False} | change), alone)
        if args.only:
            return
        every_rung = measure(everything, {"fallback": RUNGS})
        write("every rung", every_rung, every_rung)
        for rung in RUNGS:  # without it, only the solves that reached it can differ
            reached = [key for key, run in every_rung.items() if rung in run["stages"]]
            others = {"fallback": [other for other in RUNGS if other != rung]}
            write(f"without `{rung}`", every_rung | measure(reached, others), every_rung)


if __name__ == "__main__":
    main()
