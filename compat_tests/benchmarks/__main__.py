"""python -m compat_tests.benchmarks [PART...] [--results DIR] [--report-only]

Runs the parts (all by default), and prints their tables as Markdown.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from . import profiles, tables

ONE_THREAD = {"OMP_NUM_THREADS": "1"}
OURS = "scipy_ipm,scipy_ipm-no-cholmod"
LARGE = f"large --jobs 1 --solvers {OURS}"
LARGE_GRADIENT = "large --jobs 1 --modes gradient --solvers scipy_ipm,ipopt --limit 60"
MEDIUM = f"medium --jobs 1 --limit 10 --solvers {OURS},ipopt,pounce --modes"
PEERS = "ipopt,ipopt-adaptive,ipopt-casadi,pounce,trust-constr"

# part: (module, its arguments, its environment)
PARTS = {
    "hessian": ("yardstick", "small --jobs 1 --solvers scipy_ipm,pounce", ONE_THREAD),
    "gradient": (
        "yardstick",
        "small --jobs 1 --modes gradient --solvers scipy_ipm,slsqp",
        ONE_THREAD,
    ),
    "values": ("yardstick", "small --jobs 1 --modes values --solvers scipy_ipm,slsqp", ONE_THREAD),
    "units": ("yardstick", "small --modes hessian,gradient,values --units 9", ONE_THREAD),
    "everyday": ("everyday", "--solvers scipy_ipm,slsqp", ONE_THREAD),
    "programs": (
        "yardstick",
        f"programs --jobs 1 --limit 10 --solvers {OURS},ipopt,piqp",
        ONE_THREAD,
    ),
    "medium": ("yardstick", f"{MEDIUM} hessian", ONE_THREAD),
    "medium-gradient": ("yardstick", f"{MEDIUM} gradient", ONE_THREAD),
    "grids": (
        "yardstick",
        f"grids --jobs 1 --limit 60 --solvers {OURS},ipopt-casadi",
        ONE_THREAD,
    ),
    # No problem takes the fastest peer as long as this limit.
    "large": ("yardstick", f"{LARGE},{PEERS} --limit 15", {}),
    "large-one-thread": ("yardstick", f"{LARGE},{PEERS} --limit 15", ONE_THREAD),
    "large-gradient": ("yardstick", LARGE_GRADIENT, {}),
    "large-gradient-one-thread": ("yardstick", LARGE_GRADIENT, ONE_THREAD),
    "floor": ("floor", "", ONE_THREAD),
    "interfaces": ("interfaces", "", ONE_THREAD),
    "paths": ("paths", "", ONE_THREAD),
    "sizes": ("iterations", "", ONE_THREAD),
    "threads": ("threads", "", {}),
    "memory": ("memory", "", {}),
    "tenfold": ("tenfold", "", {}),
    "tenfold-one-thread": ("tenfold", "", ONE_THREAD),
    "overhead": ("overhead", "", ONE_THREAD),
    "extras": ("extras", "", {}),
    "ablation": ("ablation", "", ONE_THREAD),
}


def run(part: str, path: Path) -> None:
    module, arguments, variables = PARTS[part]
    path.unlink(missing_ok=True)
    inherited = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    command = [
        sys.executable,
        "-m",
        f"{__package__}.{module}",
        *arguments.split(),
        "--out",
        str(path),
    ]
    subprocess.run(command, env=inherited | variables, check=True, stdout=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--results", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--report-only", action="store_true", help="reuse the stored runs")
    parser.add_argument("--plot", type=Path, default=Path("docs/profiles.png"))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(PARTS)}")
    args.results.mkdir(parents=True, exist_ok=True)
    paths = {part: args.results / f"{part}.jsonl" for part in PARTS}
    for part in () if args.report_only else args.parts or PARTS:
        run(part, paths[part])
    stored = {
        part: [json.loads(line) for line in path.read_text().splitlines()]
        for part, path in paths.items()
        if path.exists()
    }
    for part in args.parts or stored:
        print(f"## {part}\n\n{tables.table(part, stored[part])}\n")
    if all(part in stored for part in profiles.PANELS):
        profiles.draw(stored, args.plot)


if __name__ == "__main__":
    main()
