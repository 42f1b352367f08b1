"""python -m compat_tests.benchmarks.fingerprint --out FILE

One hash for each solve, over every argument passed to the user's functions and over the result.
A change that is meant to move no iterate must leave the file as it is. Use one thread.
"""

from __future__ import annotations

import argparse
import hashlib
import warnings
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint, minimize

from scipy_ipm import ripopt_method
from scipy_ipm.options import FALLBACKS

from ..regression.cases import all_cases
from .settings import EXTENSIONS, MODELS, SUITE
from .yardstick import runner, solvers
from .yardstick.restated import restate

LIMITS = {"maxiter": 120, "maxfun": 3000}  # never a limit on time, which would differ between runs
SAMPLE_EVERY = 50
# The other topics' cases depend on the clock, or run in other processes.
TOPICS = ("bounds", "conventions", "degenerate", "formats", "kinks", "scaling", "status")
CASES = {name: case for name, case in all_cases().items() if name.partition(".")[0] in TOPICS}
VARIANTS = [
    *EXTENSIONS,
    *MODELS,
    *({"fallback": [fallback], "tol": 0.0, "maxiter": 400} for fallback in FALLBACKS),
    *({"linear_solver": path} for path in ("dense-condensed", "cholmod", "feral")),
]


def absorb(digest: Any, value: Any) -> None:
    if isinstance(value, dict):
        value = [item for item in value.items() if item[0] not in ("timing", "execution_time")]
    if isinstance(value, list | tuple):
        for item in value:
            absorb(digest, item)
    else:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        digest.update(repr(value).encode() if array.dtype == object else array.tobytes())


def watched(digest: Any, function: Any) -> Any:
    def call(*arguments: Any) -> Any:
        absorb(digest, [item for item in arguments if isinstance(item, np.ndarray)])
        return function(*arguments)

    return call if callable(function) else function


def method(digest: Any, resolves: bool, fun: Any, x0: Any, **given: Any) -> Any:
    """`ripopt_method` with its calls and result hashed, and if it `resolves` a warm solve too."""
    watch = partial(watched, digest)
    given |= {name: watch(given[name]) for name in ("jac", "hess")}
    if isinstance(given["constraints"], list):
        given["constraints"] = [
            NonlinearConstraint(
                watch(c.fun), c.lb, c.ub, watch(c.jac), watch(c.hess), c.keep_feasible
            )
            if isinstance(c, NonlinearConstraint) and c.finite_diff_jac_sparsity is None
            else c
            for c in given["constraints"]
        ]
    absorb(digest, result := ripopt_method(watch(fun), x0, **given))
    if resolves:
        absorb(digest, ripopt_method(watch(fun), 1.01 * result.x, warm_start=result, **given))
    return result


def fingerprint(name: str, mode: str, options: dict, units: int = 0) -> str:
    warnings.simplefilter("ignore")
    digest = hashlib.sha256()
    if name in CASES:
        CASES[name](partial(minimize, method=partial(method, digest, False)))
    else:
        problem = restate(runner.load(name), units, 1, False)[0] if units else runner.load(name)
        solve = partial(method, digest, bool(options))
        solvers.through_minimize(solve, problem, mode, **LIMITS | options)
    return f"{name} {mode} {options} {units} {digest.hexdigest()[:16]}"


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out, names, tasks = parser.parse_args().out, list(SUITE), []
    for offset, mode in enumerate(solvers.MODES):
        tasks += [(name, mode, {}) for name in names]
        tasks += [(f"{name}@1", mode, {}) for name in names[offset::6]]
        tasks += [(name, mode, {}, 9) for name in names[offset + 3 :: 6]]
        for index, variant in enumerate(VARIANTS):
            tasks += [(name, mode, variant) for name in names[index + offset :: SAMPLE_EVERY]]
    tasks += [(name, "", {}) for name in CASES]
    with Pool(2) as pool:
        out.write_text("\n".join(pool.starmap(fingerprint, tasks, 8)) + "\n")


if __name__ == "__main__":
    main()
