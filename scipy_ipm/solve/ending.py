"""What a solve reports when no attempt has succeeded."""

from __future__ import annotations

from ..problem.base import Point
from ..status import Reason, Status
from ..verdict.record import Verdict
from .progress import Progress

_VIOLATION_TIE = 1.01  # Violations within 1% tie. The earliest wins, since it started from x0.


def conflicts(failures: list[Verdict], progress: Progress) -> list[Verdict]:
    """The attempts that found the problem infeasible, unless a feasible point refutes them."""
    infeasible = [failure for failure in failures if failure.reason is Reason.INFEASIBLE]
    return [] if progress.best.is_feasible else infeasible


def best_failure(failures: list[Verdict], progress: Progress) -> Verdict:
    """The verdict of least violation if the constraints conflict, and else the best point."""
    if infeasible := conflicts(failures, progress):
        violations = [progress.violation(failure.point.constraints)[1] for failure in infeasible]
        enough = _VIOLATION_TIE * min(violations)
        return next(f for f, v in zip(infeasible, violations, strict=True) if not v > enough)
    cause = failures[0]
    if cause.reason is Reason.UNDEFINED:  # A blocked method shows which function was not finite.
        cause = next((f for f in failures if f.status is Status.NOT_FINITE), cause)
    state = cause.state._replace(point=progress.best.point(), stage=progress.best.stage)
    # Undefined values are not the cause if the last attempt has found a way down from lower still.
    last = failures[-1]
    is_overtaken = last.lower is not None and last.point.objective < cause.point.objective
    is_blocked = cause.status is Status.NOT_FINITE and not (is_overtaken and last.is_tested)
    status = Status.NOT_FINITE if is_blocked else Status.STALLED
    reason = last.reason if last.is_tested else Reason.UNTESTED
    is_noisy = last.is_limited_by_noise and reason is not Reason.SLOPE
    state = state._replace(noise=last.state.noise)
    return Verdict(reason, state, last.probes, ending=status, is_limited_by_noise=is_noisy)


def stopped(status: Status, failures: list[Verdict], progress: Progress) -> Verdict:
    """What to report when a limit or the callback has ended the solve."""
    if conflicts(failures, progress):
        return best_failure(failures, progress)._replace(ending=status)
    # The main stage stops where the callback last saw it, unless that is worse than the start.
    is_where_seen = (
        status in (Status.CALLBACK, Status.ITERATION_LIMIT) and len(progress.stages) == 1
    )
    if not progress.violation(progress.first.constraints)[1]:
        is_where_seen &= progress.latest[:2] <= (0.0, progress.first.objective)
    return unfinished(
        status, (progress.latest if is_where_seen else progress.best).point(), progress
    )


def unfinished(status: Status, point: Point, progress: Progress) -> Verdict:
    """What to report of a point that no test has seen."""
    state = progress.state_at(point)._replace(stage=progress.best.stage)
    return Verdict(Reason.UNTESTED, state, ending=status)
