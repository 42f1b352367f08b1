"""Seconds with no thread variables set, over those with one thread."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from .yardstick import runner, solvers

LARGE = json.loads((Path(runner.__file__).parent / "suites" / "large.json").read_text())
CASES = [(name, mode) for name in LARGE for mode in ("hessian", "gradient")]
CASES += [("portfolio-150", "values"), ("portfolio-300", "gradient"), ("electrons-40", "gradient")]
ROUNDS, ENOUGH_SECONDS = 2, 1.0


def seconds(name: str, mode: str) -> float:
    """The least time of a solve, repeated for a second."""
    problem, times = runner.load(name), []
    while sum(times) < ENOUGH_SECONDS:
        start = time.perf_counter()
        solvers.ours(problem, mode)
        times.append(time.perf_counter() - start)
    return min(times)


def in_a_new_process(name: str, mode: str, **variables: str) -> float:
    """The pools read their variables only when they are loaded."""
    inherited = {key: value for key, value in os.environ.items() if "_NUM_THREADS" not in key}
    code = f"from {__spec__.name} import seconds; print(seconds({name!r}, {mode!r}))"
    return float(subprocess.check_output([sys.executable, "-c", code], env=inherited | variables))


def row(name: str, mode: str) -> dict:
    pairs = [
        (in_a_new_process(name, mode), in_a_new_process(name, mode, OMP_NUM_THREADS="1"))
        for _ in range(ROUNDS)
    ]
    default, one = map(min, zip(*pairs, strict=True))
    times = {"default threads": default, "one thread": one, "ratio": default / one}
    return {"problem": name, "mode": mode} | {key: f"{value:.2f}" for key, value in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    with parser.parse_args().out.open("w") as out:
        for case in CASES:
            print(json.dumps(row(*case)), file=out, flush=True)


if __name__ == "__main__":
    main()
