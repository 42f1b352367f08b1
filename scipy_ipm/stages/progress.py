"""What all stages of one solve share: the count of iterations, the history and the best point."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, nan

from ..arrays import Array, largest
from ..kkt.choice import LinearSolver
from ..linalg.threads import ThreadLimit
from ..log import Entry, print_entry
from ..options import Options
from ..problem import feasibility
from ..problem.base import Point, Problem
from ..status import Status, Stop

LazyPoint = Callable[[], Point]


class Progress:
    """Records iterations, and raises `Stop` at the user's limit or wish.

    Attributes
    ----------
    problem : Problem
        The original problem, to which all points here belong.
    row_units : Array
        Against which violations are ranked.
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
        threads: ThreadLimit,
        observer: Callable[[Progress], None] | None,
    ) -> None:
        self.problem, self.row_units = problem, feasibility.limit_units(problem)
        self._options, self.threads, self._observer = options, threads, observer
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

    def violation(self, constraints: Array) -> tuple[float, float]:
        """The largest violation, and a relative measure that is 0 if it is negligible."""
        if not constraints.size:
            return 0.0, 0.0
        return self.ranked(self.problem.violations(constraints))

    def ranked(self, outside: Array) -> tuple[float, float]:
        """The same from each row's violation."""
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
        """The same for a point that is at hand."""
        self.offer(lambda: point, self.violation(point.constraints)[1], point.objective)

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
        if self._observer is not None:
            self._observer(self)

    def record_point(self, point: Point, phase: str) -> None:
        """Count an iteration of a method that has no barrier, and keeps no error."""
        violation, infeasibility = self.violation(point.constraints)
        entry = Entry(point.objective, violation, nan, nan, nan, phase)
        self.record(entry, lambda: point, infeasibility)

    def allow_iteration(self) -> None:
        """Stop unless the limits leave room for another iteration."""
        if not self.rank[0] and self.rank[1] <= self._options.f_target:
            raise Stop(Status.TARGET_REACHED)
        if len(self.history) >= self._options.maxiter:
            raise Stop(Status.ITERATION_LIMIT)
