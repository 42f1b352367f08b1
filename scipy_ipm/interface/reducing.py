"""Chooses the part of the user's problem that the solver sees."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from math import isfinite

import numpy as np

from ..arrays import ROUND_OFF, Array, Indices, Mask, all_finite, max_norm
from ..options import Options
from ..problem.base import Problem, Values
from ..problem.feasibility import limit_units, relative
from ..problem.presolve import presolve
from ..problem.reduced import Reduced
from ..problem.reduction import Entries, Reduction
from ..problem.sizes.offsets import offsets
from ..status import Stop
from ..structure.probe_point import probe_point_near
from ..tolerances import ACCEPTABLE
from .evaluation.block import Block
from .evaluation.budget import EvaluationBudget
from .model import UserProblem


def reduce(user: UserProblem, budget: EvaluationBudget, options: Options) -> tuple[Problem, Values]:
    """The problem to solve, and the user's start as a point of it."""
    entries = _linear_entries(user) if np.count_nonzero(user.linear_rows) else None
    problem, first = _reduced_problem(user, entries, budget, options)
    scales = options_for(problem, options).x_scale
    is_scaled = options.scaling or scales is not None
    if is_scaled and all_finite(first.x) and isfinite(first.objective):
        with suppress(Stop):  # `maxfun` or `max_time` may allow no second point.
            origin = offsets(problem, first, scales, user.cost.returns_vector)
            if np.count_nonzero(origin):
                return _shifted(user, problem, origin, entries), first._replace(x=first.x - origin)
    return problem, first


def options_for(problem: Problem, options: Options) -> Options:
    """The options with `x_scale` for the variables that are left in `problem`."""
    if options.x_scale is None or not isinstance(problem, Reduced):
        return options
    return replace(options, x_scale=options.x_scale[problem.free])


def without_fixed_variables(user: UserProblem, is_fixed: Mask | None = None) -> Reduced:
    """The problem in the variables whose bounds differ, with all its rows.

    Those for which `is_fixed` holds stay at their start too.
    """
    reduction = Reduction.of(user)
    if is_fixed is not None:
        held = np.append(
            np.full(user.row_lower.size, np.nan), np.where(is_fixed, user.start, np.nan)
        )
        lower, upper = np.fmax(reduction.lower, held), np.fmin(reduction.upper, held)
        reduction = reduction._replace(lower=lower, upper=upper)
    if np.count_nonzero(user.linear_rows):
        reduction = reduction.with_constants(_linear_entries(user))
    return Reduced(user, reduction)


def _shifted(
    user: UserProblem, problem: Problem, origin: Array, entries: Entries | None
) -> Reduced:
    reduced = problem if isinstance(problem, Reduced) else Reduced(user, Reduction.of(user))
    user.precision.origin = whole = reduced.all_variables(origin, 0.0)
    reduction = reduced.reduction._replace(origin=whole)
    return Reduced(user, reduction.with_constants(entries) if entries else reduction)


def _reduced_problem(
    user: UserProblem, entries: Entries | None, budget: EvaluationBudget, options: Options
) -> tuple[Problem, Values]:
    if entries and options.presolve and (presolved := _presolved(user, entries)):
        return _with_constant_rows_relaxed(*presolved, options), presolved[1]
    if np.count_nonzero(user.lower == user.upper):
        problem = without_fixed_variables(user)
        first = _start_in(problem, user, problem.free, budget)
        return _with_constant_rows_relaxed(problem, first, options), first
    return user, _start_in(user, user, slice(None), budget)


def _start_in(
    problem: Problem, user: UserProblem, free: Indices | slice, budget: EvaluationBudget
) -> Values:
    with budget.unlimited(is_charged=True):
        first = problem.probe(user.start[free])
    return first._replace(x=user.given_start[free])


def _with_constant_rows_relaxed(problem: Reduced, first: Values, options: Options) -> Reduced:
    """Widen the limits of rows that read only fixed variables, and hold within the tolerance.

    Such a row has no slope by which to measure its residual, and no step can reduce that. It stays
    in the problem, so it is still enforced if it does vary further away.
    """
    m, reduction = problem.inner.row_lower.size, problem.reduction
    fixed = reduction.lower[m:][reduction.lower[m:] == reduction.upper[m:]]
    if not (fixed.size and all_finite(first.x)):
        return problem
    # A nonlinear row's terms are unknown, so its rounding is estimated from the fixed values.
    hidden = min(ROUND_OFF * max_norm(fixed), ACCEPTABLE)
    rounding = np.where(problem.linear_rows, ROUND_OFF * problem.constant_terms, hidden)
    outside, units = problem.violations(first.constraints), limit_units(problem)
    is_relaxed = (outside > 0) & (relative(outside - rounding, units) <= options.catol)
    if np.count_nonzero(is_relaxed) and first.x.size:
        try:
            nearby = probe_point_near(first.x, problem.precision).x
            is_relaxed &= problem.constraints(nearby) == first.constraints
        except Stop:  # `maxfun` or `max_time` allows no second point.
            return problem
    if not np.count_nonzero(is_relaxed):
        return problem
    lower, upper, rows = reduction.lower.copy(), reduction.upper.copy(), problem.rows[is_relaxed]
    widening = (outside + options.catol * units)[is_relaxed]
    lower[rows] -= widening
    upper[rows] += widening
    return Reduced(problem.inner, reduction._replace(lower=lower, upper=upper))


def _presolved(user: UserProblem, entries: Entries) -> tuple[Reduced, Values] | None:
    """The presolved problem and its start.

    None if no row can be removed, or if a value or a needed gradient is not finite once the start
    is clipped to the new bounds.
    """
    if not all_finite(user.given_start) or (reduction := presolve(user, entries)) is None:
        return None
    problem = Reduced(user, reduction.with_constants(entries))
    x = np.clip(user.start[problem.free], problem.lower, problem.upper)
    try:
        first = problem.probe(x)
        is_finite = first.are_finite()
        if is_finite and x.size < np.count_nonzero(user.lower < user.upper):
            # The multipliers of the newly fixed variables need a finite gradient.
            is_finite = all_finite(user.gradient(problem.inner_x(x)))
    except Stop:  # `maxfun` or `max_time` allows no second point.
        return None
    return (problem, first) if is_finite else None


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
