"""The methods that an attempt may use. Each is a function from a problem and a start to a claim."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.curvature import DifferencedHessian, WithoutHessian
from ..problem.scaled import Scaled
from ..problem.slacks import ExplicitSlacks
from ..status import Exit
from ..termination.case import Case
from ..termination.scales import Scales
from ..termination.verdict import Verdict, find_ray, linear_conflict
from .augmented_lagrangian import augmented_lagrangian
from .interior.stage import InteriorStage
from .outcome import Claim, Knowledge, WarmStart
from .outside import Recorder
from .progress import Progress
from .slsqp import sqp

_PATIENCE, _LONG_PATIENCE = 300, 1000  # iterations; fixed, so that `maxiter` changes no iterate
_STEPS_TO_LEARN = 5  # more for each variable, which a quasi-Newton model needs
_SQP_UP_TO = 300  # variables and rows; SLSQP is dense
_DIFFERENCED_UP_TO = 300  # variables, with a gradient;
_TWICE_DIFFERENCED_UP_TO = 60  # and without


class Start(NamedTuple):
    """A point, with whatever is known there.

    Attributes
    ----------
    sizes : Array or None
        The variables' sizes, where a solve has got to and a survey of them would be misled.
    scales : Scales or None
        Those of the attempt that got there.
    """

    x: Array
    sizes: Array | None = None
    scales: Scales | None = None
    warm: WarmStart | None = None


Method = Callable[[Start], Claim]


def main_method(case: Case, problem: Problem, progress: Progress, start: Start) -> Claim:
    """Mehrotra's method for a convex program; else the SQP opening, and then the barrier."""

    def ray(point: Point) -> Verdict | None:
        return find_ray(case._replace(first_objective=progress.first_objective), point)

    x, sizes, _, warm = start
    new = partial(InteriorStage, problem, case.options, progress, _patience(case, problem), ray)
    stage, is_convex = new(), False
    if sizes is None and warm is None and (program := stage.solve_program(x)) is not None:
        if program.exit is not Exit.STUCK:
            return program
        if (proof := linear_conflict(case, program.point)) is not None:
            return program._replace(exit=Exit.LEAST_VIOLATION, point=proof)
        stage, is_convex = new(), program.hints.is_convex
    claim = stage.open(x, warm, sizes) or (stage.resume(x, warm) if warm else _solve(stage, start))
    return claim._replace(is_convex=is_convex)


def rung(name: str, case: Case, problem: Problem, progress: Progress) -> Method | None:
    """The named fallback on `problem`, or None if it does not apply."""
    options, n = case.options, problem.lower.size
    newton = DifferencedHessian(problem) if _may_difference(case, problem) else problem
    has_inequalities = bool(np.any(problem.row_lower < problem.row_upper))
    if name == "differenced-hessian" and newton is not problem:
        return partial(_barrier, newton, options, progress, _LONG_PATIENCE)
    if name == "other-barrier" and (has_inequalities or problem.is_bounded):
        other = "probing" if options.barrier_strategy == "monotone" else "monotone"
        options = replace(options, barrier_strategy=other)
        return partial(_barrier, newton, options, progress, _PATIENCE)
    if name == "other-scaling":
        options = replace(options, scaling=not options.scaling, x_scale=None)
        return partial(_barrier, newton, options, progress, _PATIENCE)
    if name == "quasi-newton" and not problem.lacks_objective_hessian:
        return partial(_barrier, WithoutHessian(problem), options, progress, _PATIENCE)
    if name == "sqp" and n + problem.row_lower.size <= _SQP_UP_TO:
        return partial(_of_scipy, sqp, newton, options, progress)
    if name == "augmented-lagrangian":
        return partial(_of_scipy, augmented_lagrangian, newton, options, progress)
    if name == "slacks" and has_inequalities and not problem.kept_rows.any():
        return partial(_with_slacks, ExplicitSlacks(newton), options, progress)
    if name == "best-point" and not progress.rank[0]:
        return partial(_barrier, newton, options, progress, inf)
    return None


def _may_difference(case: Case, problem: Problem) -> bool:
    largest = _TWICE_DIFFERENCED_UP_TO if problem.is_differenced else _DIFFERENCED_UP_TO
    is_allowed = "differenced-hessian" in case.options.fallback
    return problem.lacks_curvature and problem.lower.size <= largest and is_allowed


def _patience(case: Case, problem: Problem) -> float:
    """On a small problem the main method leaves iterations for the others."""
    patience, n = inf, problem.lower.size
    if case.options.fallback and n <= _DIFFERENCED_UP_TO:
        is_brief = _may_difference(case, case.problem)
        patience = _PATIENCE + _STEPS_TO_LEARN * n if is_brief else _LONG_PATIENCE
    if case.problem.lacks_curvature and not problem.lacks_curvature:  # the Hessian is a guess
        patience = min(patience, _PATIENCE if problem.is_differenced else _LONG_PATIENCE)
    return patience


def _solve(stage: InteriorStage, start: Start) -> Claim:
    x, sizes, scales, _ = start
    return stage.solve(x) if sizes is None else stage.take_over(x, sizes, scales)


def _barrier(
    problem: Problem, options: Options, progress: Progress, patience: float, start: Start
) -> Claim:
    if isinstance(problem, DifferencedHessian):
        problem.differences.sharpen()
    return _solve(InteriorStage(problem, options, progress, patience), start)


def _with_slacks(
    problem: ExplicitSlacks, options: Options, progress: Progress, start: Start
) -> Claim:
    return _barrier(problem, options, progress, _PATIENCE, Start(problem.extend(start.x)))


def _of_scipy(
    method: Callable[[Problem, Array, Recorder], Array],
    problem: Problem, options: Options, progress: Progress, start: Start,
) -> Claim:  # fmt: skip
    """Run one of SciPy's methods on the scaled problem. Our own iteration ends its work."""
    stage = InteriorStage(problem, options, progress, 2 * _PATIENCE)
    point = stage.start(start.x) if start.sizes is None else stage.start(start.x, 0.0, start.sizes)
    if (knowledge := stage.knowledge) is None:
        return Claim(Exit.NOT_FINITE, point)
    scaling = knowledge.scaling
    scaled = Scaled(problem, scaling)
    x = scaled.inner_x(method(scaled, point.x / scaling.sizes, Recorder(scaled, progress)))
    return stage.resume(x, WarmStart(point.y, point.z, 0.0, Knowledge(scaling)))
