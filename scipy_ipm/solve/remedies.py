"""The one table of what to try next, by the verdict's reason."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf, isclose

import numpy as np

from ..arrays import Array
from ..model.tolerance import decrease_tolerance
from ..nonsmooth.bundle import is_near_kink
from ..problem.base import Point
from ..problem.programs import are_linear
from ..problem.scaled import Scaling
from ..problem.sizes.estimate import updated_sizes
from ..state import State, cold_start
from ..status import Exit, Reason, Status
from ..tolerances import ACCEPTABLE
from ..verdict.comparison import is_clearly_lower
from ..verdict.noise import noise_in_the_way
from ..verdict.projection import restored
from ..verdict.record import Verdict
from .attempt import Attempt, Solve
from .budget import RecoveryBudget
from .ending import conflicts
from .fallbacks import ITERATIONS, fallback
from .kinks import finish_at_kink
from .main_method import main_method, with_structure
from .newton import newton_steps, suits_newton
from .orthants import finish_in_orthants
from .rough import solve_rough, suits_rough_sqp

_AGREEING = 3  # If this many methods end with the same failure, the problem itself is the cause.
_START_OFFSET = 1e-2  # A restart moves x0 by this many sizes, to leave any line of symmetry.
_LINEARITY_STEP = 0.1  # Rows are tested this many sizes from x0, far enough for curvature to show.
# A stalled method is restarted only within this part of the budget. The rest is for another method.
_RESTART_SHARE = 0.75
_SLIGHT_GAIN = 30.0  # A gain of fewer margins than this is not worth creeping up to an edge for.
_CONTINUING = "differenced-hessian", "best-point"  # These fallbacks go on instead of restarting.


class Remedies:
    """Chooses each attempt after the first. A remedy gives None where it does not apply.

    Attributes
    ----------
    failures : list of Verdict
        The last verdict of each stage that has failed.
    """

    def __init__(self, solve: Solve) -> None:
        self._solve, self._progress = solve, solve.progress
        self._fallbacks = iter(solve.options.fallback)
        self._last_remedy: Remedy | None = None
        self._resumed_at = inf
        self._restarted_at: dict[Exit, float] = {}  # the objective after each exit, in this stage
        self._lowest_tested, self._has_given_up = inf, False
        self.failures: list[Verdict] = []

    def before_the_verdict(self, state: State) -> Attempt | None:
        """The attempt that must follow a method with this exit, whatever its point is worth."""
        solve, progress = self._solve, self._progress
        if state.exit is Exit.KINK:
            return Attempt(finish_at_kink, state)
        if state.exit is Exit.NOISE:
            return Attempt(solve_rough, state)
        if solve.structured is None or solve.structured.lacks_curvature or len(progress.stages) > 1:
            return None
        # Steps that soon stop at a feasible point have met their Hessian's error, and the verdict's
        # model may finish what they began. Otherwise a quasi-Newton model may do better.
        is_testable = (
            progress.iterations < ITERATIONS and not progress.violation(state.point.constraints)[1]
        )
        if state.exit is Exit.NOT_FINITE or (state.exit is Exit.STALLED and not is_testable):
            solve.structured = None
            return self.within_the_domain() or Attempt(main_method, self._cold(progress.first.x))
        return None

    def after(self, verdict: Verdict) -> Attempt | None:
        """The first remedy for the verdict's reason that applies; None if none could help."""
        others = [f for f in self.failures if f.state.stage != verdict.state.stage]
        self.failures = [*others, verdict]
        is_blocked = verdict.status is Status.NOT_FINITE
        if is_blocked and verdict.state.non_finite_x is None:  # at the start
            return None
        if is_blocked or self._is_at_an_edge(verdict) or verdict.reason is Reason.UNDEFINED:
            if (attempt := self.within_the_domain()) is not None:
                return attempt
        self._note(verdict)
        for remedy in REMEDIES[verdict.reason]:
            if (attempt := remedy(self, verdict)) is not None:
                self._last_remedy = remedy
                is_bundle = remedy is Remedies.kink and verdict.state.exit is Exit.BALANCED
                if is_bundle or remedy is Remedies.restart:
                    self._restarted_at[verdict.state.exit] = verdict.point.objective
                return attempt
        return None

    def untested_best(self) -> Attempt | None:
        """A test of the best point, so that no solve gives up with an untested answer in hand."""
        if self.failures and self.failures[-1].reason is Reason.NOISY:
            return None
        self._repair()
        if not ((best := self._progress.best).is_feasible and best.objective < self._lowest_tested):
            return None
        self._lowest_tested, self._has_given_up = best.objective, True
        state = self._solve.state_at(best, Exit.NOISE_FLOOR)
        return Attempt(lambda _, start: start, state) if state.point.is_finite() else None

    def within_the_domain(self) -> Attempt | None:
        """Go on with the edges of the domain as bounds, if an exception is in the way."""
        if (bounds := self._solve.edges.hidden_bounds()) is None:
            return None
        self._solve.bounds, latest = bounds, self._progress.latest.point()
        return Attempt(main_method, self._resumed(latest._replace(x=np.clip(latest.x, *bounds))))

    def earlier_point(self, verdict: Verdict) -> Attempt | None:
        """Go on from the best iterate, if that is clearly lower and no attempt has begun there."""
        best = self._progress.best
        if verdict.reason is not Reason.HIGHER:
            if best.objective == self._resumed_at or not is_above_the_best(self._solve, verdict):
                return None
        self._resumed_at = best.objective
        if verdict.reason is Reason.HIGHER and verdict.state.exit is Exit.BALANCED:
            return Attempt(finish_at_kink, verdict.state.at(verdict.point.moved_to(verdict.lowest)))
        return self._restarted(verdict, best.point())

    def kink(self, verdict: Verdict) -> Attempt | None:
        """Go on at a kink: where the verdict has found a way down, or its model has failed."""
        state, model, problem = verdict.state, verdict.model, self._progress.problem
        if state.exit is Exit.BALANCED:
            is_due = verdict.lower is not None and not self._is_repeated(verdict)
        else:
            is_due = state.exit.is_convergence and model is not None and not model.is_quadratic
            is_due = is_due and self._solve.options.kinks
            is_due = is_due and is_near_kink(
                problem, state.point, problem.precision.scales(state.point.x)
            )
        return (
            Attempt(finish_at_kink, state.at(state.point.moved_to(verdict.lowest)))
            if is_due
            else None
        )

    def noise(self, verdict: Verdict) -> Attempt | None:
        """Go on with steps that allow for noise, if the verdict has met any or no model fits."""
        solve, probes, model = self._solve, verdict.probes, verdict.model
        if solve.has_tried_noise or probes is None or not suits_rough_sqp(solve.problem):
            return None
        if not (probes.tolerance.has_noise or (model is not None and not model.is_quadratic)):
            return None
        if (noise := noise_in_the_way(solve.context, verdict.point)) is None:
            return None
        return Attempt(solve_rough, verdict.state._replace(noise=noise))

    def orthants(self, verdict: Verdict) -> Attempt | None:
        """Look for kinks further off, as long steps over several can stall far from any."""
        solve, state = self._solve, verdict.state
        is_smooth = verdict.model is not None and verdict.model.is_definite
        # Cutting planes that end twice at one refuted point have stalled too.
        has_stalled = state.exit is Exit.STALLED or (
            state.exit is Exit.BALANCED and self._is_repeated(verdict)
        )
        if not has_stalled or is_smooth or self._last_remedy is Remedies.orthants:
            return None
        if not (solve.options.kinks and solve.progress.problem.lacks_curvature):
            return None
        if (ending := finish_in_orthants(solve, state)) is state:
            return None
        return Attempt(lambda _, start: ending, state)

    def newton(self, verdict: Verdict) -> Attempt | None:
        """Take Newton's steps on the verdict's model."""
        is_due = self._last_remedy is not Remedies.newton and suits_newton(verdict)
        return Attempt(partial(newton_steps, verdict), verdict.state) if is_due else None

    def restart(self, verdict: Verdict) -> Attempt | None:
        """Run the method again from the verdict's lower point, unless it has done what it can."""
        has_given_up = verdict.is_tested and verdict.state.exit in (Exit.STALLED, Exit.NOT_FINITE)
        if self._last_remedy is Remedies.newton:
            has_given_up = verdict.lower is None or self._progress.spent >= _RESTART_SHARE
        if verdict.reason is not Reason.SADDLE and (has_given_up or self._is_repeated(verdict)):
            return None
        if verdict.lower is None and not verdict.is_tested:
            return None
        return self._restarted(verdict, verdict.point.moved_to(verdict.lowest))

    def differences(self, verdict: Verdict) -> Attempt | None:
        """Start again without any derivatives that are wrong, or give up if that costs too much."""
        progress, checker, point = self._progress, self._solve.checker, verdict.point
        # A conflict among rows that are declared linear rests on no supplied derivative.
        is_curved = np.count_nonzero(point.y * ~progress.problem.linear_rows)
        if not (
            (is_curved or verdict.reason is not Reason.INFEASIBLE)
            and checker.suspects(point.x, None)
        ):
            return None
        if (differenced := checker.with_differences()) is None:
            self.failures = [
                verdict._replace(reason=Reason.WRONG_DERIVATIVE, ending=Status.STALLED)
            ]
            self._fallbacks = iter(())
            return None
        progress.problem, progress.budget, self.failures = differenced, None, []
        return Attempt(with_structure, self._cold(progress.first.x))

    def next_fallback(self, verdict: Verdict) -> Attempt | None:
        """Try another method, unless none could reach a different result."""
        for name in () if self._is_settled() else self._fallbacks:
            if (method := fallback(name, self._solve)) is not None:
                self._progress.allow_iteration()
                self._progress.stages.append(name)
                self._restarted_at.clear()
                return Attempt(method, self._start_of(name, verdict.state))
        return None

    def _note(self, verdict: Verdict) -> None:
        """Keep the verdict's lowest point, and charge the failure to the recovery budget."""
        progress = self._progress
        if verdict.is_tested:
            lowest = verdict.lower.without_derivatives() if verdict.lower else verdict.point
            if verdict.reason is not Reason.HIGHER:
                progress.offer(lowest, is_iterate=False)
            # A point that the verdict has found is tested too, but only once after giving up.
            tested = lowest if self._has_given_up else verdict.point
            self._lowest_tested = min(self._lowest_tested, tested.objective)
        self._repair()
        if not self._solve.options.names_its_fallbacks:
            n = progress.problem.lower.size
            budget = progress.budget = progress.budget or RecoveryBudget(
                progress.work, progress.best[:2], n
            )
            budget.has_conflict |= verdict.reason is Reason.INFEASIBLE
            progress.check_budget(budget)

    def _repair(self) -> None:
        """Project a nearly feasible iterate onto the rows, if that may give the best point."""
        progress = self._progress
        visit, progress.unrepaired = progress.unrepaired, None
        if visit and (visit.objective < progress.best.objective or not progress.best.is_feasible):
            point = progress.problem.differentiate(visit.point().values, visit.point())
            if point.is_finite() and (feasible := restored(self._solve.context, point)):
                progress.offer(feasible, is_iterate=False)

    def _is_at_an_edge(self, verdict: Verdict) -> bool:
        """Whether a solve within the edges that were found has little left to gain beyond them."""
        if self._solve.bounds is None or not (verdict.lower and verdict.probes):
            return False
        gain = verdict.point.objective - verdict.lower.objective
        is_slight = gain < _SLIGHT_GAIN * verdict.probes.tolerance.margin
        return is_slight or self._last_remedy is Remedies.restart

    def _is_repeated(self, verdict: Verdict) -> bool:
        """Whether the stage has already gone on from such an exit at this objective."""
        earlier = self._restarted_at.get(verdict.state.exit, inf)
        return isclose(earlier, verdict.point.objective, rel_tol=ACCEPTABLE)

    def _restarted(self, verdict: Verdict, point: Point) -> Attempt:
        """The stage's method from `point`. The detected sparsity is kept only after a saddle."""
        solve, name = self._solve, self._progress.stages[-1]
        self._progress.allow_iteration()
        # A fit's residuals were not detected, and so cannot be what has misled the method.
        is_kept = verdict.reason is Reason.SADDLE or (
            solve.problem.is_fit and not solve.detector.summary
        )
        solve.structured = solve.structured if is_kept else None
        name = "best-point" if name in ("sqp", "augmented-lagrangian") else name
        return Attempt(fallback(name, solve) or main_method, self._resumed(point))

    def _is_settled(self) -> bool:
        """Whether the failure is final, because no other method could reach a different result."""
        progress, best = self._progress, self._progress.best
        if infeasible := conflicts(self.failures, progress):
            others = progress.first.x, self._displaced(_LINEARITY_STEP)
            return len(infeasible) >= _AGREEING or are_linear(
                progress.problem, infeasible[0].point, others
            )
        if self._solve.is_convex or self._solve.options.names_its_fallbacks or not best.is_feasible:
            return self._solve.is_convex
        # Any other method would have to get as low, and there meet the same test.
        at_best = [
            f
            for f in self.failures
            if isclose(f.point.objective, best.objective, rel_tol=ACCEPTABLE)
        ]
        reasons = [f.reason for f in at_best if f.is_tested and not f.lower]
        return Reason.TOO_NOISY in reasons or len(reasons) >= _AGREEING - 1

    def _start_of(self, name: str, state: State) -> State:
        best = self._progress.best
        if state.exit is Exit.LEAST_VIOLATION and name != "best-point":
            # A symmetric start can hold every iterate on a saddle of the violation.
            return self._cold(self._displaced(_START_OFFSET))
        if name not in _CONTINUING:
            return self._cold(self._progress.first.x)
        return self._resumed(best.point() if best.is_feasible else state.point)

    def _cold(self, x: Array) -> State:
        return cold_start(self._progress.problem, x)

    def _resumed(self, point: Point) -> State:
        """A start at `point` that keeps the variables' sizes, and nothing else."""
        sizes = self._progress.problem.precision.sizes
        return State(point, scaling=Scaling(sizes, 1.0, np.ones(point.y.size)))

    def _displaced(self, fraction: float) -> Array:
        """The start, moved by about this fraction of each variable's size."""
        x, precision = self._progress.first.x, self._solve.problem.precision
        return x + precision.generic_step(
            x, fraction * np.maximum(abs(x), updated_sizes(precision.sizes, x))
        )


Remedy = Callable[[Remedies, Verdict], Attempt | None]
_FIRST = Remedies.orthants, Remedies.earlier_point, Remedies.kink, Remedies.noise
_OTHERS = Remedies.differences, Remedies.next_fallback
_SLOPED = *_FIRST, Remedies.newton, Remedies.restart, *_OTHERS
_DOUBTFUL = *_FIRST, Remedies.restart, *_OTHERS

REMEDIES: dict[Reason, tuple[Remedy, ...]] = {
    Reason.SLOPE: _SLOPED,
    Reason.UNSETTLED: _SLOPED,
    Reason.SADDLE: _DOUBTFUL,
    Reason.ROUGH: _DOUBTFUL,
    Reason.TOO_NOISY: _DOUBTFUL,
    Reason.NOISY: (),
    Reason.UNDEFINED: _DOUBTFUL,
    Reason.UNRESOLVED: _DOUBTFUL,
    Reason.HIGHER: (Remedies.earlier_point,),
    Reason.WRONG_DERIVATIVE: (Remedies.earlier_point, *_OTHERS),
    Reason.VIOLATED: (Remedies.orthants, Remedies.restart, *_OTHERS),
    Reason.FAR_OUT: (Remedies.restart, *_OTHERS),
    Reason.INFEASIBLE: _OTHERS,
    Reason.NOT_FINITE: (Remedies.next_fallback,),
}


def is_above_the_best(solve: Solve, verdict: Verdict) -> bool:
    """Whether a feasible iterate was clearly lower than all that the verdict has seen."""
    best = solve.progress.best
    if not (best.objective < (verdict.lower or verdict.point).objective and best.is_feasible):
        return False
    context, point = solve.context, verdict.point.moved_to(verdict.lowest)
    tolerance = (
        verdict.probes.tolerance if verdict.probes else decrease_tolerance(context, verdict.point)
    )
    return is_clearly_lower(context, best.point(), point, tolerance.scale, verdict.noise)
