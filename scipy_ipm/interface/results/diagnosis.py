"""The result's message: what happened, in the user's terms, and what to try next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from math import isfinite
from typing import Any

import numpy as np

from ...arrays import Array, Mask, all_finite, excess, max_norm
from ...model.local_model import Evidence
from ...problem.base import Point
from ...status import Reason, Status, Stop
from ...tolerances import NOISE_MARGIN
from ...verdict.record import Verdict
from ..differentiation.check import suspect_derivatives
from ..model import UserProblem

Conflict = dict[str, Any]

_MAX_LISTED = 8  # A message lists this many names at most.
_MAX_QUOTED = 300  # A message quotes this many characters of a user's exception at most.
_FIXED = "All independent variables were fixed by bounds"
_CONTINUE = "or continue from this result with the option `warm_start`."
_MESSAGES = {
    Status.SOLVED: "Optimization terminated successfully.",
    Status.ITERATION_LIMIT: f"Iteration limit reached. Raise `maxiter`, {_CONTINUE}",
    Status.EVALUATION_LIMIT: f"Evaluation limit reached. Raise `maxfun`, supply `jac`, {_CONTINUE}",
    Status.TIME_LIMIT: f"Time limit reached. Raise `max_time`, {_CONTINUE}",
    Status.TARGET_REACHED: "Stopped at a feasible point below `f_target`. Drop it to go on.",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}
_BEFORE_THAT = " Before that, the constraints were found in conflict. "
_AT_A_KINK = (
    "Optimization terminated successfully, at a kink: the functions are not smooth here, and the "
    "gradients around the point balance."
)
_ON_A_PLATEAU = (
    " It lies on a plateau, where these have no effect: {}. "
    "If they should, the model has saturated, and another x0 may lead to a lower point."
)
_RUNNING_AWAY = (
    " These have no finite best value, as the objective levels off while they run away: {}. "
    "Bound or penalise them, or drop them from the model."
)
_PARTLY_CHECKED = (
    " The problem is too large for every direction to be checked. The {} most suspicious ones "
    "were, and showed no way down."
)
_UNRESOLVED = (
    "The point could not be confirmed as a minimum. It lies in a narrow valley, of which too many "
    "directions are left to check. Centre and scale the data, or supply `hess`."
)
_REPLACED = (
    " The supplied {} disagrees with the function's values, so differences took its place. "
    "Use the option `check_derivatives` to find the entries."
)
_OUTSIDE = (
    " Exceptions taken for the edge of a function's domain: {}. "
    "At the first, {}. See the option `domain_errors`."
)
_WITHIN_NOISE = (
    "Optimization terminated successfully, as far as noise allows: values vary by about {:.1g}, "
    "and up to {:.1g} may be left to gain."
)
_IN_NOISE = (
    " The cause is noise: values vary by about {:.1g}, which hides the way down. Tighten the "
    "simulation's tolerance, draw more samples, or bound the variables where the formula is exact."
)
_CAUSES = {
    Reason.SLOPE: "The objective was still falling, but too slowly to follow. Rescale or bound the "
    "variables, or continue from this result.",
    Reason.UNDEFINED: "The functions are undefined, or the constraints cannot be met, right beside "
    "it. State their domain as bounds, or try another x0.",
    Reason.VIOLATED: "No step lowered the violation. Check the constraints, or try another x0.",
    Reason.FAR_OUT: "Some variables have grown huge. Bound them, or try another x0.",
}
_CAUSES |= dict.fromkeys((Reason.UNSETTLED, Reason.SADDLE, Reason.HIGHER), _CAUSES[Reason.SLOPE])
_NOT_SMOOTH = (
    "Check that the functions are smooth there (no abs, max or rounding), or try another x0."
)


def explain(
    user: UserProblem, verdict: Verdict, point: Point, full_x: Callable[[Array], Array]
) -> tuple[str, list[Conflict]]:
    """The message for a verdict, whose point in all variables is `point`, and any conflicts."""
    message, conflicts = _explained(user, verdict, point, full_x)
    return message + remarks(user, verdict, full_x), conflicts


def remarks(user: UserProblem, verdict: Verdict | None, full_x: Callable[[Array], Array]) -> str:
    """Sentences on a plateau, wrong derivatives and domain errors, each after a space."""
    text = _REPLACED.format(_listing(user.replaced)) if user.replaced else ""
    if (errors := user.cost.fun.budget.domain_errors).count:
        text += _OUTSIDE.format(errors.count, errors.first[:_MAX_QUOTED].rstrip("."))
    if verdict is None or not verdict.reason.confirms:
        return text
    is_partial = (model := verdict.model) is not None and model.evidence is Evidence.PARTIAL
    if checked := len(model.basis) if model and is_partial else verdict.checked:
        text = _PARTLY_CHECKED.format(checked) + text

    def names(variables: Mask) -> str:
        marked = np.isnan(full_x(np.where(variables, np.nan, verdict.point.x)))
        return _listing([f"x[{j}]" for j in np.flatnonzero(marked).tolist()])

    idle = verdict.idle
    if verdict.runaway is not None:
        text = _RUNNING_AWAY.format(names(verdict.runaway)) + text
        idle = None if idle is None else idle & ~verdict.runaway
    return _ON_A_PLATEAU.format(names(idle)) + text if idle is not None and idle.any() else text


def _explained(
    user: UserProblem, verdict: Verdict, point: Point, full_x: Callable[[Array], Array]
) -> tuple[str, list[Conflict]]:
    status, state, is_fixed = verdict.status, verdict.state, not verdict.point.x.size
    if verdict.reason is Reason.INFEASIBLE:
        conflicts = _conflicts(user, point)
        limit = "" if status is Status.INFEASIBLE else _MESSAGES[status] + _BEFORE_THAT
        return limit + _infeasible(conflicts, is_fixed), conflicts
    if status is Status.SOLVED and is_fixed:
        return _FIXED + (" at values that satisfy the constraints." if user.blocks else "."), []
    if status is Status.SOLVED:
        return _solved(verdict), []
    if status is Status.NOT_FINITE:
        if state.non_finite_x is None:
            return _not_finite(user, point, point.x), []
        return _not_finite(user, None, full_x(state.non_finite_x)), []
    if status is Status.UNBOUNDED:
        return _unbounded(user, point), []
    if status is Status.STALLED and verdict.reason is Reason.UNRESOLVED:
        return _UNRESOLVED, []
    return _stalled(user, verdict, point) if status is Status.STALLED else _MESSAGES[status], []


def _solved(verdict: Verdict) -> str:
    if verdict.reason is Reason.KINK:
        return _AT_A_KINK
    if verdict.is_limited_by_noise:
        return _WITHIN_NOISE.format(verdict.noise, NOISE_MARGIN * verdict.noise)
    return _MESSAGES[Status.SOLVED]


def _listing(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + more


def _conflicts(user: UserProblem, point: Point) -> list[Conflict]:
    """The rows and bounds that carry a multiplier where the violation is least."""
    outside, conflicts = abs(excess(point.constraints, user.row_lower, user.row_upper)), []
    involved = point.y != 0 if point.y.any() else outside > 0
    involved |= user.row_lower > user.row_upper
    pushes = np.where(point.y, point.y, excess(point.constraints, user.row_lower, user.row_upper))
    for index, block in enumerate(user.blocks):
        for row in np.flatnonzero(involved[block.rows]).tolist():
            violation = float(outside[block.rows][row])
            conflicts.append(
                {
                    "name": block.row_name(row),
                    "kind": "constraint",
                    "index": index,
                    "row": row,
                    "side": "upper" if pushes[block.rows][row] > 0 else "lower",
                    "violation": violation,
                }
            )
    for index in np.flatnonzero(point.z).tolist():
        conflicts.append(
            {
                "name": f"bounds[{index}]",
                "kind": "bound",
                "index": index,
                "row": None,
                "side": "upper" if point.z[index] > 0 else "lower",
                "violation": 0.0,
            }
        )
    return conflicts


def _infeasible(conflicts: list[Conflict], is_fixed: bool) -> str:
    worst = max((conflict["violation"] for conflict in conflicts), default=np.nan)
    names = _listing([f"{conflict['name']} ({conflict['side']})" for conflict in conflicts])
    if is_fixed:
        return (
            f"{_FIXED}, but there they violate {names}, by up to {worst:.3g}. "
            "Free a variable, or relax these."
        )
    return (
        f"The problem is infeasible: no point was found that satisfies {names}"
        f"{' together' if len(conflicts) > 1 else ''}; the violation stays at {worst:.3g}. "
        "Relax or correct one of these (see the field `conflicts`). If they are nonlinear, "
        "another x0 may also help."
    )


def _not_finite(user: UserProblem, known: Point | None, x: Array) -> str:
    if not all_finite(x):
        index = int(np.argmin(np.isfinite(x)))
        return f"x0[{index}] is NaN or infinite. Give a finite starting point."
    where = "at the starting point" if known else "along every step from the returned point"
    name = "fun or a constraint"
    with suppress(Stop):  # `maxfun` or `max_time` may leave no call for finding out.
        name = _non_finite_function(user, known, x) or name
    return (
        f"{name} returned NaN or an infinity {where}. Check its "
        "data, and use bounds or another x0 to stay where it is defined."
    )


def _non_finite_function(user: UserProblem, known: Point | None, x: Array) -> str | None:
    values = known.constraints if known else user.constraints(x)
    for block in user.blocks:
        if not all_finite(values[block.rows]):
            return block.row_name(int(np.argmin(np.isfinite(values[block.rows]))))
    if not isfinite(known.objective if known else user.objective(x)):
        return user.cost.fun.name
    for function in user.functions:
        jacobian = user.jacobian_of(function, x)
        if not all_finite(jacobian if isinstance(jacobian, np.ndarray) else jacobian.data):
            return (function.jac or function.fun).name
    return None


def _unbounded(user: UserProblem, point: Point) -> str:
    growth = abs(point.x - user.start) / np.maximum(abs(user.start), 1.0)
    diverging = np.flatnonzero(growth >= min(growth.max(), max(growth.max() ** 0.4, 10.0)))
    names = _listing([f"x[{j}] ({point.x[j]:.2g})" for j in diverging.tolist()])
    return (
        f"The problem is unbounded: the objective keeps falling ({point.objective:.3g}) as these "
        f"run away: {names}. Bound them, or check for a missing constraint or a wrong sign."
    )


def _stalled(user: UserProblem, verdict: Verdict, point: Point) -> str:
    violation = max_norm(excess(point.constraints, user.row_lower, user.row_upper))
    head = f"Stalled at a point that is not a confirmed minimum (violation {violation:.2g})."
    if verdict.is_limited_by_noise:
        return head + _IN_NOISE.format(verdict.noise)
    suspects: list[str] = []
    with suppress(Stop):
        suspects = suspect_derivatives(user, point.x)
    if suspects:
        return (
            f"{head} The likely cause is a wrong derivative: {_listing(suspects)} disagrees with "
            "finite differences. Use the option `check_derivatives` to find the entries."
        )
    reason = Reason.VIOLATED if violation and not verdict.is_tested else verdict.reason
    return f"{head} {_CAUSES.get(reason, _NOT_SMOOTH)}"
