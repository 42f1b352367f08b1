"""What a solve reports when no attempt has succeeded."""

from __future__ import annotations

from ..problem.base import Point
from ..status import Exit, Reason, Status
from .outcome import Claim, Outcome
from .progress import Progress

_VIOLATION_TIE = 1.01  # Violations within 1% tie. The earliest wins, since it started from x0.


def conflicts(failures: list[Outcome], progress: Progress) -> list[Outcome]:
    """The attempts that found the problem infeasible, unless a feasible point refutes them."""
    infeasible = [failure for failure in failures if failure.status is Status.INFEASIBLE]
    return infeasible if progress.rank[0] else []


def best_failure(failures: list[Outcome], progress: Progress) -> Outcome:
    """The outcome of least violation if the constraints conflict, and else the best point."""
    if infeasible := conflicts(failures, progress):
        violations = [progress.violation(f.claim.point.constraints)[1] for f in infeasible]
        enough = _VIOLATION_TIE * min(violations)
        return next(f for f, v in zip(infeasible, violations, strict=True) if not v > enough)
    assert progress.best is not None
    status, claim, _, finding = failures[0]
    blocked = [failure for failure in failures if failure.status is Status.NOT_FINITE]
    if blocked and finding is not None and finding.reason is Reason.UNDEFINED:
        status, claim, *_ = blocked[0]  # This claim shows which function was not finite.
    last = failures[-1].finding
    unresolved = last if last is not None and last.reason is Reason.UNRESOLVED else None
    status = Status.STALLED if status is Status.INFEASIBLE else status
    return Outcome(status, claim._replace(point=progress.best()), progress.best_stage, unresolved)


def stopped(status: Status, first: Point, failures: list[Outcome], progress: Progress) -> Outcome:
    """The outcome when a limit or the callback has ended a solve that began at `first`."""
    if conflicts(failures, progress):
        return best_failure(failures, progress)._replace(status=status)

    def rank(point: Point) -> tuple[float, float]:
        return progress.violation(point.constraints)[1], point.objective

    assert progress.latest is not None and progress.best is not None
    # The main stage stops where the callback last saw it, unless that is worse than the start.
    is_where_seen = status in (Status.CALLBACK, Status.ITERATION_LIMIT)
    point = progress.latest() if is_where_seen and len(progress.stages) == 1 else progress.best()
    if rank(first)[0] == 0 and rank(first) < rank(point):
        point = progress.best()
    return Outcome(status, Claim(Exit.STUCK, point, progress.knowledge), progress.best_stage)
