"""The one place that says solved, infeasible or unbounded.

It takes a stage's point and multipliers as guesses, and none of that stage's sizes or scales.
"""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays import Array, all_finite, excess, largest
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.feasibility import infeasibility, limit_units
from ..problem.violation import Violation
from ..status import Exit, Status
from .case import Case, Lead
from .corner import in_its_corner
from .descent import find_descent
from .farkas import certified, least_violation
from .feasibility import is_roughly_feasible, lead_from_violation, violated_rows
from .hull import surround
from .runaway import end_of_fall, has_run_away, refute_distant_minimum

_LESSENED = 1e-3  # of the violation: a smaller gain is no step towards removing it


class Verdict(NamedTuple):
    """The status of a point. A refusal is STALLED, and may have a `lead` to go on from."""

    status: Status
    point: Point
    lead: Lead | None = None


def verdict(case: Case, claim: Exit, point: Point, witness: Point | None = None) -> Verdict:
    """Check a stage's `claim` about `point`. A `witness` is another point that it has seen."""
    if claim is Exit.NOT_FINITE:
        return Verdict(Status.NOT_FINITE, point)
    if not point.is_finite():
        return Verdict(Status.STALLED, point)
    if claim is Exit.DIVERGED:
        return _unbounded(case, point)
    violated = violated_rows(case, point)
    if claim is Exit.STUCK:
        is_linear = np.count_nonzero(violated * case.problem.linear_rows)
        return _linear_conflict(case, point, False) if is_linear else Verdict(Status.STALLED, point)
    if claim is Exit.LEAST_VIOLATION:
        return _infeasible(case, point, violated)
    if np.count_nonzero(violated):
        return Verdict(Status.STALLED, point, lead_from_violation(case, point, violated))
    if (lead := refute_distant_minimum(case, point)) is not None:
        return Verdict(Status.STALLED, point, lead)
    if claim is Exit.KINK:
        found = surround(case, point)
        return (
            Verdict(Status.STALLED, point, found)
            if isinstance(found, Lead)
            else Verdict(Status.SOLVED, found)
        )
    lead = find_descent(case, point, witness, claim is Exit.AT_FLOOR)
    if lead is None and (corner := in_its_corner(case, point)) is not None:
        lead = find_descent(case, corner, None, False, keeps_jacobian=True)
    return Verdict(Status.SOLVED if lead is None else Status.STALLED, point, lead)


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


def _infeasible(case: Case, point: Point, violated: Array) -> Verdict:
    problem = case.problem
    if not np.count_nonzero(violated):
        return Verdict(Status.STALLED, point, Lead(point.x, np.maximum(abs(point.x), 1.0)))
    sides = np.sign(excess(point.constraints, problem.row_lower, problem.row_upper))
    weights = np.where((violated > 0) & (sides * point.y > 0), point.y, 0.0)
    if not np.count_nonzero((point.y != 0) & ~problem.linear_rows):
        if not np.count_nonzero(violated * problem.linear_rows):
            return Verdict(Status.STALLED, point, lead_from_violation(case, point, violated))
        return _linear_conflict(case, point, True)
    if not np.count_nonzero(weights):
        return Verdict(Status.STALLED, point, lead_from_violation(case, point, violated))
    violation = Violation(problem, weights)
    options = Options(tol=_LESSENED)
    own = case._replace(problem=violation, options=options, first_objective=inf)
    lead = find_descent(own, violation.project(point), None, False)
    return Verdict(Status.INFEASIBLE if lead is None else Status.STALLED, point, lead)


def _linear_conflict(case: Case, point: Point, is_least: bool) -> Verdict:
    """INFEASIBLE with a certificate, or else a lead that satisfies the linear rows."""
    if is_least and (proof := certified(case, point, point.y)) is not None:
        return Verdict(Status.INFEASIBLE, proof)
    if (found := least_violation(case, point)) is None:
        return Verdict(Status.STALLED, point)
    x, y = found
    if (proof := certified(case, point._replace(x=x), y)) is None:
        return Verdict(Status.STALLED, point, Lead(x, abs(x)))
    there = point if is_least else case.problem.evaluate(x)
    return Verdict(Status.INFEASIBLE, there._replace(y=proof.y, z=proof.z))


def _unbounded(case: Case, point: Point) -> Verdict:
    if np.count_nonzero(case.problem.linear_rows):  # huge terms can hide a conflict
        if (conflict := _linear_conflict(case, point, False)).status is Status.INFEASIBLE:
            return conflict
    if not is_roughly_feasible(case, point):
        return Verdict(Status.STALLED, point)
    lead = end_of_fall(case, point) if has_run_away(case, point) else Lead(point.x, abs(point.x))
    return Verdict(Status.UNBOUNDED if lead is None else Status.STALLED, point, lead)
