"""The main solve, and the rungs that follow while it fails."""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import Array, all_finite
from ..options import Options
from ..problem.base import Point, Problem
from ..status import Status, Stop
from ..termination.convergence import ACCEPTABLE, Convergence
from .outcome import Outcome
from .progress import Progress
from .rungs import Rungs
from .warm import WarmStart

_WITNESSES = 3  # stages that must find nonlinear constraints infeasible; one is enough if linear


def solve(
    problem: Problem, x: Array, options: Options, progress: Progress, warm_start: WarmStart | None
) -> Outcome:
    """Solve from `x`, within the limits that `progress` and the problem's functions enforce."""
    convergence = Convergence(problem, options)
    progress.stages.append("main")
    if (settled := _settled_at_once(problem, x, convergence)) is not None:
        return settled
    rungs = Rungs(problem, x, options, convergence, progress)
    try:
        return _descend(rungs, rungs.main(warm_start), progress, convergence)
    except Stop as stop:
        # The main stage stops where the callback last saw it; a later one never loses ground.
        is_where_seen = (
            stop.status in (Status.CALLBACK, Status.ITERATION_LIMIT) and len(progress.stages) == 1
        )
        point = progress.latest if is_where_seen else progress.best
        assert point is not None
        outcome = rungs.solver.outcome(stop.status, point())
        outcome.stage = progress.best_stage
        return outcome


def _settled_at_once(problem: Problem, x: Array, convergence: Convergence) -> Outcome | None:
    """The outcome if there is nothing to iterate on."""
    if not all_finite(x):
        rows = np.full(problem.row_lower.size, np.nan)
        return Outcome(
            Status.NOT_FINITE,
            Point(x, np.nan, rows, None, None, np.zeros(rows.size), np.zeros(x.size)),
        )
    lower, upper = problem.row_lower, problem.row_upper
    is_empty = (lower > upper) | (lower == inf) | (upper == -inf)
    if np.count_nonzero(is_empty):
        return Outcome(
            Status.INFEASIBLE, problem.evaluate(x, derivatives=False)._replace(y=1.0 * is_empty)
        )
    if x.size:
        return None
    point = problem.evaluate(x, derivatives=False)
    if not all_finite(np.append(point.constraints, point.objective)):
        return Outcome(Status.NOT_FINITE, point)
    return Outcome(
        Status.INFEASIBLE if convergence.violation(point.constraints)[1] else Status.SOLVED, point
    )


def _descend(
    rungs: Rungs, outcome: Outcome, progress: Progress, convergence: Convergence
) -> Outcome:
    has_no_start = outcome.status is Status.NOT_FINITE and outcome.culprit is None
    if has_no_start or outcome.status in (Status.SOLVED, Status.UNBOUNDED):
        return outcome
    failures = [outcome]
    for name in rungs.names:
        if infeasible := _witnesses(failures, progress):
            if len(infeasible) >= _WITNESSES or rungs.are_linear(infeasible[0].point):
                break
        infeasibility, objective = progress.rank
        if (climbed := rungs.climb(name, failures[-1])) is None:
            continue
        outcome = climbed
        margin = ACCEPTABLE * max(abs(objective), convergence.scale)
        is_worse = not infeasibility and outcome.point.objective > objective + margin
        if outcome.status is Status.UNBOUNDED or (outcome.status is Status.SOLVED and not is_worse):
            return outcome
        failures.append(outcome)
    return _best_failure(failures, progress, convergence)


def _witnesses(failures: list[Outcome], progress: Progress) -> list[Outcome]:
    """The stages that found the problem infeasible, unless a feasible point refutes them."""
    infeasible = [failure for failure in failures if failure.status is Status.INFEASIBLE]
    return infeasible if progress.rank[0] else []


def _best_failure(failures: list[Outcome], progress: Progress, convergence: Convergence) -> Outcome:
    if infeasible := _witnesses(failures, progress):
        violations = [convergence.violation(failure.point.constraints)[1] for failure in infeasible]
        return next(
            f for f, v in zip(infeasible, violations, strict=True) if not v > 1.01 * min(violations)
        )
    assert progress.best is not None
    outcome = failures[0]
    outcome.point, outcome.stage = progress.best(), progress.best_stage
    if outcome.status is Status.INFEASIBLE:
        outcome.status = Status.STALLED
    return outcome
