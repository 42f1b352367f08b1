"""What a measurement may know: the problem, the tolerances, and the user's own start."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from ..arrays import Array, Mask
from ..linalg.threads import ThreadLimit
from ..options import Options
from ..problem.base import Problem, Values


class SolveContext(NamedTuple):
    """The facts of one solve, and the settings of one measurement.

    Attributes
    ----------
    first : Values
        The user's `x0` and the rows there, and the first finite value of the objective.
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
    is_singular : bool
        Whether a complete model has failed, as it does along a curved set of equal minima.
    is_coarse : bool
        Whether Newton's steps need only come within the margin, as they lead to an asymptote.
    without_multiplier : Mask or None
        Rows that get no multiplier. Trial points must satisfy them all the same.
    """

    problem: Problem
    options: Options
    threads: ThreadLimit
    first: Values
    deadline: float = inf
    wrong_derivatives: Callable[[Array, Array | None], list[str]] | None = None
    probe_scale: float = 1.0
    least_rise: float = 0.0
    is_precise: bool = False
    iterations: int = 0
    is_singular: bool = False
    is_coarse: bool = False
    without_multiplier: Mask | None = None
