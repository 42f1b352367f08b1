"""What the verdict may know: the problem, the tolerances, and the user's own start."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from ..arrays import Array, Mask
from ..linalg.matrix import Matrix
from ..linalg.threads import ThreadLimit
from ..options import Options
from ..problem.base import Problem


class SolveContext(NamedTuple):
    """The facts of one solve.

    Attributes
    ----------
    start, first_constraints : Array
        The user's `x0`, and the rows there.
    first_objective : float
        The first value of the objective that was seen.
    iterations : int
        How many the solve has taken.
    deadline : float
        When `max_time` is over, on the clock of `time.perf_counter`.
    wrong_derivatives : callable or None
        Given a point and the variables' sizes there, it names the supplied first derivatives that
        disagree with the values nearby.
    probe_scale : float
        The fraction of the usual change in the objective that the verdict's probes aim at.
    least_rise : float
        The least change that they aim at, in the objective's units.
    is_precise : bool
        Whether multipliers and null spaces need the digits that error bars do, at a higher cost.
    """

    problem: Problem
    options: Options
    threads: ThreadLimit
    start: Array
    first_constraints: Array
    first_objective: float
    deadline: float = inf
    wrong_derivatives: Callable[[Array, Array | None], list[str]] | None = None
    probe_scale: float = 1.0
    least_rise: float = 0.0
    is_precise: bool = False
    iterations: int = 0


class Hints(NamedTuple):
    """What was learned on the way to a point. The verdict checks each hint but `is_convex`.

    Attributes
    ----------
    hessian : callable or None
        Gives the Lagrangian's Hessian by detected structure, for the rows' multipliers.
    learned : Matrix or None
        A guess of that Hessian, such as a quasi-Newton matrix.
    basis : Array or None
        The conjugate directions of the local model at a nearby point.
    is_convex : bool
        Whether the inertia of a Newton system has just shown no negative curvature.
    is_structured : bool
        Whether the point's first derivatives come from detected structure.
    is_noisy : bool
        Whether the noise had better be measured first.
    is_singular : bool
        Whether a complete model has failed, as it does along a curved set of equal minima.
    has_converged : bool
        Whether the stage converged. If not, rows whose gradients vanish may mean that it jammed.
    without_multiplier : Mask or None
        Rows that get no multiplier. Trial points must satisfy them all the same.
    """

    hessian: Callable[[Array], Matrix | None] | None = None
    learned: Matrix | None = None
    basis: Array | None = None
    is_convex: bool = False
    is_structured: bool = False
    is_noisy: bool = False
    is_singular: bool = False
    has_converged: bool = True
    without_multiplier: Mask | None = None


NO_HINTS = Hints()
