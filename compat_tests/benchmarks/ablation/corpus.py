"""The runs of the ablation. Each solves one problem, or plays one case, and judges the result."""

from __future__ import annotations

import signal
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from scipy_ipm import ripopt_method

from ...problems import families
from ...regression.cases import all_cases
from ..everyday import runner as everyday
from ..settings import suite
from ..yardstick import judge, runner, solvers
from ..yardstick.restated import restate
from . import switches

LIMITS = {"medium": 10.0, "programs": 10.0, "grids": 10.0, "large": 15.0, "cases": 20.0}
SMALL_LIMIT = 2.0  # like those, in CPU seconds
# These topics depend on the clock, or start other processes and threads.
_SKIPPED = ("dependencies", "limits", "memory", "scripts", "switching", "threads", "workers")
_CASES = {name: case for name, case in all_cases().items() if name.split(".")[0] not in _SKIPPED}
_MODELS = {
    name: (build, best[name])
    for models, best in map(everyday.load, (everyday.EVERYDAY, everyday.FIELD))
    for name, build in models.items()
}
_SUITES = {name: suite(name) for name in ("small", "medium", "programs", "grids", "large")}
_load = cache(runner.load)


class Run(NamedTuple):
    """A problem or a case of one `group`, and the derivatives that are supplied."""

    group: str
    name: str
    mode: str = ""

    @property
    def limit(self) -> float:
        return LIMITS.get(self.group, SMALL_LIMIT)

    def __str__(self) -> str:
        return "/".join(filter(None, self))


class Record(NamedTuple):
    """How a run ended: "solved", "false", "raised", or a word for an admitted failure."""

    outcome: str
    calls: int
    iterations: int
    seconds: float
    fired: tuple[str, ...]


class _OverTime(BaseException):
    pass


def all_runs() -> list[Run]:
    small, runs = list(_SUITES["small"]), [Run("cases", name) for name in _CASES]
    runs += [Run("everyday", name) for name in _MODELS]
    for offset, mode in enumerate(solvers.MODES):
        runs += [Run(group, name, mode) for group in ("small", "moved", "units") for name in small]
        runs += [
            Run(group, name, mode) for group in ("offsets", "warm") for name in small[offset::3]
        ]
    runs += [Run("families", name, str(k)) for name in families.FAMILIES for k in range(10)]
    for group in ("medium", "programs", "grids", "large"):
        runs += [Run(group, name, "hessian") for name in _SUITES[group]]
    return runs + [Run("medium", name, "gradient") for name in _SUITES["medium"]]


def perform(run: Run, off: list[str], options: dict, jitter: float = 0.0) -> Record:
    """The run with some rules `off`, these default `options`, and `x0` changed by `jitter`."""
    work = np.zeros(2, int)

    def method(fun: Callable, x0: np.ndarray, *arguments: Any, **given: Any) -> Any:
        x0 = x0 * (1 + jitter) if jitter and run.group != "cases" else x0
        result = ripopt_method(fun, x0, *arguments, **options | given)
        if run.group == "warm":
            work[:] = 0
            result = ripopt_method(fun, 1.01 * result.x, warm_start=result, **options | given)
        work[:] += result.nfev + result.njev * callable(given.get("jac")), result.nit
        return result

    def interrupt(*_: Any) -> None:
        raise _OverTime

    play = _prepared(run, method)
    switches.off, switches.fired, start = set(off), set(), time.process_time()
    signal.signal(signal.SIGPROF, interrupt)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            signal.setitimer(signal.ITIMER_PROF, run.limit)
            try:
                verdict = play()
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
                seconds = time.process_time() - start
            outcome = verdict()
        except (_OverTime, AssertionError):
            outcome = "failed"
        except Exception:
            outcome = "failed" if run.group == "cases" else "raised"
    return Record(outcome, *work.tolist(), seconds, tuple(switches.fired))


def _prepared(run: Run, method: Callable) -> Callable[[], Callable[[], str]]:
    """A function that solves, and hands on one that judges. Only the solve is timed."""
    if run.group == "cases":
        return partial(_case, _CASES[run.name], method)
    if run.group == "families":
        return partial(_family, families.generate(run.name, 0, int(run.mode)), method)
    if run.group == "everyday":
        build, best = _MODELS[run.name]
        return partial(_model, build(), best, method)
    problem = _load(run.name + "@1" * (run.group == "moved"))
    best = _SUITES.get(run.group, _SUITES["small"])[run.name].get("best")
    return partial(_problem, run, problem, best, method)


def _case(case: Callable, method: Callable) -> Callable[[], str]:
    case(lambda fun, x0, args=(), **others: minimize(fun, x0, args, method, **others))
    return lambda: "solved"


def _family(problem: families.Problem, method: Callable) -> Callable[[], str]:
    outcome = families.run(problem, method)[0]
    return lambda: outcome


def _model(model: dict, best: float, method: Callable) -> Callable[[], str]:
    given = {"bounds": model.get("bounds"), "constraints": model.get("constraints", [])}
    result = minimize(model["fun"], model["x0"], method=method, **given)
    return partial(everyday.verdict, model, result, best)


def _problem(run: Run, problem: Any, best: float | None, method: Callable) -> Callable[[], str]:
    stated, original = problem, np.asarray
    if run.group in ("units", "offsets"):
        stated, original = restate(problem, 9 * (run.group == "units"), 1, run.group == "offsets")
    answer = solvers.through_minimize(method, stated, run.mode)

    def verdict() -> str:
        x = original(answer.x)
        found = {"problem": run.name, "success": answer.success, "denial": answer.denial}
        found["is_convex_program"] = problem.is_convex_program
        found["large"] = problem.n + problem.m > judge.MAX_KKT_SIZE
        found |= {"f": problem.objective(x), "violation": judge.violation(problem, x)}
        outcome = judge.verdict(found | {"kkt": inf}, best)
        if answer.success and outcome != "solved":  # only now can the costly KKT test matter
            outcome = judge.verdict(found | judge.measure(problem, x), best)
        return outcome

    return verdict
