"""The one place that says solved, infeasible or unbounded.

It takes a stage's point, multipliers, sizes and curvature as guesses, and checks them by values.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays import Array, all_finite, excess, largest
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.feasibility import infeasibility, limit_units
from ..problem.violation import Violation
from ..status import Exit, Reason, Status
from .case import NO_HINTS, Case, Hints, Lead
from .farkas import certified, least_violation
from .feasibility import is_roughly_feasible, lead_from_violation, violated_rows
from .finding import Finding
from .minimum import at_a_kink, examine, glance
from .projection import restored
from .runaway import end_of_fall, has_run_away, is_running

_LESSENED = 1e-3  # of the violation: a smaller gain is no step towards removing it


class Verdict(NamedTuple):
    """The status of a point. A refusal is STALLED, and may have a `lead` to go on from.

    A feasible point has the `finding` of its test.
    """

    status: Status
    point: Point
    lead: Lead | None = None
    finding: Finding | None = None


def verdict(case: Case, claim: Exit, point: Point, hints: Hints = NO_HINTS) -> Verdict:
    """Judge a stage's last point. Its `claim` only says which test to try first."""
    refusal = Status.NOT_FINITE if claim is Exit.NOT_FINITE else Status.STALLED
    if not point.is_finite():
        return Verdict(refusal, point)
    if claim is Exit.DIVERGED:
        return _unbounded(case, point)
    violated = violated_rows(case, point)
    if not np.count_nonzero(violated):
        found = _feasible(case, claim, point, hints)
        return found._replace(status=refusal) if found.status is Status.STALLED else found
    if claim is Exit.LEAST_VIOLATION:
        return _infeasible(case, point, violated)
    if claim is Exit.STUCK and np.count_nonzero(violated * case.problem.linear_rows):
        return _linear_conflict(case, point, False)
    if claim in (Exit.STUCK, Exit.NOT_FINITE):
        return Verdict(refusal, point)
    return Verdict(Status.STALLED, point, lead_from_violation(case, point, violated))


def find_ray(case: Case, point: Point) -> Verdict | None:
    """UNBOUNDED, if a ray leads on from an iterate that has grown and fallen a long way.

    Further out, the rounding of a quadratic would hide the ray.
    """
    if not (point.is_finite() and is_running(case, point)):
        return None
    if (feasible := restored(case, point)) is None:
        return None
    downhill = case._replace(options=replace(case.options, saddles=False))
    found = _of_finding(case, glance(downhill, feasible, NO_HINTS))
    return found if found.status in (Status.UNBOUNDED, Status.INFEASIBLE) else None


def linear_conflict(case: Case, point: Point) -> Point | None:
    """A point with the proof, if this one violates linear rows that conflict."""
    if not (point.is_finite() and (violated_rows(case, point) * case.problem.linear_rows).any()):
        return None
    found = _linear_conflict(case, point, False)
    return found.point if found.status is Status.INFEASIBLE else None


def _feasible(case: Case, claim: Exit, point: Point, hints: Hints) -> Verdict:
    if claim in (Exit.STUCK, Exit.NOT_FINITE, Exit.LEAST_VIOLATION) and point.y.size:
        # The tolerance on rows is meant for an iteration that was closing in on them.
        if (feasible := restored(case, point._replace(y=point.y * (claim is Exit.STUCK)))) is None:
            return Verdict(Status.STALLED, point)
        point, hints = feasible, hints._replace(has_converged=False)
    finding = at_a_kink(case, point) if claim is Exit.KINK else None
    return _of_finding(case, finding or examine(case, point, hints))


def _of_finding(case: Case, finding: Finding) -> Verdict:
    point, lower = finding.point, finding.lower
    if finding.reason.confirms:
        return Verdict(Status.SOLVED, point, None, finding)
    if finding.reason is Reason.UNBOUNDED:
        assert lower is not None
        # The search allows for the rounding of linear rows, and others may have lost their terms.
        if np.count_nonzero(case.problem.violations(lower.constraints) * ~case.problem.linear_rows):
            there = case.problem.differentiate(lower)
            if not (there.is_finite() and is_roughly_feasible(case, there)):
                unknown = finding._replace(reason=Reason.UNDEFINED, lower=None)
                return Verdict(Status.STALLED, point, None, unknown)
        far = Verdict(Status.UNBOUNDED, point.moved_to(lower), None, finding)
        return _hidden_conflict(case, point) or far
    return Verdict(Status.STALLED, point, finding.lead, finding)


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
    own = case._replace(problem=violation, options=options, first_objective=0.0)
    finding = examine(own, violation.project(point), NO_HINTS)
    if finding.reason.confirms:
        return Verdict(Status.INFEASIBLE, point)
    return Verdict(Status.STALLED, point, finding.lead)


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


def _hidden_conflict(case: Case, point: Point) -> Verdict | None:
    """INFEASIBLE, if the linear rows have a conflict that the point's huge terms may hide."""
    if not np.count_nonzero(case.problem.linear_rows):
        return None
    conflict = _linear_conflict(case, point, False)
    return conflict if conflict.status is Status.INFEASIBLE else None


def _unbounded(case: Case, point: Point) -> Verdict:
    if (conflict := _hidden_conflict(case, point)) is not None:
        return conflict
    if not is_roughly_feasible(case, point):
        return Verdict(Status.STALLED, point)
    lead = end_of_fall(case, point) if has_run_away(case, point) else Lead(point.x, abs(point.x))
    return Verdict(Status.UNBOUNDED if lead is None else Status.STALLED, point, lead)
