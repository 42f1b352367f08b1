"""What all stages of one solve share: the count of iterations, the history and the best point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import Protocol

from ..arrays import Array, largest
from ..convergence.scales import Scales
from ..kkt.choice import LinearSolver
from ..log import Entry, print_entry
from ..options import Options
from ..problem import feasibility
from ..problem.base import Point, Problem
from ..status import BudgetSpent, Status, Stop
from ..termination.finding import Finding
from .budget import RecoveryBudget
from .outcome import Knowledge
from .protocols import Calls

LazyPoint = Callable[[], Point]


class RunningStage(Protocol):
    """What the running method has learned."""

    @property
    def scales(self) -> Scales | None:
        """The latest estimates of the scales and the noise."""

    @property
    def knowledge(self) -> Knowledge | None:
        """What a warm start can use."""


class Progress:
    """Records iterations, and raises `Stop` at the user's limit or wish.

    Attributes
    ----------
    problem : Problem
        The original problem, to which all points here belong.
    row_units : Array
        The unit in which each row's violation is measured when points are ranked.
    best, latest
        Points, built on demand. The best is the feasible one with the least objective, or else
        the least infeasible.
    rank : tuple of float
        The best point's infeasibility (0 if it counts as feasible) and objective.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        calls: Calls,
        observers: Sequence[Callable[[Progress], None]],
    ) -> None:
        self.problem, self.row_units = problem, feasibility.limit_units(problem)
        self._options, self.calls, self._observers = options, calls, observers
        self.threads = calls.threads
        self._budget: RecoveryBudget | None = None
        self.running: RunningStage | None = None
        self.history: list[Entry] = []
        self.path: list[Array] = []  # each iterate, if the user has asked for them
        self.stages: list[str] = []
        self.solvers: list[LinearSolver] = []
        self.rank, self.first_objective = (inf, inf), inf
        self.best_stage = ""
        self.best: LazyPoint | None = None
        self.latest: LazyPoint | None = None

    @property
    def iterations(self) -> int:
        """The number of iterations so far, in all stages and phases."""
        return len(self.history)

    @property
    def scales(self) -> Scales | None:
        """The running method's scales."""
        return None if self.running is None else self.running.scales

    @property
    def knowledge(self) -> Knowledge | None:
        """What the running method has learned, for a warm start."""
        return None if self.running is None else self.running.knowledge

    @property
    def latest_x(self) -> Array:
        """The last iterate."""
        assert self.latest is not None
        return self.latest().x

    def begin_stage(self, name: str) -> None:
        """Name the iterations that follow, if the limits allow any."""
        self.allow_iteration()
        self.stages.append(name)

    def note_failure(self, is_conflict: bool, finding: Finding | None) -> None:
        """Note a failed attempt. The first one opens the recovery budget."""
        if self._options.names_its_fallbacks:
            return
        budget = self._budget or RecoveryBudget(self._work, self.rank, self.problem.lower.size)
        self._budget, budget.has_conflict = budget, budget.has_conflict or is_conflict
        budget.is_rough = finding is not None and finding.is_rough
        self._check_budget(budget)

    @property
    def spent(self) -> float:
        """The fraction of the recovery budget that has been used since it was last renewed."""
        return 0.0 if self._budget is None else self._budget.spent(self._work)

    def renew_budget(self) -> None:
        """Count the work so far as well spent."""
        if self._budget is not None:
            self._budget.restart(self._work, self.rank)

    def start_over(self, problem: Problem) -> None:
        """Go on with `problem`, of which the failures so far say nothing."""
        self.problem, self._budget = problem, None

    def violation(self, constraints: Array) -> tuple[float, float]:
        """The largest violation, and a relative measure that is 0 if it is negligible."""
        if not constraints.size:
            return 0.0, 0.0
        return self.ranked(self.problem.violations(constraints))

    def ranked(self, outside: Array) -> tuple[float, float]:
        """The largest of the violations `outside`, and a relative measure (0 if negligible)."""
        relative = largest(feasibility.infeasibility(outside, self.row_units))
        return largest(outside), 0.0 if relative <= self._options.catol else relative

    def offer(self, point: LazyPoint, infeasibility: float, objective: float) -> None:
        """Note a point that the solve has reached."""
        self.latest = point
        if not self.first_objective < inf:
            self.first_objective = objective
        rank = (infeasibility, objective) if infeasibility + objective < inf else (inf, inf)
        if rank <= self.rank:
            self.best, self.best_stage, self.rank = point, self.stages[-1], rank

    def offer_point(self, point: Point) -> None:
        """Note a point that is already built, and keep it if it is the best."""
        self.offer(lambda: point, self.violation(point.constraints)[1], point.objective)

    def offer_probe(self, point: Point) -> None:
        """Keep a point from the verdict if it is the best, but not as the latest iterate."""
        latest = self.latest
        self.offer_point(point)
        self.latest = latest

    def close(self) -> None:
        """Release the factorisations, which feral allows only in the thread that made them."""
        for solver in self.solvers:
            solver.close()

    def record(self, entry: Entry, point: LazyPoint, infeasibility: float) -> None:
        """Count an iteration."""
        self.allow_iteration()
        self.history.append(entry)
        if self._options.return_all:
            self.path.append(point().x)
        self.offer(point, infeasibility, entry.objective)
        if self._options.verbose >= 2:
            print_entry(self.iterations, entry)
        for observer in self._observers:
            observer(self)
        self.calls.end_iteration()

    def record_point(self, point: Point, phase: str) -> None:
        """Count an iteration of a method that has neither a barrier parameter nor a KKT error."""
        violation, infeasibility = self.violation(point.constraints)
        entry = Entry(point.objective, violation, nan, nan, nan, phase)
        self.record(entry, lambda: point, infeasibility)

    def allow_iteration(self) -> None:
        """Stop unless the limits leave room for another iteration."""
        if not self.rank[0] and self.rank[1] <= self._options.f_target:
            raise Stop(Status.TARGET_REACHED)
        if len(self.history) >= self._options.maxiter:
            raise Stop(Status.ITERATION_LIMIT)
        if self._budget is not None:
            self._check_budget(self._budget)

    @property
    def _work(self) -> int:
        return self.calls.points + len(self.history)

    def _check_budget(self, budget: RecoveryBudget) -> None:
        budget.renew(self._work, self.rank, self.first_objective)
        if budget.spent(self._work) > 1:
            raise BudgetSpent
