"""Begins a solve with SQP or projected L-BFGS, and hands over to the barrier if need be."""

from __future__ import annotations

from math import inf

import numpy as np

from ..linalg.threads import POOLS_CLASH_FROM
from ..methods.barrier.hessian import has_limited_memory
from ..methods.base import Method
from ..methods.lbfgs import ProjectedLBFGS
from ..methods.sqp.gauss_newton import GaussNewtonSQP
from ..methods.sqp.newton import NewtonSQP
from ..methods.sqp.quasi_newton import QuasiNewtonSQP
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.interior import longest_safe_push
from ..problem.scaled import Scaled
from ..problem.sizes.estimate import updated_sizes
from ..state import State
from ..status import Exit
from ..tolerances import ACCEPTABLE, NEARLY_FEASIBLE
from ..verdict.judge import find_conflict, find_ray
from ..verdict.record import Verdict
from .barrier import iterate_from, solve_by_barrier
from .gain import GainMonitor
from .stage import Stage

_MAX_VARIABLES, _MAX_ROWS = 300, 1000  # Beyond these, a dense subproblem costs more than it saves.
# With Hessians the barrier needs few steps too, and its sparse factorisations soon cost less.
_MAX_NEWTON_VARIABLES, _MAX_NEWTON_ROWS = 60, 600
_BARRIER_OPTIONS = (
    "barrier_strategy", "initial_barrier_parameter", "linear_solver", "predictor_corrector",
    "centrality_corrections", "second_order_corrections", "extrapolation", "watchdog",
    "gauss_newton",
)  # fmt: skip
_STEPS, _STEPS_PER_VARIABLE = 100, 20  # SQP fails beyond these. The second are for learning.
_FIT_STEPS = 1000  # No other method follows a fit's curved valley as well.
_PAIRS = 10  # L-BFGS stores this many pairs, unless `maxcor` is given.
# Above 100 variables L-BFGS may go first. After 2n steps a dense model would know the Hessian.
_LBFGS_FROM, _LBFGS_STEPS = 100, 2
_NEARLY_SOLVED = 1e-4  # Below this KKT error, the multipliers and the model are worth keeping.


def suits_sqp(problem: Problem, options: Options) -> bool:
    """Whether the steps are affordable, and no option wants a barrier.

    The Hessians must all be known, or all be learned.
    """
    if not (options.sqp_start and options.active_set and options.are_default(_BARRIER_OPTIONS)):
        return False
    n, m = problem.lower.size, problem.row_lower.size
    if m and np.count_nonzero(problem.kept_rows):
        return False
    if problem.is_fit:
        return n <= _MAX_VARIABLES and m <= _MAX_ROWS
    if not problem.lacks_curvature:
        is_small = n <= _MAX_NEWTON_VARIABLES and m <= _MAX_NEWTON_ROWS
        return is_small and not (problem.is_differenced or problem.has_products)
    if not problem.lacks_objective_hessian:
        return False
    if m and np.count_nonzero(problem.lacks_row_hessians | problem.linear_rows) < m:
        return False
    if has_limited_memory(problem, options) or _prefers_lbfgs(problem, options):
        return not m
    return n <= _MAX_VARIABLES and m <= _MAX_ROWS and options.quasi_newton in ("auto", "bfgs")


def solve_by_sqp(stage: Stage, start: State) -> State | Verdict | None:
    """Take steps from the start itself, and go on from their end with the barrier if need be.

    The result is None if the steps get nowhere. The barrier then starts afresh.
    """
    problem, options, progress = stage.problem, stage.options, stage.progress
    if not (point := stage.first_point(start, 0.0)).is_finite():
        return None
    model, scaled = stage.quasi_newton(start), Scaled(problem, stage.scaling)
    first = scaled.project(point.with_multipliers_of(start.point) if start.is_warm else point)
    if (n := point.x.size) >= POOLS_CLASH_FROM:
        progress.calls.threads.hold("numpy", "scipy")
    is_learned = problem.lacks_curvature
    is_limited = is_learned and has_limited_memory(problem, options)
    method: Method
    if not problem.is_fit and (is_limited or (is_learned and _prefers_lbfgs(problem, options))):
        method = ProjectedLBFGS(scaled, first, model, options.maxcor or _PAIRS)
        ending = stage.monitor(method, True, True, inf if is_limited else _LBFGS_STEPS * n).run()
        state = stage.state(scaled.lift(method.point), ending)
    else:
        kind = GaussNewtonSQP if problem.is_fit else QuasiNewtonSQP if is_learned else NewtonSQP
        method = stage.method = kind(scaled, first, model, stage.linear_solver)
        steps = _FIT_STEPS if problem.is_fit else _STEPS + _STEPS_PER_VARIABLE * n * is_learned
        deadline = min(stage.deadline, progress.iterations + steps)
        monitor = GainMonitor(method, stage.scales, options, stage.solve, deadline)
        ending = monitor.run()
        state = stage.state(scaled.lift(method.point), ending)
        if ending is Exit.NOISE:
            return state._replace(noise=monitor.noise)
        if monitor.tested and ending in (Exit.CONVERGED, Exit.NOISE_FLOOR):
            return state._replace(tested=monitor.tested)
    if ending not in (Exit.STALLED, Exit.RESCALE) or progress.iterations >= stage.deadline:
        return state
    return _go_on_with_the_barrier(stage, method, point, state)


def _go_on_with_the_barrier(
    stage: Stage, method: Method, first: Point, state: State
) -> State | Verdict | None:
    progress, last, old = stage.progress, state.point, method.previous
    is_learned = stage.problem.lacks_curvature
    if is_learned and old is not None and method.violation <= stage.options.catol:
        # After so small a change in f, the trouble is most likely due to noise.
        if abs(old.objective - method.merit) < ACCEPTABLE * abs(old.objective):
            return state._replace(exit=Exit.NOISE_FLOOR)
    context = stage.solve.context
    if (verdict := find_conflict(context, state) or find_ray(context, state)) is not None:
        return verdict
    unit = max(abs(method.merit), stage.scaling.objective)
    if max(method.dual_error / unit, method.violation) <= _NEARLY_SOLVED:
        return solve_by_barrier(stage, state._replace(is_warm=True))
    if progress.violation(last.constraints)[1] > NEARLY_FEASIBLE:
        last = progress.best.point() if progress.best.infeasibility <= NEARLY_FEASIBLE else first
    if old is None or np.array_equal(last.x, first.x) or not is_learned:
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
