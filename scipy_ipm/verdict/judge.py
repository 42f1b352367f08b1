"""The one place that says solved, infeasible or unbounded.

It takes a method's point, multipliers and curvature as guesses, and checks them by values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from ..arrays import Array, all_finite, dot, excess, largest
from ..model.context import SolveContext
from ..options import Options
from ..problem.base import Point, Problem, Values
from ..problem.feasibility import backward_errors, is_roughly_feasible, limit_units, relative
from ..problem.violation import Violation
from ..state import State, cold_start
from ..status import Exit, Reason
from ..tolerances import ACCEPTABLE
from .divergence import follow_ray, further_out, has_diverged, is_diverging
from .farkas import certified, least_violation
from .feasibility import rests_on_secants, rests_on_sizes, violated_rows
from .kink import at_a_kink
from .minimum import examine
from .newton_round import newton_round
from .projection import restored
from .record import Verdict
from .runaway import find_asymptote, from_height

_VIOLATION_TOL = 1e-3  # A smaller relative decrease does not count as reducing the violation.
_GIVEN_UP = Exit.STALLED, Exit.NOT_FINITE, Exit.LEAST_VIOLATION


def judge(
    context: SolveContext, state: State, go_on: Callable[[Verdict], Point | None] | None = None
) -> Verdict:
    """Judge a method's last point. Its exit only says which test to try first.

    See `examine` for `go_on`.
    """
    point, claim = state.point, state.exit
    if not point.is_finite():
        return Verdict(Reason.NOT_FINITE, state)
    if claim is Exit.DIVERGED:
        return _unbounded(context, state)
    if point.y.size and np.count_nonzero(violated := violated_rows(context, point)):
        if claim is Exit.BALANCED and (feasible := restored(context, point)) is not None:
            return judge(context, state.at(feasible))  # A penalty has left a slight violation.
        if claim is Exit.LEAST_VIOLATION:
            return _infeasible(context, state, violated)
        if claim is Exit.STALLED and np.count_nonzero(violated * context.problem.linear_rows):
            return linear_conflict(context, state)
        return Verdict(Reason.VIOLATED, state, lower=None if claim in _GIVEN_UP else point.values)
    if rests_on_secants(context, point):
        return Verdict(Reason.VIOLATED, state)
    if context.options.catol <= ACCEPTABLE and rests_on_sizes(context, point):
        if (feasible := restored(context, point)) is None:
            return Verdict(Reason.VIOLATED, state)
        state = state.at(point := feasible)
    if state.tested and abs(point.objective - state.tested.objective) <= state.tested.margin:
        return Verdict(Reason.MINIMUM, state)
    if claim in _GIVEN_UP and point.y.size:
        # The verdict's tolerance is meant for a converging iteration, so this point is projected.
        point = point._replace(y=point.y * (claim is Exit.STALLED))
        feasible, errors = (
            restored(context, point),
            backward_errors(context.problem, point, context.first),
        )
        if feasible is None and not largest(errors) <= context.options.catol:
            return Verdict(Reason.VIOLATED, state)
        state = state.at(feasible or point)
    if claim is Exit.NOISE_FLOOR or claim is Exit.STALLED:
        state = state._replace(is_noisy=True)
    found = at_a_kink(context, state) if claim is Exit.BALANCED else None
    found = found or _smooth(context, state, go_on)
    if found.reason.confirms and found.probes and (tolerance := found.probes.tolerance).is_far_out:
        if (lower := further_out(context, found.point, tolerance.margin)) is not None:
            return found._replace(reason=Reason.SLOPE, lower=lower)
    return _along_the_ray(context, found) if found.reason is Reason.UNBOUNDED else found


def _smooth(
    context: SolveContext, state: State, go_on: Callable[[Verdict], Point | None] | None
) -> Verdict:
    """The test for a minimum. Towards an asymptote, where no steps settle, the margin suffices."""
    if asymptote := find_asymptote(context, Verdict(Reason.UNTESTED, state)):
        context = from_height(context, state.point, asymptote.height)._replace(is_coarse=True)
    found = examine(context, state, go_on)
    if not found.reason.confirms:
        return found
    if not asymptote and (found.idle is not None or (found.model and found.model.basis.size)):
        asymptote = find_asymptote(context, found)
    return found._replace(runaway=asymptote.variables) if asymptote else found


def find_ray(context: SolveContext, state: State) -> Verdict | None:
    """UNBOUNDED, if the objective falls without limit along a ray from a diverging iterate.

    Further out, the rounding of a quadratic would hide the ray. If the linear rows turn out to
    conflict, the verdict is INFEASIBLE.
    """
    if not (state.point.is_finite() and is_diverging(context, state.point)):
        return None
    if (feasible := restored(context, state.point)) is None:
        return None
    no_saddles = context._replace(options=replace(context.options, saddles=False))
    if (found := newton_round(no_saddles, State(feasible))).reason is not Reason.UNBOUNDED:
        return None
    found = _along_the_ray(context, found)
    return None if found.reason is Reason.UNDEFINED else found


def find_conflict(context: SolveContext, state: State) -> Verdict | None:
    """INFEASIBLE, if a method has given up outside linear rows that prove to conflict."""
    point, is_linear = state.point, context.problem.linear_rows
    if not (is_linear.any() and point.is_finite()):
        return None
    is_outside = (violated_rows(context, point) * is_linear).any()
    return _hidden_conflict(context, state) if is_outside else None


def verdict_at_once(problem: Problem, first: Values, options: Options) -> Verdict | None:
    """The verdict on the user's own start, if there is nothing to iterate on."""
    lower, upper, y = problem.row_lower, problem.row_upper, 0 * problem.limit_sizes
    if not all_finite(first.x):
        return Verdict(
            Reason.NOT_FINITE, cold_start(problem, first.x)._replace(exit=Exit.NOT_FINITE)
        )
    if y.size and np.count_nonzero(y := 1.0 * ((lower > upper) | (lower == inf) | (upper == -inf))):
        return Verdict(Reason.INFEASIBLE, State(first.without_derivatives()._replace(y=y)))
    if first.x.size:
        return None
    if not first.are_finite():
        return Verdict(Reason.NOT_FINITE, State(first.without_derivatives(), Exit.NOT_FINITE))
    error = largest(relative(problem.violations(first.constraints), limit_units(problem)))
    reason = Reason.INFEASIBLE if error > options.catol else Reason.MINIMUM
    return Verdict(reason, State(first.without_derivatives()))


def linear_conflict(context: SolveContext, state: State, is_least: bool = False) -> Verdict:
    """INFEASIBLE with a certificate, or else a point to go on from that meets the linear rows."""
    point = state.point
    if is_least and (proof := certified(context, point, point.y)) is not None:
        return Verdict(Reason.INFEASIBLE, state.at(proof))
    if (found := least_violation(context, point)) is None:
        return Verdict(Reason.VIOLATED, state)
    x, y = found
    if (proof := certified(context, point._replace(x=x), y)) is None:
        return Verdict(Reason.VIOLATED, state, lower=context.problem.probe(x))
    there = point if is_least else context.problem.evaluate(x)
    return Verdict(Reason.INFEASIBLE, state.at(there._replace(y=proof.y, z=proof.z)))


def _infeasible(context: SolveContext, state: State, violated: Array) -> Verdict:
    problem, point = context.problem, state.point
    sides = np.sign(excess(point.constraints, problem.row_lower, problem.row_upper))
    weights = np.where((violated > 0) & (sides * point.y > 0), point.y, 0.0)
    is_linear = not np.count_nonzero((point.y != 0) & ~problem.linear_rows)
    if is_linear and np.count_nonzero(violated * problem.linear_rows):
        return linear_conflict(context, state, True)
    if is_linear or not np.count_nonzero(weights):
        return Verdict(Reason.VIOLATED, state, lower=point.values)
    # The weighted violation is scaled to 1, since a far smaller one would count as converged to 0.
    unit = dot(abs(weights), violated)
    violation = Violation(problem, weights / unit)
    scaled = violation.project(point._replace(y=point.y / unit, z=point.z / unit))
    options, first = (
        Options(tol=_VIOLATION_TOL, margin=_VIOLATION_TOL),
        context.first._replace(objective=0.0),
    )
    subproblem = context._replace(problem=violation, options=options, first=first)
    if (found := examine(subproblem, State(scaled, Exit.CONVERGED))).reason.confirms:
        return Verdict(Reason.INFEASIBLE, state)
    return Verdict(Reason.VIOLATED, state, lower=problem.probe(found.lowest.x))


def _along_the_ray(context: SolveContext, found: Verdict) -> Verdict:
    """The verdict at the far end of a ray that the search has found, if the rows hold there."""
    # The search allows for rounding in linear rows, but other rows may have lost their terms.
    problem, far = context.problem, found.lowest
    if np.count_nonzero(problem.violations(far.constraints) * ~problem.linear_rows):
        there = problem.differentiate(far)
        if not (there.is_finite() and is_roughly_feasible(problem, there, context.options.catol)):
            return found._replace(reason=Reason.UNDEFINED, lower=None)
    conflict = _hidden_conflict(context, found.state)
    return conflict or found._replace(state=found.state.at(found.point.moved_to(far)))


def _hidden_conflict(context: SolveContext, state: State) -> Verdict | None:
    """INFEASIBLE, if the linear rows have a conflict that rounding at a huge x may hide."""
    if not np.count_nonzero(context.problem.linear_rows):
        return None
    conflict = linear_conflict(context, state)
    return conflict if conflict.reason is Reason.INFEASIBLE else None


def _unbounded(context: SolveContext, state: State) -> Verdict:
    if (conflict := _hidden_conflict(context, state)) is not None:
        return conflict
    if not is_roughly_feasible(context.problem, point := state.point, context.options.catol):
        return Verdict(Reason.FAR_OUT, state)
    last = follow_ray(context, point) if has_diverged(context, point) else point.values
    if last is not None and last.x is point.x:  # Nothing falls along the ray.
        return judge(context, state._replace(exit=Exit.STALLED))
    return Verdict(Reason.UNBOUNDED if last is None else Reason.FAR_OUT, state, lower=last)
