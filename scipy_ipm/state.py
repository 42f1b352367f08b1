"""The record that carries a solve from one method to the next, to the verdict and to the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .linalg.matrix import Matrix
from .problem.base import Point, Problem, Values
from .problem.scaled import Scaling
from .status import Exit
from .structure.sparsity import Sparsity


class Neighbourhood(NamedTuple):
    """Where the verdict has found a convex model to hold: within a `margin` of this `objective`."""

    objective: float
    margin: float


class Cut(NamedTuple):
    """The values at `x` of the objective followed by the rows, and their gradients."""

    x: Array
    values: Array
    slopes: Array


class State(NamedTuple):
    """A point of the original problem, and what was learned on the way there.

    As a start, a state is cold if it has no `scaling`. The verdict checks all that it takes from a
    state, but for `is_convex`.

    Attributes
    ----------
    point : Point
        After LEAST_VIOLATION, its multipliers are those of the least violation.
    exit : Exit
        Why the last method has ended there.
    curvature : float
        The change in the Lagrangian's gradient over a step of the variables' sizes.
    quasi_newton : Array or None
        The exported quasi-Newton model of the scaled problem.
    hessian : callable or None
        Gives the Lagrangian's Hessian that the method has used, for the rows' multipliers.
    basis : Array or None
        The conjugate directions of the local model at a nearby point.
    noise : Array or None
        The noise in the objective and in each row, if it has been measured here.
    is_noisy : bool
        Whether the noise had better be measured before anything else.
    is_convex : bool
        Whether the inertia of a Newton system has just shown no negative curvature.
    is_structured : bool
        Whether the point's first derivatives come from detected structure.
    is_warm : bool
        Whether a method that starts here should reuse the multipliers, μ and the curvature.
    sparsity : Sparsity or None
        The structure that an earlier solve has found.
    non_finite_x : Array or None
        After NOT_FINITE, a trial point that showed it, or None for the start.
    stage : str
        The name of the stage that has reached the point.
    tested : Neighbourhood or None
        Where the verdict has confirmed the method's Hessian, just before the last steps.
    cuts : sequence of Cut
        The linearisations that the steps at a kink have left behind.
    """

    point: Point
    exit: Exit = Exit.UNFINISHED
    scaling: Scaling | None = None
    curvature: float = 0.0
    quasi_newton: Array | None = None
    hessian: Callable[[Array], Matrix | None] | None = None
    basis: Array | None = None
    noise: Array | None = None
    is_noisy: bool = False
    is_convex: bool = False
    is_structured: bool = False
    is_warm: bool = False
    sparsity: Sparsity | None = None
    non_finite_x: Array | None = None
    stage: str = "main"
    tested: Neighbourhood | None = None
    cuts: Sequence[Cut] = ()

    def at(self, point: Point) -> State:
        """The same state with another point, or with other derivatives or multipliers."""
        return State(point, *self[1:])

    def moved_to(self, point: Point, exit: Exit = Exit.UNFINISHED) -> State:
        """The state at another point, without what held only at this one."""
        return State(
            point,
            exit,
            self.scaling,
            self.curvature,
            self.quasi_newton,
            self.hessian,
            stage=self.stage,
        )

    def known_hessian(self, y: Array) -> Matrix | None:
        """The method's Hessian, unless its steps have failed or have left it behind."""
        is_trusted = self.exit not in (Exit.STALLED, Exit.UNFINISHED)
        return self.hessian(y) if self.hessian and is_trusted else None

    def guessed_hessian(self) -> Matrix | None:
        """The method's Hessian, or else its dense quasi-Newton matrix, in the original units."""
        if self.hessian is not None:
            return self.hessian(self.point.y)
        if self.scaling is None or self.quasi_newton is None or self.quasi_newton.ndim != 2:
            return None
        return self.scaling.unscaled(self.quasi_newton)


def cold_start(problem: Problem, x: Array) -> State:
    """A start of which nothing is known, not even its values."""
    return State(Values(x, nan, np.full(problem.row_lower.size, nan)).without_derivatives())
