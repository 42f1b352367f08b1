"""The fallbacks by name. Each is a function from a start to a claim."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from ...arrays import Array
from ...options import Options
from ...problem.base import Problem
from ...problem.curvature import DifferencedHessian, WithoutHessian
from ...problem.scaled import Scaled
from ...problem.slacks import ExplicitSlacks
from ...status import Exit
from ...termination.context import SolveContext
from ..interior.solve import solve_by_barrier
from ..outcome import Claim, Knowledge, WarmStart
from ..progress import Progress
from ..stage import Stage, Start
from .augmented_lagrangian import augmented_lagrangian
from .recorder import Recorder
from .slsqp import sqp

# The iterations that an attempt may take. They are fixed, so that `maxiter` changes no iterate.
ITERATIONS, MANY_ITERATIONS = 300, 1000
_SQP_UP_TO = 300  # SLSQP is dense, so it gets at most this many variables and rows.
# The most variables for which a Hessian is differenced: from a supplied gradient, and from values.
DIFFERENCED_UP_TO, _TWICE_DIFFERENCED_UP_TO = 300, 60

Method = Callable[[Start], Claim]


def fallback(
    name: str, context: SolveContext, problem: Problem, progress: Progress
) -> Method | None:
    """The named fallback on `problem`, or None if it does not apply."""
    options, n = context.options, problem.lower.size
    newton = DifferencedHessian(problem) if may_difference_hessian(context, problem) else problem
    has_inequalities = bool(np.any(problem.row_lower < problem.row_upper))
    if name == "differenced-hessian" and newton is not problem:
        return partial(_barrier, newton, options, progress, MANY_ITERATIONS)
    if name == "other-barrier" and (has_inequalities or problem.is_bounded):
        other = "probing" if options.barrier_strategy == "monotone" else "monotone"
        options = replace(options, barrier_strategy=other)
        return partial(_barrier, newton, options, progress, ITERATIONS)
    if name == "other-scaling":
        options = replace(options, scaling=not options.scaling, x_scale=None)
        return partial(_barrier, newton, options, progress, ITERATIONS)
    if name == "quasi-newton" and not problem.lacks_objective_hessian:
        return partial(_barrier, WithoutHessian(problem), options, progress, ITERATIONS)
    if name == "sqp" and n + problem.row_lower.size <= _SQP_UP_TO:
        return partial(_run_scipy, sqp, newton, options, progress)
    if name == "augmented-lagrangian":
        return partial(_run_scipy, augmented_lagrangian, newton, options, progress)
    if name == "slacks" and has_inequalities and not problem.kept_rows.any():
        return partial(_with_slacks, ExplicitSlacks(newton), options, progress)
    if name == "best-point" and not progress.rank[0]:
        return partial(_barrier, newton, options, progress, inf)
    return None


def may_difference_hessian(context: SolveContext, problem: Problem) -> bool:
    """Whether the fallbacks can afford a Hessian from differences, and the user allows one."""
    largest = _TWICE_DIFFERENCED_UP_TO if problem.is_differenced else DIFFERENCED_UP_TO
    is_allowed = "differenced-hessian" in context.options.fallback
    return problem.lacks_curvature and problem.lower.size <= largest and is_allowed


def _barrier(
    problem: Problem, options: Options, progress: Progress, patience: float, start: Start
) -> Claim:
    if isinstance(problem, DifferencedHessian):
        problem.differences.switch_to_central()
    return solve_by_barrier(Stage(problem, options, progress, patience), start)


def _with_slacks(
    problem: ExplicitSlacks, options: Options, progress: Progress, start: Start
) -> Claim:
    return _barrier(problem, options, progress, ITERATIONS, Start(problem.extend(start.x)))


def _run_scipy(
    method: Callable[[Problem, Array, Recorder], Array],
    problem: Problem, options: Options, progress: Progress, start: Start,
) -> Claim:  # fmt: skip
    """Run one of SciPy's methods on the scaled problem. Our own iteration finishes its work."""
    stage, (x, sizes, *_) = Stage(problem, options, progress, 2 * ITERATIONS), start
    point = stage.first_point(x) if sizes is None else stage.first_point(x, 0.0, sizes)
    if (scaling := stage.scaling) is None:
        return Claim(Exit.NOT_FINITE, point)
    scaled = Scaled(problem, scaling)
    x = scaled.inner_x(method(scaled, point.x / scaling.sizes, Recorder(scaled, progress)))
    warm = WarmStart(point.y, point.z, 0.0, Knowledge(scaling))
    return solve_by_barrier(stage, Start(x, warm=warm))
