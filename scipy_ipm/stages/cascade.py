"""The main solve, and the rungs that follow while it fails."""

from __future__ import annotations

from math import inf, isclose

import numpy as np

from ..options import Options
from ..problem.base import Point
from ..status import Exit, Reason, Status, Stop
from ..termination.case import Case, Lead
from ..termination.comparison import is_clearly_lower
from ..termination.verdict import verdict, verdict_at_once
from .idle import with_idle_variables_reset
from .kinks import finish_at_kink, is_at_kink
from .newton import newton_steps
from .outcome import Claim, Outcome, WarmStart
from .progress import Progress
from .rungs import Rungs
from .structured import DerivativeChecker, StructureDetector

_WITNESSES = 3  # stages that must find nonlinear constraints infeasible; one is enough if linear
_AS_LITTLE = 1.01  # of equal violations the first stage's is reported, whose start is the user's
_MAX_REFUSALS = 8  # of one stage's claims; each uncovers a layer of variables that sizes hid


def solve(
    first: Point,
    options: Options,
    progress: Progress,
    warm_start: WarmStart | None,
    detector: StructureDetector,
    checker: DerivativeChecker,
    deadline: float,
) -> Outcome:
    """Solve from the user's `first` point, within the limits on iterations, calls and time."""
    problem = progress.problem
    progress.stages.append("main")
    if (settled := verdict_at_once(problem, first, options)) is not None:
        return Outcome(settled.status, Claim(Exit.CONVERGED, settled.point))
    progress.offer_point(first)
    case = Case(problem, options, progress.threads, first.x, first.constraints, inf, deadline)
    case = case._replace(wrong_derivatives=checker.suspects)
    rungs = Rungs(case, progress)
    try:
        outcome = _judged(case, rungs, rungs.main(warm_start, detector), progress)
        last, may_be_misled = outcome.claim.point, (Status.STALLED, Status.INFEASIBLE)
        if outcome.status in may_be_misled and last.is_finite() and checker.suspects(last.x, None):
            if (mended := checker.with_differences()) is None:  # no restart could help
                return _best_failure([outcome._replace(status=Status.STALLED)], progress)
            progress.problem, case = mended, case._replace(problem=mended)
            rungs = Rungs(case, progress)
            outcome = _judged(case, rungs, rungs.main(None, detector), progress)
        return _descend(case, rungs, outcome, progress)
    except Stop as stop:
        assert progress.latest is not None and progress.best is not None
        # The main stage stops where the callback last saw it, unless that is worse than the start.
        is_where_seen = stop.status in (Status.CALLBACK, Status.ITERATION_LIMIT)
        point = progress.latest if is_where_seen and len(progress.stages) == 1 else progress.best
        if _rank(first, progress)[0] == 0 and _rank(first, progress) < _rank(point(), progress):
            point = progress.best
        claim = Claim(Exit.STUCK, point(), rungs.knowledge)
        return Outcome(stop.status, claim, progress.best_stage)


def _rank(point: Point, progress: Progress) -> tuple[float, float]:
    return progress.violation(point.constraints)[1], point.objective


def _judged(case: Case, rungs: Rungs, claim: Claim, progress: Progress) -> Outcome:
    """The verdict on a stage, which goes on from wherever a refusal leads."""
    case = case._replace(first_objective=progress.first_objective)
    refused, refusals = claim, 0
    # Each variable may have a saddle of its own to leave, so those count apart from the refusals.
    last = _MAX_REFUSALS + case.start.size
    for attempt in range(last + 1):
        if is_at_kink(case, claim):
            claim = finish_at_kink(case, claim, progress)
        claim = with_idle_variables_reset(case, claim)
        if claim.exit in (Exit.AT_FLOOR, Exit.STUCK):
            claim = claim._replace(hints=claim.hints._replace(is_noisy=True))
        found = claim.verdict or verdict(case, claim.exit, claim.point, claim.hints)
        status, point, lead, finding = newton_steps(case, found, claim, progress)
        reason = finding and finding.reason
        if status is Status.SOLVED:
            lead = _lower_iterate(case, rungs, point, progress)
            status = Status.SOLVED if lead is None else Status.STALLED
        elif reason is Reason.WRONG_DERIVATIVE or (
            finding and claim.exit in (Exit.STUCK, Exit.NOT_FINITE) and reason is not Reason.SADDLE
        ):
            lead = None  # the stage has already done what it can there
        refusals += lead is not None and reason is not Reason.SADDLE
        is_repeated = (
            attempt > 1
            and claim.exit is refused.exit
            and (claim.exit is Exit.STUCK or isclose(point.objective, refused.point.objective))
        )
        if lead is None or refusals > _MAX_REFUSALS or is_repeated or attempt == last:
            break
        refused = claim
        if claim.exit is Exit.KINK and lead.x is not point.x:
            lower = case.problem.evaluate(lead.x, derivatives=False)
            claim = claim._replace(point=point.moved_to(lower))
        else:
            claim = rungs.follow(lead)
    return Outcome(status, claim._replace(point=point), progress.stages[-1], finding)


def _lower_iterate(case: Case, rungs: Rungs, point: Point, progress: Progress) -> Lead | None:
    """The best feasible iterate of the solve, if it is clearly lower than `point`."""
    if progress.best is None or progress.rank[0] or not progress.rank[1] < point.objective:
        return None
    scale = 0.0 if rungs.stage.scales is None else rungs.stage.scales.objective
    is_lower = is_clearly_lower(case, best := progress.best(), point, scale)
    return Lead(best.x, np.zeros(best.x.size)) if is_lower else None


def _descend(case: Case, rungs: Rungs, outcome: Outcome, progress: Progress) -> Outcome:
    has_no_start = outcome.status is Status.NOT_FINITE and outcome.claim.culprit is None
    if has_no_start or outcome.status in (Status.SOLVED, Status.UNBOUNDED):
        return outcome
    failures = [outcome]
    for name in rungs.names:
        if infeasible := _witnesses(failures, progress):
            if len(infeasible) >= _WITNESSES or rungs.are_linear(infeasible[0].claim.point):
                break
        if (claim := rungs.climb(name, failures[-1].claim)) is None:
            continue
        outcome = _judged(case, rungs, claim, progress)
        if outcome.status in (Status.SOLVED, Status.UNBOUNDED):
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
    status, claim, *_ = failures[0]
    status = Status.STALLED if status is Status.INFEASIBLE else status
    return Outcome(status, claim._replace(point=progress.best()), progress.best_stage)
