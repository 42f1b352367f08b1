"""python -m compat_tests.benchmarks.yardstick SUITE_OR_PROBLEM... [--solvers A,B] [--modes M,N]"""

from __future__ import annotations

import argparse
import importlib
import json
from pathlib import Path

from . import judge, report
from .runner import Task, run_all
from .solvers import MODES, SOLVERS, applies


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="+", help="suites or single problems")
    parser.add_argument("--solvers", default="scipy_ipm", help=",".join(SOLVERS))
    parser.add_argument("--modes", default="hessian", help=",".join(MODES))
    parser.add_argument("--every", type=int, default=1, help="take every Nth problem")
    parser.add_argument("--jobs", type=int, default=2, help="use 1 for timings")
    parser.add_argument("--limit", type=float, default=5, help="seconds for one solve")
    parser.add_argument("--units", type=int, help="restate in units up to so many decades off")
    parser.add_argument("--offsets", action="store_true", help="add 1e3 to 1e9 to the variables")
    parser.add_argument("--moved", action="store_true", help="move each start at random")
    parser.add_argument("--seed", type=int, default=1, help="of the units, offsets and moves")
    parser.add_argument("--show", choices=("none", "unsolved", "all"), default="none")
    parser.add_argument("--suites", type=Path, default=Path(__file__).parent / "suites")
    parser.add_argument("--out", type=Path, help="append every run here, as JSON lines")
    args = parser.parse_args()

    suites = {path.stem: json.loads(path.read_text()) for path in args.suites.glob("*.json")}
    known = {name: entry for suite in suites.values() for name, entry in suite.items()}
    problems = [p for name in args.names for p in suites.get(name, [name])][:: args.every]
    solvers, modes = args.solvers.split(","), args.modes.split(",")
    for solver in solvers:
        importlib.import_module(SOLVERS[solver][1])
    tasks = [
        Task(f"{p}@{args.seed}" if args.moved else p, s, m, args.units, args.offsets, args.seed)
        for p in problems for m in modes for s in solvers if applies(s, p, m)
    ]  # fmt: skip

    runs = []
    for run in run_all(tasks, args.jobs, args.limit):
        run["verdict"] = judge.verdict(
            run, known.get(run["problem"].partition("@")[0], {}).get("best")
        )
        runs.append(run)
        if args.show == "all" or (args.show == "unsolved" and run["verdict"] != "solved"):
            print(report.line(run), flush=True)
        if args.out:
            with args.out.open("a") as out:
                print(json.dumps(run), file=out)
    recorded = [
        {"problem": p, "mode": m, "solver": s} | dict(zip(report.RECORDED, values, strict=True))
        for p in problems
        for m in modes
        for s, values in known.get(p, {}).get(m, {}).items()
        if s not in solvers and not (args.units or args.offsets or args.moved)
    ]
    print(report.summary(runs + recorded, subject=solvers[0]))


if __name__ == "__main__":
    main()
