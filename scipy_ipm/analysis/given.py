"""A point that any method may have found, prepared for the verdict."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from ..arrays import Array, max_norm
from ..interface.differentiation.detector import SparsityDetector
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..linalg.matrix import Matrix
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.sizes.estimate import estimate_sizes, guess_sizes
from ..stages.protocols import DerivativeChecker
from ..structure.probe_point import StructureMismatch
from ..termination.context import Hints, SolveContext
from ..termination.feasibility import violated_rows

# A value counts as 0 beside one that is larger by the inverse of this fraction.
ZERO_FRACTION = 1e-3


def prepared(
    user: UserProblem, problem: Problem, point: Point, options: Options,
    checker: DerivativeChecker, budget: EvaluationBudget,
) -> tuple[SolveContext, Point, Hints]:  # fmt: skip
    """The context of `problem`, its `point` with derivatives, and the Hessian from structure."""
    x, detector, hints = point.x, SparsityDetector(user, problem, options), Hints()
    # There is no start to show how much the objective varies, so its first value is taken as 0.
    context = SolveContext(problem, options, budget.threads, x, point.constraints, 0.0)
    context = context._replace(wrong_derivatives=checker.suspects)
    with suppress(StructureMismatch):
        if (structured := detector.find(x)) is not None:
            problem.differences.resize(np.ones(x.size))
            point = structured.differentiate(point)
            if not structured.lacks_curvature:
                hints = Hints(partial(_hessian, structured, x))
            return context, point, hints
    problem.differences.resize(sizes := guess_sizes(problem, x))
    problem.differences.switch_to_central()
    point = problem.differentiate(point)
    if point.is_finite() and np.count_nonzero(sizes < 1):  # A small x may be an inexact 0.
        problem.differences.resize(np.maximum(estimate_sizes(problem, point, x, sizes), sizes))
        point = problem.differentiate(point)
    return context, point, hints


def _hessian(structured: Problem, x: Array, y: Array) -> Matrix | None:
    with suppress(StructureMismatch):
        return structured.hessian(x, y, 1.0)
    return None


def is_beside_origin(point: Point, lowest: Point, distance: float) -> bool:
    """Whether the objective falls to 0 as the variables that move do, within this `distance`.

    Such a minimum, like that of x², shows no length of its own. So the variables' units must serve.
    """
    moves = abs(point.x - lowest.x)
    has_moved = moves > distance * abs(point.x)
    return (
        abs(lowest.objective) <= ZERO_FRACTION * point.objective
        and max_norm(lowest.x[has_moved]) <= ZERO_FRACTION**0.5 * max_norm(moves[has_moved])
        and max_norm(moves[has_moved]) <= distance
    )


def name_of(user: UserProblem, index: int) -> str:
    """The name of a row or a bound in messages. `index` counts the rows, then the variables."""
    for block in user.blocks:
        if block.rows.start <= index < block.rows.stop:
            return block.row_name(index - block.rows.start)
    return f"the bound on x[{index - user.row_lower.size}]"


def worst_violation(user: UserProblem, x: Array, context: SolveContext, point: Point) -> str | None:
    """What `x` violates beyond the tolerance, in words. `point` is its copy within the bounds."""
    moves = abs(x - user.start)
    moves[moves <= context.options.catol * np.clip(abs(x), 1.0, context.options.catol**-0.5)] = 0.0
    if np.count_nonzero(moves):
        return f"violates the bound on x[{moves.argmax()}] by {moves.max():.3g}"
    if np.count_nonzero(outside := violated_rows(context, point)):
        return f"violates {name_of(user, int(outside.argmax()))} by {outside.max():.3g}"
    return None
