"""What a stage claims, and how the whole solve ends."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Array, Mask
from ..linalg.matrix import Matrix
from ..problem.base import Point
from ..problem.scaled import Scaling
from ..status import Exit, Status
from ..structure.sparsity import Sparsity
from ..termination.context import NO_HINTS, Hints
from ..termination.finding import Finding
from ..termination.verdict import Verdict


class Knowledge(NamedTuple):
    """What a stage has learned of the problem besides its point, for a later one to start from."""

    scaling: Scaling
    curvature: float = 0.0
    model: Array | None = None
    supplied: Matrix | None = None  # The last Hessian, if there are no rows and no model.


class WarmStart(NamedTuple):
    """What an earlier solve knew, in the original problem's units."""

    y: Array
    z: Array
    mu: float
    knowledge: Knowledge
    sparsity: Sparsity | None = None


class Claim(NamedTuple):
    """How a stage ended, in the original problem.

    Attributes
    ----------
    point : Point
        After LEAST_VIOLATION, its multipliers are those of the least violation.
    non_finite_x : Array or None
        After NOT_FINITE, a trial point that showed it, or None for the start.
    hints : Hints
        What may make the verdict cheaper.
    idle : Mask or None
        The variables that had no slope in any function at the stage's start, if there were such.
    verdict : Verdict or None
        The verdict on the point, if the stage has already obtained it.
    is_convex : bool
        Whether the problem is a convex program, in which a restart finds no other answer.
    has_taken_newton_steps : bool
        Whether steps on the verdict's model have led here, and so need not be tried again.
    """

    exit: Exit
    point: Point
    knowledge: Knowledge | None = None
    non_finite_x: Array | None = None
    hints: Hints = NO_HINTS
    idle: Mask | None = None
    verdict: Verdict | None = None
    is_convex: bool = False
    has_taken_newton_steps: bool = False


class Outcome(NamedTuple):
    """The status of a claim, the stage that made it, and what the test of its point found."""

    status: Status
    claim: Claim
    stage: str = "main"
    finding: Finding | None = None

    @property
    def has_conflict(self) -> bool:
        """Whether the point is one of least violation, though a limit may have ended the solve."""
        found = self.claim.verdict
        if self.status is Status.STALLED or found is None:
            return self.status is Status.INFEASIBLE
        return found.status is Status.INFEASIBLE
