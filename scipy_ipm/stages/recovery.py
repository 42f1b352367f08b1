"""The one loop of a solve: attempt, judge, and let the cause of a failure pick the remedy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from math import inf, isclose

import numpy as np

from ..arrays import Array, irregular
from ..derivatives.noise import inward_step
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.narrowed import Narrowed
from ..problem.sizes.estimate import updated_sizes
from ..status import Blocked, BudgetSpent, Exit, Reason, Status, Stop
from ..structure.probe_point import StructureMismatch
from ..termination.context import Hints, SolveContext
from ..termination.verdict import verdict_at_once
from .ending import best_failure, conflicts, stopped
from .fallbacks.methods import ITERATIONS, Method, fallback
from .judging import are_linear, judged, lower_iterate
from .kinks import has_met_a_kink
from .main_method import main_method
from .newton import newton_steps, suits_newton
from .outcome import Claim, Outcome, WarmStart
from .progress import Progress
from .protocols import DerivativeChecker, EdgeFinder, StructureDetector
from .stage import Start

Attempt = Callable[[], Claim]

_AGREEING = 3  # If this many methods end with the same failure, the problem itself is the cause.
_SAME_VALUE = 1e-6  # Objectives tie within this relative difference, the accuracy of convergence.
_START_OFFSET = 1e-2  # A restart moves x0 by this many sizes, to leave any line of symmetry.
_LINEARITY_STEP = 0.1  # Rows are tested this many sizes from x0, far enough for curvature to show.
# A stuck method is restarted only within this part of the budget. The rest is for another method.
_RESTART_SHARE = 0.75
# At `maxiter`, an iterate is tested if its step changed f by at most this fraction.
_NEARLY_SETTLED = 1e-3
_CONTINUING = "differenced-hessian", "best-point"  # These fallbacks go on instead of restarting.


def solve(
    first: Point, options: Options, progress: Progress, warm_start: WarmStart | None,
    detector: StructureDetector, checker: DerivativeChecker, edges: EdgeFinder,
) -> Outcome:  # fmt: skip
    """Solve from the user's `first` point, within the limits on iterations, calls and time."""
    problem, calls = progress.problem, progress.calls
    progress.stages.append("main")
    if (settled := verdict_at_once(problem, first, options)) is not None:
        return Outcome(settled.status, Claim(Exit.CONVERGED, settled.point))
    progress.offer_point(first)
    context = SolveContext(
        problem, options, calls.threads, first.x, first.constraints, inf, calls.deadline
    )
    context = context._replace(wrong_derivatives=checker.suspects)
    recovery = _Recovery(context, progress, detector, checker, edges)
    try:
        return recovery.run(partial(recovery.begin, Start(first.x, warm=warm_start)))
    except Stop as stop:
        if stop.status is Status.ITERATION_LIMIT and (solved := recovery.solved_at_the_limit()):
            return solved
        return stopped(stop.status, first, recovery.failures, progress)


class _Recovery:
    """The attempts of one solve.

    Attributes
    ----------
    failures : list of Outcome
        The last outcome of each method that has failed.
    """

    def __init__(
        self, context: SolveContext, progress: Progress, detector: StructureDetector,
        checker: DerivativeChecker, edges: EdgeFinder,
    ) -> None:  # fmt: skip
        self._context, self._progress = context, progress
        self._detector, self._checker, self._edges = detector, checker, edges
        self._structured: Problem | None = None
        self._bounds: tuple[Array, Array] | None = None
        self._fallbacks, self._last = list(context.options.fallback), (Exit.STUCK, inf)
        self._main_scales, self._resumed_at = progress.scales, inf
        self._lowest_tested, self._has_given_up = inf, False
        self.failures: list[Outcome] = []

    def run(self, attempt: Attempt | None) -> Outcome:
        """Make attempts until the verdict is final or no remedy is left. Limits raise `Stop`."""
        while attempt is not None:
            try:
                outcome = self._judged(attempt())
                if outcome.status in (Status.SOLVED, Status.UNBOUNDED):
                    return outcome
                attempt = self._remedy(outcome) or self._untested_best()
            except StructureMismatch as mismatch:  # The detected sparsity was wrong.
                attempt = partial(self.begin, Start(self._progress.latest_x), mismatch)
            except Blocked:  # The user's exceptions have held back the iteration.
                attempt = self._within_the_domain()
            except BudgetSpent:
                attempt = self._untested_best()
        return best_failure(self.failures, self._progress)

    def solved_at_the_limit(self) -> Outcome | None:
        """The last iterate's success, if it has one. The verdict needs no further iteration."""
        progress, problem = self._progress, self._context.problem
        if progress.iterations < 2 or progress.latest is None:
            return None
        context = self._context._replace(first_objective=progress.first_objective)
        before, last = (entry.objective for entry in progress.history[-2:])
        scale = max(abs(last), _NEARLY_SETTLED * min(abs(context.first_objective - last), 1.0))
        if not abs(before - last) <= _NEARLY_SETTLED * scale:
            return None
        with suppress(Stop, BudgetSpent):
            point, hints = problem.differentiate(progress.latest()), Hints(has_converged=False)
            claim = Claim(Exit.CONVERGED, point, progress.knowledge, hints=hints)
            if (outcome := judged(context, claim, progress)).status is Status.SOLVED:
                return outcome
        return None

    def begin(self, start: Start, mismatch: StructureMismatch | None = None) -> Claim:
        """The main method: on detected structure, or else on the functions as they are."""
        self._structured = None  # in case the search is interrupted
        self._structured = self._detector.find(start.x, mismatch, start.warm)
        return self._main(start)

    def _main(self, start: Start) -> Claim:
        problem = self._problem()
        claim = main_method(self._context, problem, self._progress, start)
        is_guessed = self._structured is not None and not problem.lacks_curvature
        # Steps that soon stop at a feasible point have met their Hessian's error. The verdict's
        # more accurate model may finish what they began.
        is_testable = claim.exit is Exit.STUCK and self._progress.iterations < ITERATIONS
        is_testable = is_testable and not self._progress.violation(claim.point.constraints)[1]
        if is_guessed and claim.exit in (Exit.STUCK, Exit.NOT_FINITE) and not is_testable:
            self._structured = None  # A quasi-Newton model may succeed where Newton's steps failed.
            return (self._within_the_domain() or partial(self._main, Start(self._context.start)))()
        return claim

    def _judged(self, claim: Claim) -> Outcome:
        self._context = self._context._replace(
            first_objective=self._progress.first_objective, iterations=self._progress.iterations
        )
        if self._structured is not None:
            claim = claim._replace(hints=claim.hints._replace(is_structured=True))
        return judged(self._context, claim, self._progress)

    def _remedy(self, outcome: Outcome) -> Attempt | None:
        """The next attempt, by the cause of this failure; None if no attempt could help."""
        context, progress, (status, claim, stage, finding) = self._context, self._progress, outcome
        reason, found = finding and finding.reason, claim.verdict
        assert found is not None
        self.failures = [f for f in self.failures if f.stage != stage] + [outcome]
        if status is Status.NOT_FINITE and claim.non_finite_x is None:  # at the start
            return None
        if status is Status.NOT_FINITE or reason is Reason.UNDEFINED:
            if (attempt := self._within_the_domain()) is not None:
                return attempt
        if finding is not None:
            progress.offer_probe(lowest := finding.lower or finding.point)
            # A point that the verdict has found is tested too, but only once after giving up.
            tested = lowest if self._has_given_up else finding.point
            self._lowest_tested = min(self._lowest_tested, tested.objective)
        progress.note_failure(status is Status.INFEASIBLE, finding)
        if (restart := self._earlier_point(outcome)) is not None:
            return partial(self._restart_from, claim._replace(exit=Exit.STUCK), restart)
        if has_met_a_kink(context, claim):
            point = claim.point.moved_to((finding and finding.lower) or claim.point)
            return partial(claim._replace, exit=Exit.KINK, point=point, verdict=None)
        if suits_newton(found, claim):
            return partial(newton_steps, context, claim, progress)
        if (restart := self._restart_point(outcome)) is not None:
            return partial(self._restart_from, claim, restart)
        # A conflict among rows that are declared linear rests on no supplied derivative.
        is_curved = np.count_nonzero(claim.point.y * ~context.problem.linear_rows)
        may_be_misled = claim.point.is_finite() and (is_curved or status is not Status.INFEASIBLE)
        if may_be_misled and self._checker.suspects(claim.point.x, None):
            return self._with_differences(outcome)
        return None if self._is_settled(outcome) else self._next_fallback(claim)

    def _untested_best(self) -> Attempt | None:
        """A claim for the best point, so that no solve gives up with an untested answer in hand."""
        best, (violation, objective) = self._progress.best, self._progress.rank
        if best is None or violation or not objective < self._lowest_tested:
            return None
        self._lowest_tested, self._structured, self._has_given_up = objective, None, True
        point = self._context.problem.differentiate(best())
        claim = partial(Claim, Exit.NOISE_FLOOR, point, self._progress.knowledge)
        return claim if point.is_finite() else None

    def _earlier_point(self, outcome: Outcome) -> Array | None:
        """The best iterate, if the attempt has ended clearly higher and none has begun there."""
        finding, best = outcome.finding, self._progress.rank[1]
        if finding is None or finding.reason.confirms or best == self._resumed_at:
            return None
        lowest = finding.point.moved_to(finding.lower) if finding.lower else finding.point
        if (restart := lower_iterate(self._context, lowest, finding, self._progress)) is not None:
            self._resumed_at = best
        return restart

    def _restart_point(self, outcome: Outcome) -> Array | None:
        """The verdict's restart point, unless the method has already done what it can there."""
        _, claim, _, finding = outcome
        assert claim.verdict is not None
        reason, restart = finding and finding.reason, claim.verdict.restart
        is_repeated = claim.exit is self._last[0] and _is_same(claim.point.objective, self._last[1])
        self._last = claim.exit, claim.point.objective
        if reason is Reason.SADDLE or (reason and reason.confirms):
            return restart
        has_given_up = finding is not None and claim.exit in (Exit.STUCK, Exit.NOT_FINITE)
        if claim.has_taken_newton_steps and finding is not None and finding.lower is not None:
            has_given_up &= self._progress.spent >= _RESTART_SHARE
        return None if has_given_up or is_repeated or reason is Reason.WRONG_DERIVATIVE else restart

    def _restart_from(self, claim: Claim, restart: Array) -> Claim:
        """Go on from the restart point. The detected sparsity is kept only after a saddle."""
        if claim.exit is Exit.KINK and restart is not claim.point.x:  # more bundle steps
            lower = self._context.problem.evaluate(restart, derivatives=False)
            return claim._replace(point=claim.point.moved_to(lower), verdict=None)
        self._progress.allow_iteration()
        finding = claim.verdict and claim.verdict.finding
        if not (finding and finding.reason is Reason.SADDLE):
            self._structured = None
        start = Start(restart, self._sizes(restart))
        name = self._progress.stages[-1]
        name = "best-point" if name in ("sqp", "augmented-lagrangian") else name
        return (fallback(name, self._context, self._problem(), self._progress) or self._main)(start)

    def _within_the_domain(self) -> Attempt | None:
        """Go on with the edges of the domain as bounds, if an exception is in the way."""
        if (bounds := self._edges.hidden_bounds()) is None:
            return None
        self._bounds, x = bounds, np.clip(self._progress.latest_x, *bounds)
        return partial(self._main, Start(x, self._sizes(x)))

    def _with_differences(self, outcome: Outcome) -> Attempt | None:
        """Start again without the derivatives that are wrong, or give up if that costs too much."""
        if (differenced := self._checker.with_differences()) is None:
            self.failures = [outcome._replace(status=Status.STALLED)]
            return None
        self._progress.start_over(differenced)
        self._context, self.failures = self._context._replace(problem=differenced), []
        return partial(self.begin, Start(self._context.start))

    def _is_settled(self, outcome: Outcome) -> bool:
        """Whether the failure is final, because no other method could reach a different result."""
        if infeasible := conflicts(self.failures, self._progress):
            others = self._context.start, self._displaced(_LINEARITY_STEP)
            point = infeasible[0].claim.point
            return len(infeasible) >= _AGREEING or are_linear(self._context.problem, point, others)
        if self._context.options.names_its_fallbacks or self._progress.rank[0]:
            return outcome.claim.is_convex
        # Any other method would have to get as low, and there meet the same test.
        at_best = (
            f for f in self._tested() if _is_same(f.claim.point.objective, self._progress.rank[1])
        )
        reasons = [f.finding.reason for f in at_best if f.finding and not f.finding.lower]
        return (
            outcome.claim.is_convex or Reason.TOO_NOISY in reasons or len(reasons) >= _AGREEING - 1
        )

    def _tested(self) -> list[Outcome]:
        """The failures at feasible points."""
        return [failure for failure in self.failures if failure.finding]

    def _next_fallback(self, claim: Claim) -> Attempt | None:
        context, progress = self._context, self._progress
        while self._fallbacks:
            name = self._fallbacks.pop(0)
            if (method := fallback(name, context, self._problem(), progress)) is not None:
                return partial(self._run_fallback, name, method, self._start_of(name, claim))
        return None

    def _start_of(self, name: str, claim: Claim) -> Start:
        progress = self._progress
        self._main_scales = self._main_scales or progress.scales
        if claim.exit is Exit.LEAST_VIOLATION and name != "best-point":
            # A symmetric start can hold every iterate on a saddle of the violation.
            return Start(self._displaced(_START_OFFSET))
        if name not in _CONTINUING:
            return Start(self._context.start)
        assert progress.best is not None
        x = progress.best().x if not progress.rank[0] else claim.point.x
        return Start(x, self._sizes(x), self._main_scales)

    def _run_fallback(self, name: str, method: Method, start: Start) -> Claim:
        self._progress.begin_stage(name)
        self._last = Exit.STUCK, inf
        return method(start)

    def _problem(self) -> Problem:
        problem = self._structured or self._context.problem
        return problem if self._bounds is None else Narrowed(problem, *self._bounds)

    def _sizes(self, x: Array) -> Array:
        scales = self._progress.scales
        return updated_sizes(np.ones(x.size) if scales is None else scales.sizes, x)

    def _displaced(self, fraction: float) -> Array:
        """The start, moved by about this fraction of each variable's size."""
        x, problem = self._context.start, self._problem()
        length = fraction * irregular(x.size) * np.maximum(abs(x), self._sizes(x))
        return x + inward_step(x, length, problem.lower, problem.upper)


def _is_same(one: float, other: float) -> bool:
    return isclose(one, other, rel_tol=_SAME_VALUE)
