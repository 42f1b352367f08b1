"""Our time on each large problem, over the least that its iterations could take.

That floor is one call of each of the user's functions, one factorisation and one solve an
iteration. The last two are the medians of the library that takes the most time.
"""

from __future__ import annotations

import argparse
import json
import timeit
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from time import perf_counter
from unittest.mock import patch

import numpy as np

from scipy_ipm.linalg.cholmod import Cholmod
from scipy_ipm.linalg.dense import DenseCholesky, DenseLDL
from scipy_ipm.linalg.feral import Feral

from .yardstick import runner, solvers
from .yardstick.problem import Problem

LIBRARIES = Cholmod, Feral, DenseCholesky, DenseLDL


def least(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def functions(p: Problem, x: np.ndarray) -> float:
    """The seconds for one call of each."""
    form = "sparse" if p.is_sparse else "dense"
    calls = [(p.f, x), (p.grad, x), (getattr(p.hess, form), x)]
    if p.m:
        calls += [(p.c, x), (getattr(p.jac, form), x)]
        calls += [(getattr(p.constraint_hess, form), x, np.ones(p.m))]
    return least(lambda: [function(*arguments) for function, *arguments in calls])


def linear_algebra(p: Problem) -> tuple[float, int]:
    """The seconds for one factorisation and one solve, and the number of factorisations."""
    times = defaultdict(list)

    def timed(library: type, name: str) -> Callable:
        method = getattr(library, name)

        def call(*arguments: object) -> object:
            start, answer = perf_counter(), method(*arguments)
            times[library, name].append(perf_counter() - start)
            return answer

        return call

    with ExitStack() as stack:
        for library in LIBRARIES:
            for name in ("factor", "solve"):
                stack.enter_context(patch.object(library, name, timed(library, name)))
        solvers.ours(p, "hessian")
    main = max(LIBRARIES, key=lambda library: sum(times[library, "factor"]))
    return median(times[main, "factor"]) + median(times[main, "solve"]), len(times[main, "factor"])


def row(name: str) -> dict:
    p = runner.load(name)
    answer, seconds = solvers.ours(p, "hessian"), least(lambda: solvers.ours(p, "hessian"))
    own, (algebra, factorisations) = functions(p, answer.x), linear_algebra(p)
    return {
        "problem": name,
        "iterations": answer.iterations,
        "factorisations": factorisations,
        "ms for the functions": f"{1e3 * own:.1f}",
        "ms to factorise and solve": f"{1e3 * algebra:.1f}",
        "our time over the floor": f"{seconds / (answer.iterations * (own + algebra)):.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    names = json.loads((Path(runner.__file__).parent / "suites" / "large.json").read_text())
    parser.parse_args().out.write_text("".join(json.dumps(row(name)) + "\n" for name in names))


if __name__ == "__main__":
    main()
