"""The result of a search from several starts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from ..interface.results.printing import Result
from ..status import Status
from ..tolerances import ACCEPTABLE

_COUNTS = "njev", "nhev", "constr_nfev", "constr_njev", "constr_nhev"
_LIMITS = {
    Status.ITERATION_LIMIT: "`maxiter`",
    Status.EVALUATION_LIMIT: "`maxfun`",
    Status.TIME_LIMIT: "`max_time`",
    Status.TARGET_REACHED: "`f_target`",
    Status.CALLBACK: "an interruption",
}
_LOWER = " A solve that failed with status {} got lower, to {:.6g}."
_CLEARLY = 1e-4  # A failed solve is mentioned if it ends lower by this fraction of the objective.


@dataclass
class Tally:
    """The work of all starts so far, the results of those that failed, and any early ending."""

    count: int
    done: int = 0
    calls: int = 0
    iterations: int = 0
    ending: Status | None = None
    failures: list[Any] = field(default_factory=list)
    counts: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_COUNTS, 0))
    began: float = field(default_factory=perf_counter)

    def charge(self, result: Any, calls: int) -> None:
        """Add a solve's work."""
        self.calls += calls
        if result is not None:
            self.iterations += result.nit
            self.counts = {name: np.add(self.counts[name], result[name]) for name in _COUNTS}


def summary(found: list[tuple[Any, int]], tally: Tally) -> Any:
    """The best of the minima, each `found` with its number of starts; or else the best failure."""
    minima = [_copy(result, starts=starts) for result, starts in found]
    minima.sort(key=lambda result: result.fun)
    failure = min(tally.failures, key=_rank, default=None)
    is_target = tally.ending is Status.TARGET_REACHED
    best: Any = tally.failures[-1] if is_target else minima[0] if minima else failure
    text = f"{best.message} {_counted(minima, tally)}"
    if minima and failure is not None and not is_target and _rank(failure)[0] <= ACCEPTABLE:
        if failure.fun < best.fun - _CLEARLY * abs(best.fun) - ACCEPTABLE:
            text += _LOWER.format(failure.status, failure.fun)
    totals = {name: np.asarray(count, int).tolist() for name, count in tally.counts.items()}
    result = _copy(best, **totals, message=text, minima=minima, starts=best.get("starts", 0))
    result.update(nfev=tally.calls, nit=tally.iterations, niter=tally.iterations)
    result.execution_time = perf_counter() - tally.began
    if not minima and tally.ending is not None and best.status != Status.INFEASIBLE:
        result.status = int(tally.ending)
    return result


def _copy(result: Any, **changes: Any) -> Any:
    """A result with fields of its own, of which those that are computed on demand stay so."""
    other = Result({name: dict.__getitem__(result, name) for name in result})
    other.update(changes, x=result.x.copy())
    return other


def _rank(result: Any) -> tuple[float, float]:
    if np.isnan(result.fun + result.maxcv):
        return np.inf, np.inf
    return max(result.maxcv, ACCEPTABLE), result.fun


def _counted(minima: list[Any], tally: Tally) -> str:
    starts = f"{tally.done} start{'s' * (tally.done != 1)}"
    if not minima:
        text = f"No minimum was found from {starts}."
    elif len(minima) == 1:
        text = f"One minimum was found, by {minima[0].starts} of {starts}."
    else:
        text = (
            f"{len(minima)} distinct minima were found, the best by {minima[0].starts} of {starts}."
        )
    statuses = Counter(result.status for result in tally.failures if result.status != tally.ending)
    if statuses and minima:
        listed = ", ".join(f"{count} with status {status}" for status, count in statuses.items())
        text += f" Others failed: {listed}."
    if tally.ending is not None:
        text += f" The search over {tally.count} starts was ended by {_LIMITS[tally.ending]}."
    return text
