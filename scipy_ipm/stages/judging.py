"""Turns a claim into an outcome: final steps, the verdict, and a check against earlier iterates."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..linalg.matrix import absolute
from ..problem.base import Point, Problem
from ..status import Exit, Status
from ..termination.comparison import is_clearly_lower
from ..termination.context import SolveContext
from ..termination.finding import Finding
from ..termination.tolerance import decrease_tolerance
from ..termination.verdict import verdict
from .idle import with_idle_variables_reset
from .kinks import among_orthants, finish_at_kink, may_be_piecewise_linear
from .newton import polished
from .outcome import Claim, Outcome
from .progress import Progress

_LINEARITY_TOL = 1e-5  # Differences may mispredict a linear row's change by this fraction.
_ROUNDING = 1e-12  # Rounding may add this fraction of the row's value to that error.


def judged(context: SolveContext, claim: Claim, progress: Progress) -> Outcome:
    """The outcome, whose claim holds the verdict. A minimum above an earlier iterate is refused."""
    if claim.verdict is None:
        claim = _with_verdict(context, finish_at_kink(context, claim, progress))
        if may_be_piecewise_linear(context, claim):
            further = among_orthants(context, claim, progress)
            claim = claim if further.point is claim.point else _with_verdict(context, further)
    found = claim.verdict
    assert found is not None
    if found.status is Status.SOLVED and found.finding is not None:
        if (restart := lower_iterate(context, found.point, found.finding, progress)) is not None:
            found = found._replace(status=Status.STALLED, restart=restart)
    claim = claim._replace(point=found.point, verdict=found)
    return Outcome(found.status, claim, progress.stages[-1], found.finding)


def _with_verdict(context: SolveContext, claim: Claim) -> Claim:
    if claim.verdict is not None:
        return claim
    claim = with_idle_variables_reset(context, claim)
    if claim.exit in (Exit.NOISE_FLOOR, Exit.STUCK):
        claim = claim._replace(hints=claim.hints._replace(is_noisy=True))
    found = verdict(context, claim.exit, claim.point, claim.hints)
    return claim._replace(
        verdict=polished(context, found) if claim.exit is Exit.NOISE_FLOOR else found
    )


def lower_iterate(
    context: SolveContext, point: Point, finding: Finding, progress: Progress
) -> Array | None:
    """The best feasible iterate of the solve, if it is clearly lower than `point`."""
    if progress.best is None or progress.rank[0] or not progress.rank[1] < point.objective:
        return None
    axes = finding.axes
    scale = (axes.tolerance if axes else decrease_tolerance(context, finding.point)).scale
    is_lower = is_clearly_lower(context, best := progress.best(), point, scale)
    return best.x if is_lower else None


def are_linear(problem: Problem, point: Point, others: Iterable[Array]) -> bool:
    """Whether the rows with multipliers at `point` are linear between there and the `others`."""
    assert point.jacobian is not None
    for x in others:
        step = x - point.x
        error = problem.constraints(x) - point.constraints - point.jacobian.dot(step)
        allowed = _LINEARITY_TOL * absolute(point.jacobian).dot(abs(step))
        if not np.all((abs(error) <= allowed + _ROUNDING * abs(point.constraints))[point.y != 0]):
            return False
    return True
