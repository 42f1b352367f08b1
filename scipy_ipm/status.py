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
    """Why a run of the loop, or a stage, has ended. It is a claim, and never a status."""

    CONVERGED = auto()
    NOISE_FLOOR = auto()  # converged as far as the noise allows
    KINK = auto()
    LEAST_VIOLATION = auto()
    DIVERGED = auto()
    STUCK = auto()
    NOT_FINITE = auto()
    # These only interrupt a stage.
    RESTORED = auto()
    RESCALE = auto()
    CROSS_OVER = auto()


class Reason(Enum):
    """What the verdict has found at a point."""

    # It is a minimum:
    MINIMUM = auto()
    NOISE_FLOOR = auto()  # as far as the noise lets one see
    KINK = auto()
    PLATEAU = auto()  # on which some variables have no effect
    # It is none:
    SLOPE = auto()
    SADDLE = auto()
    UNBOUNDED = auto()
    # It could not be tested:
    WRONG_DERIVATIVE = auto()
    UNDEFINED = auto()  # the probes were not finite, or could not be made feasible
    ROUGH = auto()  # the functions are not smooth, and their gradients do not balance
    TOO_NOISY = auto()  # by noise
    UNSETTLED = auto()  # Newton's steps go on gaining, but less than the margin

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
    """The user's exceptions, which count as NaN, have held back several iterations running."""


class BudgetSpent(Exception):
    """The attempts after the first have worked for too long without a gain."""
