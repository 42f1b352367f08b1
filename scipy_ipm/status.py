"""How a solve can end."""

from __future__ import annotations

from enum import IntEnum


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


class Stop(Exception):
    """One of the user's limits, or the callback, ends the whole solve wherever it is."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status
