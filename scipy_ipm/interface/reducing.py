"""Chooses the part of the user's problem that the solver sees."""

from __future__ import annotations

from math import isfinite

import numpy as np

from ..arrays import Indices, all_finite
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.presolve import presolve
from ..problem.reduced import Reduced
from ..problem.reduction import Entries, Reduction
from ..status import Stop
from .evaluation.block import Block
from .evaluation.budget import EvaluationBudget
from .model import UserProblem


def reduce(user: UserProblem, budget: EvaluationBudget, options: Options) -> tuple[Problem, Point]:
    """The problem to solve, and the user's start as a point of it."""
    entries = _linear_entries(user) if np.count_nonzero(user.linear_rows) else None
    if entries and options.presolve and (presolved := _presolved(user, entries)):
        return presolved
    problem: Problem = user
    free: Indices | slice = slice(None)
    if np.count_nonzero(user.lower == user.upper):
        reduction = Reduction.of(user)
        problem = Reduced(user, reduction.with_constants(entries) if entries else reduction)
        free = problem.free
    with budget.unlimited():
        first = problem.evaluate(user.start[free], derivatives=False)
    return problem, first._replace(x=user.given_start[free])


def _presolved(user: UserProblem, entries: Entries) -> tuple[Problem, Point] | None:
    """None if no row can go, or the new bounds leave a value or a needed slope not finite."""
    if not all_finite(user.given_start) or (reduction := presolve(user, entries)) is None:
        return None
    problem = Reduced(user, reduction.with_constants(entries))
    x = np.clip(user.start[problem.free], problem.lower, problem.upper)
    try:
        first = problem.evaluate(x, derivatives=False)
        is_sound = isfinite(first.objective) and all_finite(first.constraints)
        if is_sound and x.size < np.count_nonzero(user.lower < user.upper):
            is_sound = all_finite(user.gradient(problem.inner_x(x)))  # or no multiplier exists
    except Stop:  # the limits allow no second point
        return None
    return (problem, first) if is_sound else None


def _linear_entries(user: UserProblem) -> Entries:
    shape = user.row_lower.size, user.lower.size
    parts = [_entries(block, shape) for block in user.blocks if block.function is None]
    if len(parts) == 1:
        return parts[0]
    return Entries(shape, *map(np.concatenate, zip(*(part[1:] for part in parts), strict=True)))


def _entries(block: Block, shape: tuple[int, int]) -> Entries:
    matrix, first = block.matrix, block.rows.start
    if isinstance(matrix, np.ndarray):
        rows, columns = (matrix != 0).nonzero()
        return Entries(shape, rows + first, columns, matrix[rows, columns])
    rows = np.repeat(np.arange(first, block.rows.stop), np.diff(matrix.indptr))
    stored = Entries(shape, rows, matrix.indices.astype(np.intp), matrix.data)
    return stored if matrix.data.all() else stored.where(matrix.data != 0)
