"""Where the time goes on tiny problems with Hessians, each problem counting alike."""

from __future__ import annotations

import argparse
import json
import signal
import time
import warnings
from collections import Counter
from pathlib import Path
from types import FrameType

from .settings import SUITE
from .yardstick import runner, solvers
from .yardstick.problem import Problem

LARGEST = 20  # variables and rows
SECONDS, INTERVAL = 0.1, 5e-4

# A sample belongs to the first of these functions that is on the stack.
ACTIVITIES = {
    "the user's functions": ("Evaluator.__call__", "Evaluator.dense", "Problem.objective"),
    "LAPACK's factorisations and solves": (
        "DenseLDL.factor", "DenseLDL.solve", "DenseCholesky.factor", "DenseCholesky.solve",
    ),
    "convergence tests": ("Monitor._ending",),
    "the verdict": ("judge",),
    "active-set steps": ("converging_steps", "polish"),
    "restoration": ("BarrierMethod.recover", "BarrierMethod._restore"),
    "line search, with scaling and checks of values": ("LineSearch.search",),
    "directions and the choice of μ": ("Barrier.step", "Barrier.update"),
    "Hessian, assembly and inertia correction": ("HessianModel.at", "Stepper.factor"),
    "history and the loop": ("Monitor.run",),
    "set-up and result": ("through_minimize",),
}  # fmt: skip


def shares(problem: Problem) -> dict[str, float]:
    """Each activity's share of the stack samples, over repeated solves."""
    stacks = []

    def sample(_: int, frame: FrameType | None) -> None:
        stacks.append(names := set())
        while frame:
            names.add(frame.f_code.co_qualname)
            frame = frame.f_back

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, INTERVAL, INTERVAL)
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end:
        solvers.ours(problem, "hessian")
    signal.setitimer(signal.ITIMER_REAL, 0)
    counts = Counter(
        next(label for label, functions in ACTIVITIES.items() if names.intersection(functions))
        for names in stacks
        if "through_minimize" in names
    )
    return {label: count / counts.total() for label, count in counts.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    warnings.simplefilter("ignore")
    problems = [p for p in map(runner.load, SUITE) if p.n + p.m <= LARGEST]
    total = sum((Counter(shares(problem)) for problem in problems), Counter())
    rows = [
        {f"activity, over {len(problems)} problems": label, "share": f"{share / len(problems):.0%}"}
        for label, share in total.most_common()
    ]
    out.write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main()
