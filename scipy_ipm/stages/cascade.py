"""The main solve, and the rungs that follow while it fails."""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import Array, all_finite
from ..options import Options
from ..problem.base import Point, Problem
from ..status import Exit, Status, Stop
from ..termination.errors import ACCEPTABLE
from .outcome import Claim, Outcome, WarmStart
from .progress import Progress
from .rungs import Rungs

_WITNESSES = 3  # stages that must find nonlinear constraints infeasible; one is enough if linear
_AS_LITTLE = 1.01  # of equal violations the first stage's is reported, whose start is the user's
_STATUSES = {
    Exit.CONVERGED: Status.SOLVED,
    Exit.AT_FLOOR: Status.SOLVED,
    Exit.LEAST_VIOLATION: Status.INFEASIBLE,
    Exit.DIVERGED: Status.UNBOUNDED,
    Exit.STUCK: Status.STALLED,
    Exit.NOT_FINITE: Status.NOT_FINITE,
}


def solve(
    problem: Problem, x: Array, options: Options, progress: Progress, warm_start: WarmStart | None
) -> Outcome:
    """Solve from `x`, within the limits that `progress` and the problem's functions enforce."""
    progress.stages.append("main")
    if (settled := _settled_at_once(problem, x, progress)) is not None:
        return _judged(settled, progress)
    rungs = Rungs(problem, x, options, progress)
    try:
        return _descend(rungs, _judged(rungs.main(warm_start), progress), progress)
    except Stop as stop:
        # The main stage stops where the callback last saw it; a later one never loses ground.
        is_where_seen = (
            stop.status in (Status.CALLBACK, Status.ITERATION_LIMIT) and len(progress.stages) == 1
        )
        point = progress.latest if is_where_seen else progress.best
        assert point is not None
        claim = Claim(Exit.STUCK, point(), rungs.stage.knowledge)
        return Outcome(stop.status, claim, progress.best_stage)


def _judged(claim: Claim, progress: Progress) -> Outcome:
    return Outcome(_STATUSES[claim.exit], claim, progress.stages[-1])


def _settled_at_once(problem: Problem, x: Array, progress: Progress) -> Claim | None:
    """The claim if there is nothing to iterate on."""
    if not all_finite(x):
        rows = np.full(problem.row_lower.size, np.nan)
        point = Point(x, np.nan, rows, None, None, np.zeros(rows.size), np.zeros(x.size))
        return Claim(Exit.NOT_FINITE, point)
    lower, upper = problem.row_lower, problem.row_upper
    is_empty = (lower > upper) | (lower == inf) | (upper == -inf)
    if np.count_nonzero(is_empty):
        point = problem.evaluate(x, derivatives=False)
        return Claim(Exit.LEAST_VIOLATION, point._replace(y=1.0 * is_empty))
    if x.size:
        return None
    point = problem.evaluate(x, derivatives=False)
    if not all_finite(np.append(point.constraints, point.objective)):
        return Claim(Exit.NOT_FINITE, point)
    is_violated = progress.violation(point.constraints)[1]
    return Claim(Exit.LEAST_VIOLATION if is_violated else Exit.CONVERGED, point)


def _descend(rungs: Rungs, outcome: Outcome, progress: Progress) -> Outcome:
    has_no_start = outcome.status is Status.NOT_FINITE and outcome.claim.witness is None
    if has_no_start or outcome.status in (Status.SOLVED, Status.UNBOUNDED):
        return outcome
    failures = [outcome]
    for name in rungs.names:
        if infeasible := _witnesses(failures, progress):
            if len(infeasible) >= _WITNESSES or rungs.are_linear(infeasible[0].claim.point):
                break
        infeasibility, objective = progress.rank
        if (claim := rungs.climb(name, failures[-1].claim)) is None:
            continue
        outcome = _judged(claim, progress)
        assert rungs.stage.scales is not None
        margin = ACCEPTABLE * max(abs(objective), rungs.stage.scales.objective)
        is_worse = not infeasibility and claim.point.objective > objective + margin
        if outcome.status is Status.UNBOUNDED or (outcome.status is Status.SOLVED and not is_worse):
            return outcome
        failures.append(outcome)
    return _best_failure(failures, progress)


def _witnesses(failures: list[Outcome], progress: Progress) -> list[Outcome]:
    """The stages that found the problem infeasible, unless a feasible point refutes them."""
    infeasible = [failure for failure in failures if failure.status is Status.INFEASIBLE]
    return infeasible if progress.rank[0] else []


def _best_failure(failures: list[Outcome], progress: Progress) -> Outcome:
    if infeasible := _witnesses(failures, progress):
        violations = [progress.violation(f.claim.point.constraints)[1] for f in infeasible]
        enough = _AS_LITTLE * min(violations)
        return next(f for f, v in zip(infeasible, violations, strict=True) if not v > enough)
    assert progress.best is not None
    status, claim, _ = failures[0]
    status = Status.STALLED if status is Status.INFEASIBLE else status
    return Outcome(status, claim._replace(point=progress.best()), progress.best_stage)
