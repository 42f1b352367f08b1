"""The solve from one start. It may run in another process."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..interface.arguments.constraints import StartOutside
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.session import Arguments, solve_once
from ..options import Options
from ..problem.base import Point
from ..solve.progress import Progress
from ..status import Reason, Status
from ..structure.sparsity import Sparsity
from ..tolerances import NOISE_MARGIN
from .basin import Basin, basin_of, has_room_for_a_model, shifted
from .points import StartPoints

_AT_A_KINK = 10.0  # Solves end up to this many times further above a minimum at a kink.


class Order(NamedTuple):
    """Which start to solve from, within which limits, and the basins that are known.

    Attributes
    ----------
    deadline : float
        It is on the wall clock, which processes share.
    """

    start: int
    x: Array
    maxfun: float
    maxiter: int
    deadline: float
    basins: Sequence[Basin]
    sparsity: Sparsity | None


class Report(NamedTuple):
    """How the solve from one start has ended.

    Attributes
    ----------
    result : OptimizeResult or None
        None if no function was called, or none returned.
    calls : int
        Those of `fun`, with the ones at starts that were replaced.
    path : list of Point
        The iterates, if the problem is small.
    is_isolated : bool
        Whether the minimum has a basin with no flat direction, and no variable runs away.
    is_smooth : bool
        Whether it lies at no kink.
    """

    result: Any
    calls: int
    path: list[Point]
    basin: Basin | None = None
    margin: float = 0.0
    is_isolated: bool = False
    is_smooth: bool = True
    sparsity: Sparsity | None = None


class _Attracted(Exception):
    """Ends a solve at once, without the call that would bring the model to its last iterate."""

    result: Any


@dataclass(frozen=True)
class Descent:
    """Carries out orders. The `callback` sees every iteration."""

    arguments: Arguments
    options: Options
    points: StartPoints
    callback: Any = None

    def __call__(self, order: Order) -> Report:
        calls, report = 0, Report(None, 0, [])
        for x in chain([order.x], self.points.spares(order.start)):
            if calls >= order.maxfun or (order.start and time.time() > order.deadline):
                break
            report = self.once(order._replace(x=x, maxfun=order.maxfun - calls))
            calls, result = calls + report.calls, report.result
            if result is not None and (result.status != Status.NOT_FINITE or result.nit):
                break
        return report._replace(calls=calls)

    def once(self, order: Order) -> Report:
        """Solve from the order's point, even if that is undefined."""
        seconds, path = max(order.deadline - time.time(), 0.0), list[Point]()
        options = replace(
            self.options, maxfun=order.maxfun, maxiter=order.maxiter, max_time=seconds
        )
        if order.start:  # What was found and checked at x0 holds here too.
            is_sparse = options.structure and order.sparsity is not None
            options = replace(
                options, warm_start=None, check_derivatives=False, structure=is_sparse
            )

        def follow(progress: Progress) -> None:
            if has_room_for_a_model(progress.problem) and len(progress.stages) == 1:
                path.append(point := shifted(progress.problem, progress.latest.point()))
                if any(basin.attracts(point) for basin in order.basins):
                    raise _Attracted

        budget = EvaluationBudget(options)
        try:
            outcome = solve_once(
                self.arguments, order.x, options, self.callback, follow, order.sparsity, budget
            )
        except _Attracted as attracted:
            return Report(attracted.result, attracted.result.nfev, path)
        except Exception as error:
            is_edge = isinstance(error, StartOutside) or budget.domain_errors.marks_an_edge(error)
            if not (is_edge and order.start):  # At x0 it is most likely a bug.
                raise
            if (blocked := getattr(error, "result", None)) is None:
                return Report(None, budget.calls, [])
            blocked.status = int(Status.NOT_FINITE)
            return Report(blocked, blocked.nfev, [])
        result, verdict = outcome.result, outcome.verdict
        report = Report(result, result.nfev, path, sparsity=outcome.sparsity)
        if not result.success:
            return report
        is_smooth = verdict.reason is not Reason.KINK
        with np.errstate(all="ignore"):
            margin = outcome.margin * (1.0 if is_smooth else _AT_A_KINK)
            margin += NOISE_MARGIN * result.noise
            basin = basin_of(outcome.context.problem, verdict, margin)
        is_isolated = basin is not None and not len(basin.flats) and verdict.runaway is None
        return report._replace(
            basin=basin, margin=margin, is_isolated=is_isolated, is_smooth=is_smooth
        )
