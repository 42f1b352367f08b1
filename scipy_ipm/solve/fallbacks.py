"""The fallbacks by name. Each is the method of an `Attempt`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from ..arrays import Array, all_finite
from ..methods.fallbacks.augmented_lagrangian import augmented_lagrangian
from ..methods.fallbacks.slsqp import slsqp
from ..options import Options
from ..problem.base import Problem
from ..problem.curvature import DifferencedHessian, WithoutHessian
from ..problem.interior import PUSH
from ..problem.scaled import Scaled
from ..problem.slacks import ExplicitSlacks
from ..state import State, cold_start
from ..status import Exit
from ..verdict.record import Verdict
from .attempt import Solve
from .barrier import solve_by_barrier
from .stage import Stage

# The iterations that an attempt may take. They are fixed, so that `maxiter` changes no iterate.
ITERATIONS, MANY_ITERATIONS = 300, 1000
_SQP_UP_TO = 300  # SLSQP is dense, so it gets at most this many variables and rows.
# The most variables for which a Hessian is differenced: from a supplied gradient, and from values.
DIFFERENCED_UP_TO, _TWICE_DIFFERENCED_UP_TO = 300, 60


def fallback(name: str, solve: Solve) -> Callable[[Solve, State], State | Verdict] | None:
    """The named fallback, or None if it does not apply."""
    options, n = solve.options, (problem := solve.problem).lower.size
    newton = DifferencedHessian(problem) if may_difference_hessian(options, problem) else problem
    has_inequalities = bool(np.any(problem.row_lower < problem.row_upper))
    if name == "differenced-hessian" and newton is not problem:
        return partial(_barrier, newton, options, MANY_ITERATIONS)
    if name == "other-barrier" and (has_inequalities or problem.is_bounded):
        other = "probing" if options.barrier_strategy == "monotone" else "monotone"
        options = replace(options, barrier_strategy=other)
        return partial(_barrier, newton, options, ITERATIONS)
    if name == "other-scaling":
        options = replace(options, scaling=not options.scaling, x_scale=None)
        return partial(_with_other_scaling, newton, options)
    if name == "quasi-newton" and not problem.lacks_objective_hessian:
        return partial(_barrier, WithoutHessian(problem), options, ITERATIONS)
    if name == "sqp" and n + problem.row_lower.size <= _SQP_UP_TO:
        return partial(_run_scipy, slsqp, newton, options)
    if name == "augmented-lagrangian":
        return partial(_run_scipy, augmented_lagrangian, newton, options)
    if name == "slacks" and has_inequalities and not problem.kept_rows.any():
        return partial(_with_slacks, ExplicitSlacks(newton), options)
    if name == "best-point" and solve.progress.best.is_feasible:
        return partial(_barrier, newton, options, inf)
    return None


def may_difference_hessian(options: Options, problem: Problem) -> bool:
    """Whether the fallbacks can afford a Hessian from differences, and the user allows one."""
    largest = _TWICE_DIFFERENCED_UP_TO if problem.is_differenced else DIFFERENCED_UP_TO
    is_allowed = "differenced-hessian" in options.fallback
    return problem.lacks_curvature and problem.lower.size <= largest and is_allowed


def _barrier(
    problem: Problem, options: Options, iterations: float, solve: Solve, start: State
) -> State | Verdict:
    if isinstance(problem, DifferencedHessian):
        problem.precision.switch_to_central()
    return solve_by_barrier(Stage(solve, problem, options, iterations), start)


def _with_other_scaling(
    problem: Problem, options: Options, solve: Solve, start: State
) -> State | Verdict:
    """The verdict keeps any small sizes, as over long probes a shape would pass for noise."""
    sizes = problem.precision.sizes
    ending = _barrier(problem, options, ITERATIONS, solve, start)
    if not options.scaling:
        problem.precision.resize(np.minimum(sizes, problem.precision.sizes))
    return ending


def _with_slacks(
    problem: ExplicitSlacks, options: Options, solve: Solve, start: State
) -> State | Verdict:
    return _barrier(
        problem, options, ITERATIONS, solve, cold_start(problem, problem.extend(start.point.x))
    )


def _run_scipy(
    method: Callable[[Problem, Array, Callable[[Array], None]], Array], problem: Problem,
    options: Options, solve: Solve, start: State,
) -> State | Verdict:  # fmt: skip
    """Run one of SciPy's methods on the scaled problem. Our own iteration finishes its work."""
    stage, progress = Stage(solve, problem, options, 2 * ITERATIONS), solve.progress
    if not (point := stage.first_point(start, PUSH)).is_finite():
        return State(point, Exit.NOT_FINITE)
    scaled = Scaled(problem, stage.scaling)

    def record(x: Array) -> None:
        if (values := scaled.probe(np.nan_to_num(x))).are_finite():
            progress.record_point(scaled.lift(values.without_derivatives()), progress.stages[-1])

    x = scaled.inner_x(method(scaled, point.x / stage.scaling.sizes, record))
    last = point._replace(x=x if all_finite(x) else point.x)
    return solve_by_barrier(stage, State(last, scaling=stage.scaling, is_warm=True))
