"""What the monitor asks of a method, and what a method may ask of the monitor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ..arrays import Array
from ..linalg.matrix import Matrix
from ..problem.base import Point
from ..problem.scaled import Scaled
from ..status import Exit


class Observer(Protocol):
    """The monitor, as a method sees it."""

    @property
    def waited(self) -> int:
        """The iterations since the method last made progress."""

    def record(self) -> None:
        """Count an iteration that has led to the method's `point`."""

    def infeasibility(self, point: Point) -> float:
        """The largest backward error in the rows, at a point of the method's problem."""


class Method:
    """Takes steps in a scaled problem. It never decides that it has converged, or should give up.

    Attributes
    ----------
    point, previous : Point
        The iterate with its multipliers, and the one before it or None.
    dual_error, complementarity, violation : float
        The residuals of the KKT conditions at `point`.
    merit : float
        The objective, plus any penalty for the violation.
    step_size, phase
        The last step's size and kind, for the history. An empty kind means the stage's name.
    noise_patience : int
        How many acceptable iterates may fail to halve the error before noise is to blame.
    has_barrier : bool
        Whether the steps follow a barrier parameter, which must be told what to `aim_at`.
    is_provisional : bool
        Whether the method may yet take the iterate back.
    non_finite : Array or None
        A trial point since the last full step at which something was not finite.
    """

    problem: Scaled
    point: Point
    previous: Point | None = None
    dual_error: float
    complementarity = 0.0
    violation: float
    merit: float
    step_size, phase = 0.0, ""
    noise_patience: int
    has_barrier = is_provisional = False
    non_finite: Array | None = None

    def step(self, monitor: Observer) -> Exit | None:
        """Move to a new iterate and record it. Otherwise return NO_STEP, or what prevents one."""
        raise NotImplementedError

    def recover(self, monitor: Observer) -> Exit | None:
        """After NO_STEP, prepare a different step. Return an exit if there is none."""
        return Exit.STALLED

    def differentiate_again(self) -> None:
        """Recompute the iterate's derivatives, after the finite differences have changed."""
        raise NotImplementedError

    def aim_at(self, gap: float) -> None:
        """Learn how small the complementarity must become."""

    @property
    def patience(self) -> float:
        """How many iterations may now pass without progress."""
        raise NotImplementedError

    def curvature(self) -> tuple[Array | None, Callable[[Array], Matrix | None] | None]:
        """The `quasi_newton` and the `hessian` of a `State`."""
        raise NotImplementedError
