"""The main solve on found structure, which is searched again wherever it proves wrong."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ..arrays import Array
from ..problem.base import Point, Problem
from ..structure.site import Misled
from .outcome import Claim
from .progress import Progress

_SEARCHES = 4  # a function that goes on surprising is better left to plain differences


class StructureDetector(Protocol):
    """Knows the functions behind the problem."""

    def find(self, x: Array, misled: Misled | None = None) -> Problem | None:
        """The problem with the structure found near `x`, or None if there is none to use."""

    def without_guesses(self, point: Point) -> Point:
        """The point with derivatives that owe nothing to the structure."""


class DerivativeChecker(Protocol):
    """Knows which of the functions' derivatives are supplied."""

    def suspects(self, x: Array, sizes: Array | None) -> list[str]:
        """The names of the first derivatives that disagree with the values near `x`."""

    def with_differences(self) -> Problem | None:
        """The problem with differences in place of the suspects; None if that is too dear."""


def solve_on_structure(
    detector: StructureDetector,
    x: Array,
    progress: Progress,
    run: Callable[[Problem, Array], Claim],
) -> tuple[Claim, Problem] | None:
    """The claim of a `run`, and the problem that it ran on; None if no structure holds."""
    misled = None
    for _ in range(_SEARCHES):
        if (problem := detector.find(x, misled)) is None:
            break
        try:
            claim = run(problem, x)
        except Misled as surprise:
            assert progress.latest is not None
            misled, x = surprise, progress.latest().x
        else:
            return claim, problem
    return None
