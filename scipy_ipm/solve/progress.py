"""What all stages of one solve share: the count of iterations, the history and the best point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import inf, nan
from typing import NamedTuple

from ..arrays import Array, largest
from ..kkt.choice import LinearSolver
from ..log import Entry, print_entry
from ..options import Options
from ..problem.base import Point, Problem, Values
from ..problem.feasibility import limit_units
from ..state import State
from ..status import BudgetSpent, Status, Stop
from ..tolerances import NEARLY_FEASIBLE
from .budget import RecoveryBudget
from .protocols import Calls


class Visit(NamedTuple):
    """A point that the solve has reached. It is built on demand.

    Attributes
    ----------
    infeasibility : float
        The largest violation of a row in its unit, or 0 if that is within the tolerance.
    """

    infeasibility: float
    objective: float
    stage: str
    point: Callable[[], Point]

    @property
    def is_feasible(self) -> bool:
        """Whether the point satisfies the rows."""
        return not self.infeasibility


class Progress:
    """Records iterations, and raises `Stop` at the user's limit or wish.

    Attributes
    ----------
    problem : Problem
        The original problem, to which all points here belong.
    first : Values
        The user's start, and the first finite value of the objective.
    row_units : Array
        The unit in which each row's violation is measured when points are ranked.
    best, latest : Visit
        The best is the feasible one with the least objective, or else the least infeasible.
    unrepaired : Visit or None
        The lowest of the nearly feasible ones, which a projection may turn into the best.
    state_at : callable
        Gives a point the state of the running method, for a warm start.
    """

    def __init__(
        self, problem: Problem, first: Values, options: Options, calls: Calls,
        observers: Sequence[Callable[[Progress], None]],
    ) -> None:  # fmt: skip
        self.problem, self.first, self.row_units = problem, first, limit_units(problem)
        self._options, self.calls, self._observers = options, calls, observers
        self.budget: RecoveryBudget | None = None
        self.state_at: Callable[[Point], State] = State
        self.history: list[Entry] = []
        self.iterations = 0
        self.path: list[Array] = []  # each iterate, if the user has asked for them
        self.stages = ["main"]
        self.solvers: list[LinearSolver] = []
        self.unrepaired: Visit | None = None
        self.best = self.latest = Visit(inf, inf, "main", first.without_derivatives)
        self._offer(self.best.point, self.violation(first.constraints)[1], first.objective)

    @property
    def work(self) -> int:
        """The iterations, plus the points at which the functions were called."""
        return self.calls.points + self.iterations

    @property
    def spent(self) -> float:
        """The fraction of the recovery budget that has been used since it was last renewed."""
        return 0.0 if self.budget is None else self.budget.spent(self.work)

    def violation(self, constraints: Array) -> tuple[float, float]:
        """The largest violation, and the `infeasibility` of a `Visit`."""
        if not constraints.size:
            return 0.0, 0.0
        error = largest((outside := self.problem.violations(constraints)) / self.row_units)
        return largest(outside), 0.0 if error <= self._options.catol else error

    def offer(self, point: Point, is_iterate: bool = True) -> None:
        """Note a point that the solve has reached, or that the verdict has found."""
        latest = self.latest
        self._offer(lambda: point, self.violation(point.constraints)[1], point.objective)
        self.latest = self.latest if is_iterate else latest

    def make_best(self, point: Point) -> None:
        """Let this point take the place of the best, whose value may have been luck."""
        self.best, self.unrepaired = self.best._replace(infeasibility=inf, objective=inf), None
        self.offer(point)

    def record(self, entry: Entry, point: Callable[[], Point], infeasibility: float) -> None:
        """Count an iteration."""
        self.allow_iteration()
        self.history.append(entry)
        self.iterations += 1
        if self._options.return_all:
            self.path.append(point().x)
        self._offer(point, infeasibility, entry.objective)
        if self._options.verbose >= 2:
            print_entry(self.iterations, entry)
        for observer in self._observers:
            observer(self)
        self.calls.end_iteration()

    def record_point(self, point: Point, phase: str) -> None:
        """Count an iteration of a method that has neither a barrier parameter nor a KKT error."""
        violation, infeasibility = self.violation(point.constraints)
        self.record(
            Entry(point.objective, violation, nan, nan, nan, phase), lambda: point, infeasibility
        )

    def allow_iteration(self) -> None:
        """Stop unless the limits leave room for another iteration."""
        if self.best.objective <= self._options.f_target and self.best.is_feasible:
            raise Stop(Status.TARGET_REACHED)
        if self.iterations >= self._options.maxiter:
            raise Stop(Status.ITERATION_LIMIT)
        if self.budget is not None:
            self.check_budget(self.budget)

    def check_budget(self, budget: RecoveryBudget) -> None:
        """Renew the budget if the best point has clearly improved, and stop if it is spent."""
        budget.renew(self.work, self.best[:2], self.first.objective)
        if budget.spent(self.work) > 1:
            raise BudgetSpent

    def close(self) -> None:
        """Release the factorisations, which feral allows only in the thread that made them."""
        for solver in self.solvers:
            solver.close()

    def _offer(self, point: Callable[[], Point], infeasibility: float, objective: float) -> None:
        if not self.first.objective < inf:
            self.first = self.first._replace(objective=objective)
        if not infeasibility + objective < inf:
            infeasibility = objective = inf
        self.latest = visit = Visit(infeasibility, objective, self.stages[-1], point)
        if visit[:2] <= self.best[:2]:
            self.best = visit
        if (
            0 < infeasibility <= NEARLY_FEASIBLE
            and objective <= (self.unrepaired or visit).objective
        ):
            self.unrepaired = visit
