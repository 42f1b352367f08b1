"""The one loop of a solve: attempt, judge, and let the verdict's reason pick the remedy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ..state import State
from ..status import Blocked, BudgetSpent, Exit, Reason, Status, Stop
from ..structure.probe_point import StructureMismatch
from ..verdict.judge import judge, verdict_at_once
from ..verdict.noise import exceeds_the_margin
from ..verdict.record import Verdict
from .attempt import Attempt, Solve
from .cancellation import where_digits_hold
from .ending import best_failure, stopped
from .main_method import main_method, with_structure
from .multipliers import without_false_bounds
from .newton import polished
from .remedies import Remedies, is_above_the_best

# At `maxiter`, an iterate is tested if its step changed f by at most this fraction.
_LAST_CHANGE = 1e-3


def solve(run: Solve, warm_start: State | None = None) -> Verdict:
    """Solve from the user's start, within the limits on iterations, calls and time."""
    progress = run.progress
    if (settled := verdict_at_once(progress.problem, progress.first, run.options)) is not None:
        return settled
    start = warm_start or State(progress.first.without_derivatives())
    verdict = _attempts(run, with_structure, start)
    with suppress(Stop):
        return where_digits_hold(run, verdict, partial(_attempts, run, main_method))
    return verdict


def _attempts(
    run: Solve, method: Callable[[Solve, State], State | Verdict], start: State
) -> Verdict:
    """The verdict on the `method`, or on the last of the remedies that follow it."""
    progress, remedies = run.progress, Remedies(run)
    attempt: Attempt | None = Attempt(method, start)
    try:
        while attempt is not None:
            try:
                verdict = _judged(run, attempt.method(run, attempt.start), remedies)
                if verdict.reason.confirms or verdict.reason is Reason.UNBOUNDED:
                    return verdict
                attempt = remedies.after(verdict) or remedies.untested_best()
            except StructureMismatch as mismatch:  # The detected sparsity was wrong.
                attempt = Attempt(
                    partial(with_structure, mismatch=mismatch), State(progress.latest.point())
                )
            except Blocked:  # The user's exceptions have held back the iteration.
                attempt = remedies.within_the_domain()
            except BudgetSpent:
                attempt = remedies.untested_best()
    except Stop as stop:
        solved = (
            _solved_at_the_limit(run, remedies) if stop.status is Status.ITERATION_LIMIT else None
        )
        return solved or stopped(stop.status, remedies.failures, progress)
    return best_failure(remedies.failures, progress)


def _judged(run: Solve, ending: State | Verdict, remedies: Remedies) -> Verdict:
    """The verdict on an attempt's end, after any attempt that its exit alone calls for."""
    while isinstance(ending, State) and (attempt := remedies.before_the_verdict(ending)):
        ending = attempt.method(run, attempt.start)
    if isinstance(state := ending, State):
        context = run.context
        ending = judge(context, state._replace(is_structured=True) if run.structured else state)
        if state.exit in (Exit.NOISE_FLOOR, Exit.STALLED):
            ending = polished(context, ending)
        ending = without_false_bounds(context, ending)
    assert isinstance(ending, Verdict)
    if (stage := run.progress.stages[-1]) != ending.state.stage:
        ending = ending._replace(state=ending.state._replace(stage=stage))
    if ending.noise:
        ending = ending._replace(is_limited_by_noise=exceeds_the_margin(run.context, ending))
    if ending.reason.confirms and is_above_the_best(run, ending):
        return ending._replace(reason=Reason.HIGHER, lower=run.progress.best.point().values)
    return ending


def _solved_at_the_limit(run: Solve, remedies: Remedies) -> Verdict | None:
    """The last iterate's success, if it has one. The verdict needs no further iteration."""
    progress = run.progress
    if progress.iterations < 2:
        return None
    before, last = (entry.objective for entry in progress.history[-2:])
    scale = max(abs(last), _LAST_CHANGE * min(abs(progress.first.objective - last), 1.0))
    if not abs(before - last) <= _LAST_CHANGE * scale:
        return None
    with suppress(Stop, BudgetSpent):
        verdict = _judged(run, run.state_at(progress.latest, Exit.UNFINISHED), remedies)
        return verdict if verdict.reason.confirms else None
    return None
