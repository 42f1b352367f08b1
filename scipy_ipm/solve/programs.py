"""Solves a convex quadratic program by Mehrotra's method."""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import Array
from ..methods.mehrotra import MehrotraMethod
from ..options import Options
from ..problem.base import Problem
from ..problem.interior import PUSH, interior_point
from ..problem.programs import equilibrated, is_quadratic_between, looks_like_a_program
from ..state import State
from ..status import Exit
from ..verdict.judge import find_conflict
from ..verdict.record import Verdict
from .barrier import finished, new_barrier
from .stage import Stage

# With fewer variables and rows in all, the general iteration is as quick, and keeps the start.
_LEAST_DIMENSION = 50
_BARRIER_OPTIONS = "barrier_strategy", "initial_barrier_parameter", "predictor_corrector", "scaling"


def may_be_a_program(problem: Problem, options: Options) -> bool:
    """Whether the rows are linear, the Hessian is known, and no option asks for another way."""
    return (
        options.convex_programs
        and problem.lower.size + problem.row_lower.size >= _LEAST_DIMENSION
        and problem.row_lower.size > 0  # under bounds alone, active-set steps finish sooner
        and not (problem.lacks_curvature or problem.has_products)
        and (problem.is_bounded or _has_inequalities(problem))
        and not np.count_nonzero(problem.kept_rows | ~problem.linear_rows)
        and options.are_default(_BARRIER_OPTIONS)
    )


def _has_inequalities(problem: Problem) -> bool:
    lower, upper = problem.row_lower, problem.row_upper
    return bool(np.count_nonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))))


def solve_program(stage: Stage, x: Array) -> State | Verdict | None:
    """The method's end, or None if this is no such program, or the general method must go on."""
    problem, solve = stage.problem, stage.solve
    if not (point := interior_point(problem, x, np.ones(x.size), PUSH)).is_finite():
        return None
    hessian = problem.hessian(point.x, point.y, 1.0)
    if not looks_like_a_program(problem, hessian, point):
        return None
    scaling = equilibrated(problem, hessian, point)
    # Differences have found the coefficients over the present sizes, and may not hold further out.
    limit = problem.precision.sizes if problem.is_differenced else inf
    problem.precision.resize(np.minimum(scaling.sizes, limit))
    stage.begin_at(point, scaling)
    stage.linear_solver.is_convex = True
    monitor = stage.monitor(method := new_barrier(stage, point, PUSH, None, MehrotraMethod))
    method.begin(is_warm=False)
    if (ending := monitor.run()).is_convergence:
        return finished(stage, method, monitor, ending, point)
    last = stage.state(method.problem.lift(method.point), Exit.STALLED)
    if (verdict := find_conflict(solve.context, last)) is not None:
        return verdict
    is_convex = not method.core.stepper.system.regularization.primal
    solve.is_convex = is_convex and is_quadratic_between(problem, hessian, point, last.point.x)
    return None
