"""A point that any method may have found, prepared for the verdict."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from ..arrays import Array, max_norm
from ..interface.differentiation.detector import SparsityDetector
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..linalg.matrix import Matrix, to_dense
from ..model.context import SolveContext
from ..model.steps import COMPLETE_UP_TO
from ..options import Options
from ..problem.base import Point, Problem, Values
from ..problem.scaled import Scaling
from ..problem.sizes.estimate import estimate_sizes, guess_sizes
from ..problem.sizes.fit import sized_point
from ..solve.protocols import DerivativeChecker
from ..state import State, cold_start
from ..status import Exit
from ..structure.probe_point import StructureMismatch
from ..verdict.feasibility import violated_rows

# A value counts as 0 beside one that is larger by the inverse of this fraction.
ZERO_FRACTION = 1e-3


def prepared(
    user: UserProblem, problem: Problem, given: Values, options: Options,
    checker: DerivativeChecker, budget: EvaluationBudget,
) -> tuple[SolveContext, State]:  # fmt: skip
    """The context of `problem`, and the `given` point with derivatives and any sparse Hessian."""
    x, precision = given.x, problem.precision
    # There is no start to show how much the objective varies, so its first value is taken as 0.
    context = SolveContext(problem, options, budget.threads, given._replace(objective=0.0))
    context = context._replace(wrong_derivatives=checker.suspects)
    with suppress(StructureMismatch):
        structured = SparsityDetector(user, problem, options).find(cold_start(problem, x))
        if structured is not None and structured.is_fit:
            return context, _of_fit(structured, given)
        if structured is not None:
            precision.resize(np.ones(x.size))
            hessian = None if structured.lacks_curvature else partial(_hessian, structured, x)
            return context, State(structured.differentiate(given), Exit.CONVERGED, hessian=hessian)
    precision.resize(sizes := guess_sizes(problem, x))
    precision.switch_to_central()
    point = problem.differentiate(given)
    if point.is_finite() and np.count_nonzero(sizes < 1):  # A small x may be an inexact 0.
        precision.resize(np.maximum(estimate_sizes(problem, point, x, sizes), sizes))
        point = problem.differentiate(given)
    return context, State(point, Exit.CONVERGED)


def _of_fit(fit: Problem, given: Values) -> State:
    """The state with a sparse fit's Hessian, or else with `JᵀJ` as a guess of it."""
    fit.precision.switch_to_central()
    sizes = sized_point(fit, given.x, 0.0)[1]
    state = State(point := fit.differentiate(given), Exit.CONVERGED)
    if not point.is_finite():
        return state
    if not (frozen := fit.frozen_at(point.x)).lacks_curvature:
        return state._replace(hessian=partial(_hessian, frozen, point.x))
    if point.x.size > COMPLETE_UP_TO:
        return state
    square = to_dense(fit.linearised(point.x).square())
    scaling = Scaling(sizes, 1.0, np.ones(point.y.size))
    return state._replace(scaling=scaling, quasi_newton=square * sizes * sizes[:, None])


def _hessian(structured: Problem, x: Array, y: Array) -> Matrix | None:
    with suppress(StructureMismatch):
        return structured.hessian(x, y, 1.0)
    return None


def is_beside_origin(point: Values, lowest: Values, distance: float) -> bool:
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
