"""Begins a solve without Hessians with SQP or projected L-BFGS, and hands over to the barrier."""

from __future__ import annotations

from math import inf

import numpy as np

from ..methods.barrier.hessian import has_limited_memory
from ..methods.base import Method
from ..methods.lbfgs import ProjectedLBFGS
from ..methods.quasi_newton import QuasiNewtonMethod
from ..methods.sqp import SequentialQP, has_independent_equalities
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.interior import longest_safe_push
from ..problem.scaled import Scaled
from ..problem.sizes.estimate import updated_sizes
from ..state import State
from ..status import Exit
from ..tolerances import ACCEPTABLE, NEARLY_FEASIBLE
from ..verdict.judge import find_ray
from ..verdict.record import Verdict
from .barrier import iterate_from, solve_by_barrier
from .stage import Stage

_MAX_VARIABLES, _MAX_ROWS = 300, 1000  # Beyond these, a dense subproblem costs more than it saves.
# From this many variables threads are limited, as the model and the subproblems use two pools.
_THREADS_MATTER_FROM = 100
_BARRIER_OPTIONS = "barrier_strategy", "initial_barrier_parameter", "linear_solver"
_PAIRS = 10  # L-BFGS stores this many pairs, unless `maxcor` is given.
# Above 100 variables L-BFGS may go first. After 2n steps a dense model would know the Hessian.
_LBFGS_FROM, _LBFGS_STEPS = 100, 2
_NEARLY_SOLVED = 1e-4  # Below this KKT error, the multipliers and the model are worth keeping.


def suits_sqp(problem: Problem, options: Options) -> bool:
    """Whether all curvature is learned, the steps are affordable, and no option wants a barrier."""
    if not (problem.lacks_objective_hessian and options.sqp_start and options.active_set):
        return False
    m = problem.row_lower.size
    is_learned = (
        not m or (~problem.kept_rows & (problem.lacks_row_hessians | problem.linear_rows)).all()
    )
    if not (is_learned and options.are_default(_BARRIER_OPTIONS)):
        return False
    if has_limited_memory(problem, options) or _prefers_lbfgs(problem, options):
        return not m
    is_small = problem.lower.size <= _MAX_VARIABLES and m <= _MAX_ROWS
    return is_small and options.quasi_newton in ("auto", "bfgs")


def solve_by_sqp(stage: Stage, start: State) -> State | Verdict | None:
    """Take steps from the start itself, and go on from their end with the barrier if need be.

    The result is None if the steps get nowhere. The barrier then starts afresh.
    """
    problem, options = stage.problem, stage.options
    if not (point := stage.first_point(start, 0.0)).is_finite():
        return None
    model, scaled = stage.quasi_newton(start), Scaled(problem, stage.scaling)
    first = scaled.project(
        Point(*point[:5], start.point.y, start.point.z) if start.is_warm else point
    )
    if point.x.size >= _THREADS_MATTER_FROM:
        stage.progress.calls.threads.hold("numpy", "scipy")
    steps: SequentialQP | ProjectedLBFGS
    is_limited = has_limited_memory(problem, options)
    is_brief = not is_limited and _prefers_lbfgs(problem, options)
    if is_limited or is_brief:
        steps = ProjectedLBFGS(scaled, first, model, options.maxcor or _PAIRS)
    elif has_independent_equalities(scaled, first):
        steps = SequentialQP(scaled, first, model)
    else:
        return None
    method = QuasiNewtonMethod(scaled, steps, stage.linear_solver)
    iterations = _LBFGS_STEPS * point.x.size if is_brief else inf
    ending = stage.monitor(method, True, True, iterations).run()
    state = stage.state(scaled.lift(method.point), ending)
    if ending not in (Exit.STALLED, Exit.RESCALE) or stage.progress.iterations >= stage.deadline:
        return state
    return _go_on_with_the_barrier(stage, method, point, state)


def _go_on_with_the_barrier(
    stage: Stage, method: Method, first: Point, state: State
) -> State | Verdict | None:
    progress, last, old = stage.progress, state.point, method.previous
    if old is not None and method.violation <= stage.options.catol:
        # After so small a change in f, the trouble is most likely due to noise.
        if abs(old.objective - method.merit) < ACCEPTABLE * abs(old.objective):
            return state._replace(exit=Exit.NOISE_FLOOR)
    if (verdict := find_ray(stage.solve.context, state)) is not None:
        return verdict
    unit = max(abs(method.merit), stage.scaling.objective)
    if max(method.dual_error / unit, method.violation) <= _NEARLY_SOLVED:
        return solve_by_barrier(stage, state._replace(is_warm=True))
    if progress.violation(last.constraints)[1] > NEARLY_FEASIBLE:
        last = progress.best.point() if progress.best.infeasibility <= NEARLY_FEASIBLE else first
    if old is None or np.array_equal(last.x, first.x):
        stage.method = None
        return None
    sizes = updated_sizes(stage.scaling.sizes, last.x)
    push = longest_safe_push(stage.problem, last, sizes, abs(first.objective - last.objective))
    point = stage.first_point(state.moved_to(last), push)
    return iterate_from(stage, point) if point.is_finite() else None


def _prefers_lbfgs(problem: Problem, options: Options) -> bool:
    """Whether L-BFGS goes first, because a dense matrix would cost more than the gradients do."""
    is_plain = not (
        problem.row_lower.size or problem.lacks_gradient or options.hess_inv0 is not None
    )
    return is_plain and options.quasi_newton == "auto" and problem.lower.size > _LBFGS_FROM
