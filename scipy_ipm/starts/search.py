"""Runs the starts within the shared limits, and collects the distinct minima."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from math import inf, nan
from typing import Any

import numpy as np

from ..arrays import Array, largest
from ..interface.arguments.bounds import read_bounds
from ..interface.arguments.constraints import StartOutside
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.workers import Workers
from ..interface.results.progress_bar import StartsBar
from ..interface.session import Arguments
from ..options import Options
from ..problem.feasibility import limit_units, relative
from ..status import Status
from ..tolerances import NEARLY_FEASIBLE
from .descent import Descent, Order, Report
from .points import StartPoints
from .summary import Tally, summary

_SAME_HEIGHT = 10.0  # Two ends of solves at one minimum may differ by this many margins.
_BETWEEN = 0.41, 0.77  # A hill between two minima is looked for at these fractions of the way.
_FLOOR_TESTS = 2  # So many solves may look for a curved valley at each height.
# Workers get at least so many starts at once, and as many as are done. Each lot knows the minima of
# the earlier ones. A user's `map` may stand for a cluster, and gets the second number.
_LOT, _CLUSTER_LOT = 16, 256
_ROOM = 4.0  # Under a limit, each start of a lot gets at least this multiple of the mean cost.
_ENDINGS = Status.TIME_LIMIT, Status.TARGET_REACHED, Status.CALLBACK


def solve_from_starts(arguments: Arguments, x0: Array, options: Options, callback: Any) -> Any:
    """The best minimum from `x0` and the further starts, with all the others in `minima`."""
    assert options.starts is not None
    points = StartPoints(x0, *read_bounds(arguments.bounds, x0.size), options.starts)
    search = _Search(Descent(arguments, replace(options, progress=False), points, callback))
    with ExitStack() as stack:
        bar = options.progress and stack.enter_context(closing(StartsBar(points.count)))
        try:
            for _ in search.run(stack):
                if bar:
                    bar.show(search.tally.done, [found.result.fun for found in search.minima])
        except BaseException as error:
            with suppress(Exception):  # nothing may hide the exception itself
                search.interrupted(error)
            raise
    return search.result()


@dataclass
class _Minimum:
    """The report of the first start that has reached a minimum, and how many have.

    Attributes
    ----------
    is_valley : bool
        Whether it is known to be one point of a curved valley with a level floor.
    tests : int
        How often a solve has looked for such a floor.
    """

    report: Report
    starts: int = 1
    is_valley: bool = False
    tests: int = 0

    @property
    def result(self) -> Any:
        return self.report.result


class _Search:
    """Takes the reports in the order of the starts, so that workers change no minimum."""

    def __init__(self, descent: Descent) -> None:
        self._descent, self._options = descent, descent.options
        self._deadline = time.time() + self._options.max_time
        self.minima: list[_Minimum] = []
        self.tally = Tally(descent.points.count)
        self._sparsity: Any = None
        self._is_tight = False  # whether the last lot has run out of its shares

    def run(self, stack: ExitStack) -> Iterator[None]:
        """Go through the starts, and pause after each."""
        tally, descent, pool = self.tally, self._descent, None
        self._take(descent(self._orders(1)[0]))
        yield
        if self._options.workers is not None and descent.callback is None and self._may_go_on():
            pool = self._pool(stack)
        while self._may_go_on():
            orders = self._orders(self._lot() if pool else 1)
            reports: Iterable[Report] = pool.run(orders) if pool else map(self._descent, orders)
            for order, report in zip(orders, reports, strict=True):
                # A start that has used up only its share is repeated with all that is left.
                is_short = len(orders) > 1 and self._is_out_of_budget(report)
                if is_short or order.start != tally.done or tally.ending is not None:
                    tally.charge(report.result, report.calls)
                    self._is_tight = True
                else:
                    self._take(report)
                    yield

    def result(self) -> Any:
        """The result of the whole search. The user's model is left at its point."""
        result = self._summary()
        if self.tally.done > 1 and self._calls_left() >= 0 and np.isfinite(result.x).all():
            self._objective(result.x)
            result.nfev += 1
        return result

    def interrupted(self, error: BaseException) -> None:
        """Give the exception the minima so far."""
        if (result := getattr(error, "result", None)) is not None and "nfev" in result:
            self.tally.charge(result, result.nfev)
            self.tally.failures.append(result)
        elif hasattr(error, "result"):
            return
        self.tally.ending = Status.CALLBACK
        error.result = self._summary()  # type: ignore[attr-defined]

    def _summary(self) -> Any:
        return summary([(found.result, found.starts) for found in self.minima], self.tally)

    def _pool(self, stack: ExitStack) -> Workers | None:
        """Workers for whole starts. A `map` that only evaluates `fun` serves each solve instead."""
        serial = replace(self._options, workers=None, maxfun=inf, max_time=inf)
        pool = Workers(self._options.workers, budget := EvaluationBudget(serial))
        stack.enter_context(closing(pool))
        with budget.solving():
            self._descent.arguments.problem(self._last_x, budget, serial, pool)
        self.tally.calls += 1
        job = replace(self._descent, options=replace(self._descent.options, workers=None))
        if pool.check_for(job):
            return pool
        self._descent = self._descent if pool.is_usable else job
        return None

    @property
    def _last_x(self) -> Array:
        x: Array = (self.minima[0].result if self.minima else self.tally.failures[0]).x
        return x

    def _calls_left(self) -> float:
        """One call is kept for bringing the user's model to the result."""
        return self._options.maxfun - self.tally.calls - (self.tally.done > 0)

    def _iterations_left(self) -> float:
        """The default is no limit that the user has set, and holds for each start by itself."""
        most = self._options.maxiter
        return inf if most == Options.maxiter else most - self.tally.iterations

    def _may_go_on(self) -> bool:
        tally = self.tally
        if tally.ending is None and tally.done < tally.count:
            if self._calls_left() < 2:
                tally.ending = Status.EVALUATION_LIMIT
            elif self._iterations_left() < 1:
                tally.ending = Status.ITERATION_LIMIT
            elif time.time() > self._deadline:
                tally.ending = Status.TIME_LIMIT
        return tally.ending is None and tally.done < tally.count

    def _lot(self) -> int:
        tally, least = self.tally, _CLUSTER_LOT if callable(self._options.workers) else _LOT
        calls = self._calls_left() / (_ROOM * max(tally.calls, 1)) * tally.done
        iterations = self._iterations_left() / (_ROOM * max(tally.iterations, 1)) * tally.done
        size = min(max(least, tally.done), tally.count - tally.done, calls, iterations)
        is_tight, self._is_tight = self._is_tight, False
        return 1 if is_tight else max(int(size), 1)

    def _orders(self, count: int) -> list[Order]:
        basins = [found.report.basin for found in self.minima if found.report.basin is not None]
        calls, iterations = self._calls_left() / count, self._iterations_left() / count
        limits = np.floor(calls), int(min(iterations, self._options.maxiter)), self._deadline
        starts, points = range(self.tally.done, self.tally.done + count), self._descent.points
        return [Order(k, points[k], *limits, basins, self._sparsity) for k in starts]

    def _is_out_of_budget(self, report: Report) -> bool:
        status = Status.EVALUATION_LIMIT if report.result is None else report.result.status
        is_shared = status == Status.ITERATION_LIMIT and self._iterations_left() < inf
        return is_shared or (status == Status.EVALUATION_LIMIT and self._calls_left() < inf)

    def _take(self, report: Report) -> None:
        """Count a start for the minimum that it is bound for or has reached, or as a failure."""
        tally, result = self.tally, report.result
        tally.charge(result, report.calls)
        self._sparsity = self._sparsity if tally.done else report.sparsity
        if (known := self._attractor(report) or self._same_as(report)) is not None:
            known.starts += 1
        elif result is not None and result.success:
            self.minima.append(_Minimum(report._replace(path=[])))
        elif result is not None:
            tally.failures.append(result)
            if result.status in _ENDINGS or self._is_out_of_budget(report):
                tally.ending = Status(result.status)
        tally.done += 1

    def _attractor(self, report: Report) -> _Minimum | None:
        """The minimum for which a solve would have been stopped, had it known them all."""
        with np.errstate(all="ignore"):
            for point in report.path:
                for found in self.minima:
                    if found.report.basin is not None and found.report.basin.attracts(point):
                        return found
        return None

    def _same_as(self, report: Report) -> _Minimum | None:
        if report.result is None or not report.result.success:
            return None
        tests = 0
        for found in self.minima:
            known = found.report
            tolerance = _SAME_HEIGHT * max(known.margin, report.margin)
            if abs(known.result.fun - report.result.fun) > tolerance:
                continue
            if known.basin and report.basin and known.basin.contains(report.basin, tolerance):
                return found
            if not (known.is_isolated and report.is_isolated):
                if self._is_level_between(known.result, report.result, tolerance):
                    return found
                if not found.is_valley and tests + found.tests < _FLOOR_TESTS and known.is_smooth:
                    found.tests += 1
                    found.is_valley = self._has_floor_between(known, report, tolerance)
                if found.is_valley:
                    return found
                tests += found.tests
        return None

    def _has_floor_between(self, one: Report, other: Report, tolerance: float) -> bool:
        """Whether a solve from between two minima ends at their height, and apart from both."""
        if self._calls_left() < 1 or self._iterations_left() < 1:
            return False
        x, ends = one.result.x + _BETWEEN[0] * (other.result.x - one.result.x), (one, other)
        report = self._descent.once(self._orders(1)[0]._replace(x=x, basins=()))
        self.tally.charge(third := report.result, report.calls)
        if third is None or not (third.success and abs(third.fun - one.result.fun) <= tolerance):
            return False
        return not any(self._is_level_between(end.result, third, tolerance) for end in ends)

    def _is_level_between(self, one: Any, other: Any, tolerance: float) -> bool:
        """Ursem's test for a hill between two minima, where their models cannot tell."""
        for fraction in _BETWEEN:
            if self._calls_left() < 1:
                return bool(np.allclose(one.x, other.x))
            self.tally.calls += 1
            objective, violation = self._objective(one.x + fraction * (other.x - one.x))
            if not (objective <= one.fun + tolerance and violation <= NEARLY_FEASIBLE):
                return False
        return True

    def _objective(self, x: Array) -> tuple[float, float]:
        """The objective at `x`, and the largest violation of a row in its unit."""
        options = replace(self._options, workers=None)
        with (
            (budget := EvaluationBudget(options)).solving(),
            suppress(StartOutside, *options.domain_errors),
        ):
            user = self._descent.arguments.problem(x, budget, options)
            objective, rows = user.values(user.start)
            return objective, largest(relative(user.violations(rows), limit_units(user)))
        return nan, nan
