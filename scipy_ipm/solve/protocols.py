"""What a solve asks of the layer that knows the user's functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ..arrays import Array
from ..linalg.threads import ThreadLimit
from ..problem.base import Problem
from ..state import State
from ..structure.probe_point import StructureMismatch


class Calls(Protocol):
    """Calls the user's functions, and has done so at so many `points`."""

    threads: ThreadLimit
    deadline: float
    points: int
    # This raises `Blocked` if the user's exceptions have held back several iterations in a row.
    end_iteration: Callable[[], None]


class StructureDetector(Protocol):
    """Finds sparsity, and linear or quadratic rows, in the user's functions."""

    @property
    def summary(self) -> str:
        """A description of the structure in use, which is empty if there is none."""

    def find(self, start: State, mismatch: StructureMismatch | None = None) -> Problem | None:
        """The problem with the structure found near the `start`, or None if there is none."""


class DerivativeChecker(Protocol):
    """Checks the supplied derivatives against the functions' values."""

    def suspects(self, x: Array, sizes: Array | None) -> list[str]:
        """The names of the first derivatives that disagree with the values near `x`."""

    def with_differences(self) -> Problem | None:
        """The problem with differences in place of the suspects; None if that is too expensive."""


class EdgeFinder(Protocol):
    """Infers the edges of the functions' domain from the points at which they have raised."""

    def hidden_bounds(self) -> tuple[Array, Array] | None:
        """The bounds, narrowed to exclude the points that raised in the last steps.

        None if none did. If no new bound explains them, this raises the user's exception.
        """
