"""The method with which every solve begins."""

from __future__ import annotations

from functools import partial
from math import inf

from ..problem.base import Point, Problem
from ..status import Exit
from ..termination.context import SolveContext
from ..termination.verdict import Verdict, find_ray, linear_conflict
from .fallbacks.methods import (
    DIFFERENCED_UP_TO,
    ITERATIONS,
    MANY_ITERATIONS,
    may_difference_hessian,
)
from .interior.solve import solve_by_barrier
from .outcome import Claim
from .programs.solve import solve_program
from .progress import Progress
from .sqp.solve import solve_by_sqp
from .stage import Stage, Start

_STEPS_TO_LEARN = 5  # A quasi-Newton model gets this many more iterations for each variable.


def main_method(context: SolveContext, problem: Problem, progress: Progress, start: Start) -> Claim:
    """Mehrotra's method for a convex program; otherwise the SQP phase, and then the barrier."""

    def test_unbounded(point: Point) -> Verdict | None:
        return find_ray(context._replace(first_objective=progress.first_objective), point)

    allowance = _iteration_allowance(context, problem)
    new_stage = partial(Stage, problem, context.options, progress, allowance, test_unbounded)
    stage, is_convex = new_stage(), False
    if (claim := solve_program(stage, start)) is not None:
        if claim.exit is not Exit.STUCK:
            return claim
        if (proof := linear_conflict(context, claim.point)) is not None:
            return claim._replace(exit=Exit.LEAST_VIOLATION, point=proof)
        stage, is_convex = new_stage(), claim.hints.is_convex
    claim = solve_by_sqp(stage, start) or solve_by_barrier(stage, start)
    return claim._replace(is_convex=is_convex)


def _iteration_allowance(context: SolveContext, problem: Problem) -> float:
    """The iterations allowed. On a small problem, some are left for the fallbacks."""
    allowance, n = inf, problem.lower.size
    if context.options.fallback and n <= DIFFERENCED_UP_TO:
        is_brief = may_difference_hessian(context, context.problem)
        allowance = ITERATIONS + _STEPS_TO_LEARN * n if is_brief else MANY_ITERATIONS
    if context.problem.lacks_curvature and not problem.lacks_curvature:  # Its Hessian is detected.
        allowance = min(allowance, ITERATIONS if problem.is_differenced else MANY_ITERATIONS)
    return allowance
