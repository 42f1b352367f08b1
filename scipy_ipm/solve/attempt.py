"""An attempt, and what all the attempts of one solve work with."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Array
from ..model.context import SolveContext
from ..options import Options
from ..problem.base import Problem
from ..problem.narrowed import Narrowed
from ..state import State
from ..status import Exit
from ..verdict.record import Verdict
from .progress import Progress, Visit
from .protocols import DerivativeChecker, EdgeFinder, StructureDetector


class Solve:
    """The problem as the methods now see it, the progress, and the helpers that know the functions.

    Attributes
    ----------
    structured : Problem or None
        The problem with its detected structure, while that is in use.
    bounds : tuple of Array or None
        The edges of the functions' domain, if some have been found.
    is_convex : bool
        Whether the problem is a convex program, in which a restart finds no other answer.
    has_joint_kink : bool
        Whether the last search for separable kinks has ended on one that is not.
    has_tried_noise : bool
        Whether SQP for noisy functions has run, which it does once.
    """

    def __init__(
        self, options: Options, progress: Progress, detector: StructureDetector,
        checker: DerivativeChecker, edges: EdgeFinder,
    ) -> None:  # fmt: skip
        self.options, self.progress = options, progress
        self.detector, self.checker, self.edges = detector, checker, edges
        self.structured: Problem | None = None
        self.bounds: tuple[Array, Array] | None = None
        self.is_convex = self.has_joint_kink = self.has_tried_noise = False

    @property
    def problem(self) -> Problem:
        """The problem that the methods solve."""
        problem = self.structured or self.progress.problem
        return problem if self.bounds is None else Narrowed(problem, *self.bounds)

    @property
    def context(self) -> SolveContext:
        """What the verdict may know. It always judges the functions as they are."""
        progress, calls = self.progress, self.progress.calls
        return SolveContext(
            progress.problem, self.options, calls.threads, progress.first, calls.deadline,
            self.checker.suspects, iterations=progress.iterations,
        )  # fmt: skip

    def state_at(self, visit: Visit, exit: Exit) -> State:
        """The state at an earlier iterate, with the derivatives of the functions as they are."""
        self.structured, point = None, visit.point()
        point = self.progress.problem.differentiate(point.values, point)
        return self.progress.state_at(point)._replace(exit=exit, hessian=None)


class Attempt(NamedTuple):
    """A method and its start. It ends in a state, or in a verdict if it has needed one to stop."""

    method: Callable[[Solve, State], State | Verdict]
    start: State
