"""How time and memory grow when a problem is ten times as large."""

from __future__ import annotations

import argparse
import json
import timeit
import tracemalloc
from functools import partial
from pathlib import Path
from statistics import median

from ..yardstick import large, solvers
from ..yardstick.problem import Problem
from .memory import added_megabytes

SIZES = {"chain": 20000, "entropy": 50000, "rocket": 3200, "enclosing_ball": 10000}


def measure(family: str, size: int, mode: str) -> tuple[int, float, float, float]:
    """Iterations, milliseconds for each, and the peak megabytes: traced by Python, and resident."""
    if family in large.DENSE:
        problem = Problem(family, large.DENSE[family](size))
    else:
        problem = Problem(family, large.SPARSE[family](size).differentiate(), is_sparse=True)
    solve = partial(solvers.ours, problem, mode)
    tracemalloc.start()
    answer = solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if not answer.success:
        raise RuntimeError(f"{family}-{size} was not solved")
    seconds = median(timeit.repeat(solve, number=1, repeat=5))
    resident = added_megabytes(solve)
    return answer.iterations, 1e3 * seconds / answer.iterations, peak / 2**20, resident


def _growth(small: float, large: float) -> str:
    return f"{small:.0f} → {large:.0f} (**{large / small:.1f}**)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    with parser.parse_args().out.open("w") as out:
        for family, mode in [*((family, "hessian") for family in SIZES), ("chain", "gradient")]:
            size = SIZES[family]
            both = [measure(family, k * size, mode) for k in (1, 10)]
            iterations, times, traced, resident = zip(*both, strict=True)
            row = {
                "from": f"{family}-{size}, {mode}",
                "iterations": "{} → {}".format(*iterations),
                "ms an iteration": _growth(*times),
                "MB traced": _growth(*traced),
                "MB resident": _growth(*resident),
            }
            print(json.dumps(row), file=out)


if __name__ == "__main__":
    main()
