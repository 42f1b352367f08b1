"""How a solve can end."""

from __future__ import annotations

from enum import Enum, IntEnum, auto
from functools import cached_property


class Status(IntEnum):
    """The result's `status`. Numbers that SLSQP uses keep their meaning."""

    SOLVED = 0
    INFEASIBLE = 4
    STALLED = 8
    ITERATION_LIMIT = 9
    EVALUATION_LIMIT = 10
    TIME_LIMIT = 11
    UNBOUNDED = 12
    NOT_FINITE = 13
    TARGET_REACHED = 14
    CALLBACK = 99


class Exit(Enum):
    """Why a method has ended. The verdict, not this, decides the status."""

    UNFINISHED = auto()  # No method has ended at this point.
    CONVERGED = auto()
    NOISE_FLOOR = auto()  # It has converged as far as the noise allows.
    BALANCED = auto()  # It has converged at a kink, where the nearby gradients balance.
    KINK = auto()  # A kink is in its way.
    NOISE = auto()  # Noise is in its way.
    LEAST_VIOLATION = auto()
    DIVERGED = auto()
    STALLED = auto()
    NOT_FINITE = auto()
    # The following interrupt a stage without ending it.
    NO_STEP = auto()
    RESTORED = auto()
    RESCALE = auto()

    @property
    def is_convergence(self) -> bool:
        """Whether a method for smooth functions claims a minimum."""
        return self is Exit.CONVERGED or self is Exit.NOISE_FLOOR


class Reason(Enum):
    """What the verdict has found at a point."""

    # The point is a minimum.
    MINIMUM = auto()
    KINK = auto()
    PLATEAU = auto()  # Some variables have no effect there.
    # The point is not a minimum.
    SLOPE = auto()
    SADDLE = auto()
    HIGHER = auto()  # An earlier iterate was clearly lower.
    UNBOUNDED = auto()
    # The point could not be tested for a minimum.
    INFEASIBLE = auto()  # The constraints conflict.
    VIOLATED = auto()  # It violates rows that may yet be satisfied.
    FAR_OUT = auto()  # It has diverged, but the objective may be bounded.
    NOT_FINITE = auto()
    UNTESTED = auto()  # The solve has ended before any test.
    # The test was inconclusive.
    WRONG_DERIVATIVE = auto()
    UNDEFINED = auto()  # The probes were not finite, or could not be made feasible.
    ROUGH = auto()  # The functions are not smooth, and their gradients do not balance.
    TOO_NOISY = auto()  # The noise is too large for any test to mean anything.
    NOISY = auto()  # Not even steps that allow for the noise have found a minimum.
    UNRESOLVED = auto()  # A valley or a slope has shown, which the budget could not follow.
    UNSETTLED = auto()  # Newton's steps go on lowering the objective, by less than the margin.

    @cached_property
    def confirms(self) -> bool:
        """Whether the point is a minimum."""
        return self in (Reason.MINIMUM, Reason.KINK, Reason.PLATEAU)


class Stop(Exception):
    """One of the user's limits, or the callback, ends the whole solve wherever it is."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Blocked(Exception):
    """Exceptions in the user's functions have cut short the steps of several iterations running."""


class BudgetSpent(Exception):
    """The attempts after the first have used up their budget without enough progress."""
