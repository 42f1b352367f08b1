"""The one place that says solved, infeasible or unbounded.

It takes a stage's point, multipliers, sizes and curvature as guesses, and checks them by values.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays import Array, all_finite, dot, excess, largest
from ..linalg.matrix import row_maxima
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.feasibility import infeasibility, limit_units
from ..problem.violation import Violation
from ..status import Exit, Reason, Status
from ..tolerances import ACCEPTABLE
from .context import NO_HINTS, Hints, SolveContext
from .divergence import follow_ray, has_diverged, is_diverging
from .farkas import certified, least_violation
from .feasibility import is_roughly_feasible, violated_rows
from .finding import Finding
from .minimum import at_a_kink, examine, first_round
from .projection import restored

_VIOLATION_TOL = 1e-3  # A smaller relative decrease does not count as reducing the violation.
_SLIGHT_LEFT = 1e-3  # A projection may leave this fraction of a slight violation.


class Verdict(NamedTuple):
    """The status of a point. A refusal is STALLED, and may have a `restart` to go on from.

    A feasible point has the `finding` of its test.
    """

    status: Status
    point: Point
    restart: Array | None = None
    finding: Finding | None = None


def verdict(context: SolveContext, claim: Exit, point: Point, hints: Hints = NO_HINTS) -> Verdict:
    """Judge a stage's last point. Its `claim` only says which test to try first."""
    refusal = Status.NOT_FINITE if claim is Exit.NOT_FINITE else Status.STALLED
    if not point.is_finite():
        return Verdict(refusal, point)
    if claim is Exit.DIVERGED:
        return _unbounded(context, point)
    violated = violated_rows(context, point)
    if claim is Exit.CONVERGED and _is_slight(context, point, violated):
        within = np.where(violated > 0, _SLIGHT_LEFT * violated, inf)
        if (feasible := restored(context, point, within)) is not None:
            point, violated, hints = feasible, 0 * violated, hints._replace(has_converged=False)
    if not np.count_nonzero(violated):
        found = _feasible(context, claim, point, hints)
        return found._replace(status=refusal) if found.status is Status.STALLED else found
    if claim is Exit.LEAST_VIOLATION:
        return _infeasible(context, point, violated)
    if claim is Exit.STUCK and np.count_nonzero(violated * context.problem.linear_rows):
        return _linear_conflict(context, point, False)
    if claim in (Exit.STUCK, Exit.NOT_FINITE):
        return Verdict(refusal, point)
    return Verdict(Status.STALLED, point, point.x)


def find_ray(context: SolveContext, point: Point) -> Verdict | None:
    """UNBOUNDED, if the objective falls without limit along a ray from a diverging iterate.

    Further out, the rounding of a quadratic would hide the ray. If the linear rows turn out to
    conflict, the verdict is INFEASIBLE.
    """
    if not (point.is_finite() and is_diverging(context, point)):
        return None
    if (feasible := restored(context, point)) is None:
        return None
    no_saddles = context._replace(options=replace(context.options, saddles=False))
    found = _of_finding(context, first_round(no_saddles, feasible, NO_HINTS))
    return found if found.status in (Status.UNBOUNDED, Status.INFEASIBLE) else None


def linear_conflict(context: SolveContext, point: Point) -> Point | None:
    """A point with Farkas multipliers, if this one violates linear rows that conflict."""
    is_linear = context.problem.linear_rows
    if not (point.is_finite() and (violated_rows(context, point) * is_linear).any()):
        return None
    found = _linear_conflict(context, point, False)
    return found.point if found.status is Status.INFEASIBLE else None


def _is_slight(context: SolveContext, point: Point, violated: Array) -> bool:
    """Whether rows are violated, but by so little beside their slopes that a stage would stop.

    That happens where a row's terms are tiny, and a restart would only end the same way.
    """
    assert point.jacobian is not None
    if not np.count_nonzero(violated):
        return False
    slopes = row_maxima(point.jacobian, np.maximum(abs(point.x), 1.0))
    return not np.count_nonzero(violated > ACCEPTABLE * slopes)


def _feasible(context: SolveContext, claim: Exit, point: Point, hints: Hints) -> Verdict:
    if claim in (Exit.STUCK, Exit.NOT_FINITE, Exit.LEAST_VIOLATION) and point.y.size:
        # The tolerance on rows is meant for a converging iteration, so this point is projected.
        feasible = restored(context, point._replace(y=point.y * (claim is Exit.STUCK)))
        if feasible is None:
            return Verdict(Status.STALLED, point)
        point, hints = feasible, hints._replace(has_converged=False)
    finding = at_a_kink(context, point) if claim is Exit.KINK else None
    return _of_finding(context, finding or examine(context, point, hints))


def _of_finding(context: SolveContext, finding: Finding) -> Verdict:
    point, lower = finding.point, finding.lower
    if finding.reason.confirms:
        return Verdict(Status.SOLVED, point, None, finding)
    if finding.reason is Reason.UNBOUNDED:
        assert lower is not None
        # The search allows for rounding in linear rows, but other rows may have lost their terms.
        problem = context.problem
        if np.count_nonzero(problem.violations(lower.constraints) * ~problem.linear_rows):
            there = problem.differentiate(lower)
            if not (there.is_finite() and is_roughly_feasible(context, there)):
                unknown = finding._replace(reason=Reason.UNDEFINED, lower=None)
                return Verdict(Status.STALLED, point, None, unknown)
        far = Verdict(Status.UNBOUNDED, point.moved_to(lower), None, finding)
        return _hidden_conflict(context, point) or far
    return Verdict(Status.STALLED, point, finding.restart, finding)


def verdict_at_once(problem: Problem, point: Point, options: Options) -> Verdict | None:
    """The verdict on the user's own start, if there is nothing to iterate on."""
    lower, upper = problem.row_lower, problem.row_upper
    if not all_finite(point.x):
        unknown = point._replace(objective=np.nan, constraints=np.full(lower.size, np.nan))
        return Verdict(Status.NOT_FINITE, unknown)
    if np.count_nonzero(is_empty := (lower > upper) | (lower == inf) | (upper == -inf)):
        return Verdict(Status.INFEASIBLE, point._replace(y=1.0 * is_empty))
    if point.x.size:
        return None
    if not all_finite(np.append(point.constraints, point.objective)):
        return Verdict(Status.NOT_FINITE, point)
    relative = infeasibility(problem.violations(point.constraints), limit_units(problem))
    return Verdict(Status.INFEASIBLE if largest(relative) > options.catol else Status.SOLVED, point)


def _infeasible(context: SolveContext, point: Point, violated: Array) -> Verdict:
    problem = context.problem
    sides = np.sign(excess(point.constraints, problem.row_lower, problem.row_upper))
    weights = np.where((violated > 0) & (sides * point.y > 0), point.y, 0.0)
    if not np.count_nonzero((point.y != 0) & ~problem.linear_rows):
        if not np.count_nonzero(violated * problem.linear_rows):
            return Verdict(Status.STALLED, point, point.x)
        return _linear_conflict(context, point, True)
    if not np.count_nonzero(weights):
        return Verdict(Status.STALLED, point, point.x)
    # The weighted violation is scaled to 1, since a far smaller one would count as converged to 0.
    unit = dot(abs(weights), violated)
    violation = Violation(problem, weights / unit)
    scaled = violation.project(point._replace(y=point.y / unit, z=point.z / unit))
    options = Options(tol=_VIOLATION_TOL, margin=_VIOLATION_TOL)
    subproblem = context._replace(problem=violation, options=options, first_objective=0.0)
    finding = examine(subproblem, scaled, NO_HINTS)
    if finding.reason.confirms:
        return Verdict(Status.INFEASIBLE, point)
    return Verdict(Status.STALLED, point, finding.restart)


def _linear_conflict(context: SolveContext, point: Point, is_least: bool) -> Verdict:
    """INFEASIBLE with a certificate, or else a restart that satisfies the linear rows."""
    if is_least and (proof := certified(context, point, point.y)) is not None:
        return Verdict(Status.INFEASIBLE, proof)
    if (found := least_violation(context, point)) is None:
        return Verdict(Status.STALLED, point)
    x, y = found
    if (proof := certified(context, point._replace(x=x), y)) is None:
        return Verdict(Status.STALLED, point, x)
    there = point if is_least else context.problem.evaluate(x)
    return Verdict(Status.INFEASIBLE, there._replace(y=proof.y, z=proof.z))


def _hidden_conflict(context: SolveContext, point: Point) -> Verdict | None:
    """INFEASIBLE, if the linear rows have a conflict that rounding at a huge x may hide."""
    if not np.count_nonzero(context.problem.linear_rows):
        return None
    conflict = _linear_conflict(context, point, False)
    return conflict if conflict.status is Status.INFEASIBLE else None


def _unbounded(context: SolveContext, point: Point) -> Verdict:
    if (conflict := _hidden_conflict(context, point)) is not None:
        return conflict
    if not is_roughly_feasible(context, point):
        return Verdict(Status.STALLED, point)
    restart = follow_ray(context, point) if has_diverged(context, point) else point.x
    return Verdict(Status.UNBOUNDED if restart is None else Status.STALLED, point, restart)
