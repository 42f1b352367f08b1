"""How a solve can end."""

from __future__ import annotations

from enum import Enum, IntEnum, auto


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
    """Why an iteration loop or a stage has ended. The verdict, not this, decides the status."""

    CONVERGED = auto()
    NOISE_FLOOR = auto()  # It has converged as far as the noise allows.
    KINK = auto()
    LEAST_VIOLATION = auto()
    DIVERGED = auto()
    STUCK = auto()
    NOT_FINITE = auto()
    # The following interrupt a stage without ending it.
    RESTORED = auto()
    RESCALE = auto()
    CROSS_OVER = auto()


class Reason(Enum):
    """What the verdict has found at a point."""

    # The point is a minimum.
    MINIMUM = auto()
    NOISE_FLOOR = auto()  # It is one as far as the noise lets the test tell.
    KINK = auto()
    PLATEAU = auto()  # Some variables have no effect there.
    # The point is not a minimum.
    SLOPE = auto()
    SADDLE = auto()
    UNBOUNDED = auto()
    # The test was inconclusive.
    WRONG_DERIVATIVE = auto()
    UNDEFINED = auto()  # The probes were not finite, or could not be made feasible.
    ROUGH = auto()  # The functions are not smooth, and their gradients do not balance.
    TOO_NOISY = auto()  # The noise is too large for any test to mean anything.
    UNRESOLVED = auto()  # A valley or a slope has shown, which the budget could not follow.
    UNSETTLED = auto()  # Newton's steps go on lowering the objective, by less than the margin.

    @property
    def confirms(self) -> bool:
        """Whether the point is a minimum."""
        return self in (Reason.MINIMUM, Reason.NOISE_FLOOR, Reason.KINK, Reason.PLATEAU)


class Stop(Exception):
    """One of the user's limits, or the callback, ends the whole solve wherever it is."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Blocked(Exception):
    """Exceptions in the user's functions have cut short the steps of several iterations running."""


class BudgetSpent(Exception):
    """The attempts after the first have used up their budget without enough progress."""
