"""What the verdict may know: the problem, the tolerances, and the user's own start."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from ..arrays import Array
from ..linalg.threads import ThreadLimit
from ..options import Options
from ..problem.base import Problem


class Case(NamedTuple):
    """The facts of one solve.

    Attributes
    ----------
    start, first_constraints : Array
        The user's `x0`, and the rows there.
    first_objective : float
        The first value of the objective that was seen.
    deadline : float
        When `max_time` is over, on the clock of `time.perf_counter`.
    """

    problem: Problem
    options: Options
    threads: ThreadLimit
    start: Array
    first_constraints: Array
    first_objective: float
    deadline: float = inf


class Lead(NamedTuple):
    """Where to go on from after a refusal, and the variables' sizes there; 0 where none showed."""

    x: Array
    sizes: Array
