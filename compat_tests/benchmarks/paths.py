"""How the automatic choice of a linear solver compares with each one that can be forced.

The problems are convex quadratic programs whose size and density cross each switch of path.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import signal
import sys
import time
from collections.abc import Iterator
from importlib import import_module
from itertools import product
from math import inf
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, minimize

from scipy_ipm import ripopt_method

FORCED = "dense", "dense-condensed", "cholmod", "feral"
_LIMIT = 30.0  # The automatic choice gets this many CPU seconds.
_REPEAT_FOR = 0.3  # A solve runs at least twice, and until it has taken this many seconds in all.


class Shape(NamedTuple):
    """The entries in each row of the Hessian and of the Jacobian, or "band" or "full"."""

    variables: int
    rows: int
    equalities: int
    hessian: int | str
    jacobian: int | str

    def __str__(self) -> str:
        return "{} x {} ({} equal), H {}, J {}".format(self[1], self[0], *self[2:])


def shapes() -> Iterator[Shape]:
    for n in (100, 400, 1000, 2000):
        yield Shape(n, n // 2, 0, "full", "full")
        yield Shape(n, n // 2, n // 2, "full", 3)
    for n, m in ((20, 300), (20, 1000), (20, 20000), (100, 1000), (100, 10000), (400, 4000)):
        yield from (Shape(n, m, 0, 1, entries) for entries in (3, 15, "full"))
    for n, m in product((500, 2000, 6000), (20, 90, 150, 400)):
        yield Shape(n, m, m // 2, 1, "full")
    for n in (100, 200, 400, 800):
        yield Shape(n, n // 2, n // 4, "band", "band")
    for n, entries in product((200, 400, 800, 1600, 3200), (2, 4, 10, 30, 100)):
        yield Shape(n, n // 2, n // 4, 1, entries)
        if entries <= 10:
            yield Shape(n, n // 2, n // 4, entries, entries)


def _matrix(rng: np.random.Generator, height: int, width: int, entries: int | str) -> Any:
    if entries == "full":
        return sparse.csr_array(rng.normal(size=(height, width)) / width**0.5)
    if entries == "band":
        columns = (np.arange(height) * (width - 3) // height)[:, None] + np.arange(3)
    else:
        columns = np.array([rng.choice(width, entries, replace=False) for _ in range(height)])
    count = columns.shape[1]
    values, starts = rng.normal(size=columns.size) / count**0.5, count * np.arange(height + 1)
    return sparse.csr_array((values, np.sort(columns).ravel(), starts), (height, width))


def program(shape: Shape) -> dict:
    """The arguments of `minimize`. The Jacobian is in CSR format even when it is full."""
    rng, (n, m, equalities, *_) = np.random.default_rng(0), shape
    if shape.hessian == "full":
        root = rng.normal(size=(n, n))
        hessian = root.T @ root / n
    else:
        half = _matrix(rng, n, n, shape.hessian if shape.hessian == "band" else shape.hessian // 2)
        hessian = half + half.T
        hessian = sparse.csr_array(hessian + sparse.diags_array(abs(hessian).sum(axis=1) + 0.1))
    cost, width = rng.normal(size=n), 0.3 * (np.arange(m) >= equalities)
    return {
        "fun": lambda x: x @ (hessian @ x / 2 + cost),
        "x0": np.zeros(n),
        "jac": lambda x: hessian @ x + cost,
        "hess": lambda x: hessian,
        "bounds": Bounds(-1, 1),
        "constraints": LinearConstraint(_matrix(rng, m, n, shape.jacobian), -width, width),
    }


def _time(problem: dict, path: str, has_cholmod: bool, limit: float, pipe: Any) -> None:
    if not has_cholmod:
        sys.modules["sksparse.cholmod"] = None
    times: list[float] = []
    while len(times) < 2 or sum(times) < _REPEAT_FOR:
        signal.setitimer(signal.ITIMER_PROF, limit)  # unhandled, so it ends compiled code too
        start = time.thread_time()
        try:
            result = minimize(**problem, method=ripopt_method, options={"linear_solver": path})
        except MemoryError:
            return
        times.append(time.thread_time() - start)
    pipe.send((min(times) if result.success else inf, result.linear_solver))


def measure(problem: dict, path: str, has_cholmod: bool, limit: float) -> tuple[float, str]:
    """The seconds, or inf if the solve fails or passes the limit, and the paths that ran."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    arguments = problem, path, has_cholmod, limit, sender
    process = multiprocessing.get_context("fork").Process(target=_time, args=arguments)
    process.start()
    process.join()
    return receiver.recv() if receiver.poll() else (inf, "none")


def compare(shape: Shape) -> Iterator[tuple[bool, float, float]]:
    """With CHOLMOD and without: the seconds of the automatic choice, and the least of all."""
    problem = program(shape)
    chosen = {has: measure(problem, "auto", has, _LIMIT) for has in (True, False)}
    limit = min(max(seconds for seconds, _ in chosen.values()) + 0.2, _LIMIT)
    forced = {path: measure(problem, path, True, limit)[0] for path in FORCED}
    cells = [f"{used} {seconds:.3f}" for seconds, used in chosen.values()]
    print(shape, *cells, *(f"{s:.3f}" for s in forced.values()), sep=" | ", flush=True)
    for has_cholmod, (seconds, _) in chosen.items():
        others = [s for path, s in forced.items() if has_cholmod or path != "cholmod"]
        yield has_cholmod, seconds, min(seconds, *others)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    path = parser.parse_args().out
    for library in ("sksparse.cholmod", "feral"):  # so that their imports are not timed
        import_module(library)
    print("shape", "chosen", "chosen without CHOLMOD", *FORCED, sep=" | ")
    runs = [(shape, *run) for shape in shapes() for run in compare(shape)]
    with path.open("w") as out:
        for has_cholmod in (True, False):
            own = {shape: times for shape, has, *times in runs if has == has_cholmod}
            ratios = {shape: chosen / best for shape, (chosen, best) in own.items()}
            worst, totals = max(ratios, key=ratios.get), np.sum(list(own.values()), axis=0)
            row = {
                "CHOLMOD": "with" if has_cholmod else "without",
                "within 1.5": f"{sum(r <= 1.5 for r in ratios.values())} of {len(ratios)}",
                "mean": f"{geometric_mean(ratios.values()):.2f}",
                "total": f"{totals[0] / totals[1]:.2f}",
                "worst": f"{ratios[worst]:.2f} on {worst}",
            }
            print(json.dumps(row), file=out)


if __name__ == "__main__":
    main()
