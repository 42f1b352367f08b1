"""The method with which every solve begins."""

from __future__ import annotations

from math import inf

from ..problem.base import Problem
from ..state import State
from ..structure.probe_point import StructureMismatch
from ..verdict.record import Verdict
from .attempt import Solve
from .barrier import solve_by_barrier
from .fallbacks import DIFFERENCED_UP_TO, ITERATIONS, MANY_ITERATIONS, may_difference_hessian
from .programs import may_be_a_program, solve_program
from .sqp import solve_by_sqp, suits_sqp
from .stage import Stage

_STEPS_TO_LEARN = 5  # A quasi-Newton model gets this many more iterations for each variable.


def with_structure(
    solve: Solve, start: State, mismatch: StructureMismatch | None = None
) -> State | Verdict:
    """The main method: on detected structure, or else on the functions as they are."""
    solve.structured = None  # in case the search is interrupted
    solve.structured = solve.detector.find(start, mismatch)
    return main_method(solve, start)


def main_method(solve: Solve, start: State, problem: Problem | None = None) -> State | Verdict:
    """Mehrotra's method for a convex program; otherwise SQP or L-BFGS, and then the barrier."""
    problem, options = problem or solve.problem, solve.options
    iterations = _iteration_allowance(solve, problem)
    if start.scaling is None and may_be_a_program(problem, options):
        if ending := solve_program(Stage(solve, problem, options, iterations), start.point.x):
            return ending
    stage = Stage(solve, problem, options, iterations)
    return (suits_sqp(problem, options) and solve_by_sqp(stage, start)) or solve_by_barrier(
        stage, start
    )


def _iteration_allowance(solve: Solve, problem: Problem) -> float:
    """The iterations allowed. On a small problem, some are left for the fallbacks."""
    allowance, n, original = inf, problem.lower.size, solve.progress.problem
    if solve.options.fallback and n <= DIFFERENCED_UP_TO:
        is_brief = may_difference_hessian(solve.options, original) and not problem.is_fit
        allowance = ITERATIONS + _STEPS_TO_LEARN * n if is_brief else MANY_ITERATIONS
    if solve.structured and original.lacks_curvature and not problem.lacks_curvature:
        allowance = min(allowance, ITERATIONS if problem.is_differenced else MANY_ITERATIONS)
    return allowance
