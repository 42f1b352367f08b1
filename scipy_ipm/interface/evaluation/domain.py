"""Tells an exception that marks the edge of a function's domain from a bug or a wish to stop."""

from __future__ import annotations

from collections.abc import Callable
from traceback import walk_tb
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, two_norm
from ...status import Blocked

# This many blocked iterations in a row raise `Blocked`. A step that merely overshoots finds its
# length sooner.
_BLOCKED_ITERATIONS = 6
# An iteration is blocked if it moves less than this fraction of the way to a point that raised.
_BLOCKED_FRACTION = 0.5
# After this many errors with no good point between them, the edge is checked again. No line search
# meets so many at a real edge.
_RECHECK_EVERY = 25


class Obstacle(NamedTuple):
    """An exception, the point at which it was raised, and a point nearby at which none was."""

    error: Exception
    refused: Array
    good: Array


class DomainErrors:
    """The exceptions of one solve that have counted as NaN. Points are held as their bytes.

    Attributes
    ----------
    types : tuple of type
        The types of exception that may count as NaN.
    count : int
        How many exceptions have counted as NaN.
    first : str
        A description of the first one, with its function's name.
    good : bytes
        The last trial point at which no function raised.
    obstacle : Obstacle or None
        The exception that was raised furthest from the iterate, in the last iteration or since.
    """

    def __init__(self, types: tuple[type[Exception], ...]) -> None:
        self.types, self.count, self.first, self.good = types, 0, "", b""
        self._checked: set[Any] = set()
        self._raised: list[str] | None = None  # during a check, the functions that have raised
        self.obstacle: Obstacle | None = None
        self._iterate, self._furthest = b"", 0.0
        self._streak = self._blocked = 0

    def note_good(self, point: bytes) -> None:
        """Remember a trial point at which no function raised."""
        if self._raised is None:
            self.good, self._streak, self._iterate = point, 0, self._iterate or point

    def absorb(
        self, error: Exception, name: str, x: Array, good: bytes, repeat: Callable[[Array], object]
    ) -> None:
        """Count the error of the function `name` at `x`, or raise it if it marks no edge.

        An error marks an edge if it depends on the point alone: `repeat` raises again at `x`, and
        not at the `good` point. That is checked once for each line of user code that raises.
        """
        if self._raised is not None:
            self._raised.append(name)
            return
        self._streak += 1
        source = _source(error)
        if not good or source not in self._checked or not self._streak % _RECHECK_EVERY:
            if not good or self._raises(name, repeat, np.frombuffer(good).astype(x.dtype)):
                raise error
            if not self._raises(name, repeat, x):
                raise error
            self._checked.add(source)
        self.count += 1
        self.first = self.first or f"{name} raised {type(error).__name__}: {error}"
        with np.errstate(all="ignore"):  # The user's floating-point settings are in force here.
            distance = two_norm(x.real - (iterate := np.frombuffer(self._iterate)))
        if distance >= self._furthest:
            self._furthest, self.obstacle = distance, Obstacle(error, x.real.copy(), iterate)

    def end_iteration(self) -> None:
        """Raise `Blocked` if domain errors have cut short several iterations running."""
        if self._furthest:
            moved = two_norm(np.frombuffer(self.good) - np.frombuffer(self._iterate))
            self._blocked = self._blocked + 1 if moved < _BLOCKED_FRACTION * self._furthest else 0
        else:
            self._blocked, self.obstacle = 0, None
        self._iterate, self._furthest = self.good, 0.0
        if self._blocked >= _BLOCKED_ITERATIONS:
            raise Blocked

    def forget_obstacle(self) -> None:
        """Start afresh, as the obstacle will be avoided from now on."""
        self.obstacle, self._furthest, self._blocked = None, 0.0, 0

    def raise_if_in_the_way(self) -> None:
        """Raise the error that the last steps met, if any. Call this when progress has stopped."""
        if self.obstacle is not None:
            raise self.obstacle.error

    def marks_an_edge(self, error: Exception) -> bool:
        """Whether an exception that has ended a solve came from its start, or blocked its way."""
        is_obstacle = self.obstacle is not None and self.obstacle.error is error
        return is_obstacle or (isinstance(error, self.types) and not self.good)

    def _raises(self, name: str, repeat: Callable[[Array], object], x: Array) -> bool:
        raised = self._raised = []
        try:
            repeat(x)
        finally:
            self._raised = None
        return name in raised


def _source(error: Exception) -> Any:
    """The error's type, and the line that raised it unless that ran in another process."""
    lines = [(frame.f_code, line) for frame, line in walk_tb(error.__traceback__)]
    return type(error), *lines[-1:]
