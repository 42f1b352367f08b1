"""A confirmed minimum, with its active limits and the inverse of its curvature along them."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.optimize import OptimizeWarning

from ..arrays import Array, Indices, irregular
from ..caller import warn_caller
from ..interface.differentiation.check import JacobianChecker
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..interface.reducing import without_fixed_variables
from ..model.active_set import ActiveSet
from ..model.context import SolveContext
from ..model.estimate import estimate_active_set, lagrangian_noise, measure_noise
from ..options import Options
from ..problem.base import Point
from ..problem.reduced import Reduced
from ..state import State
from ..status import Reason
from ..verdict.judge import judge
from ..verdict.record import Verdict
from ..verdict.runaway import lone_runaways
from .given import is_beside_origin, name_of, prepared, worst_violation
from .inverse import inverse_curvature

_MAX_VIOLATION = 1e-4  # No method calls a point with a larger violation feasible.
# Newton's steps may still lower the objective by the first fraction of |f|, plus the second of its
# scale near 0, which is at most the third. Other methods stop this early.
_MAX_DECREASE, _MAX_DECREASE_NEAR_ZERO, _LARGEST_SCALE = 1e-5, 0.1, 1e-3
_NEAR_ORIGIN = 1e-2  # They also stop this far from a minimum at the origin.
_MAX_NEWTON_STEPS = 20  # Each of these steps lowers the objective by at least the verdict's margin.
# The probes aim at a second difference of this many times the noise, so that the curvature has
# enough digits.
_RISE_OVER_NOISE = 1e6
# A limit counts as active within this fraction of its width (`ActiveSet.widths`).
_ACTIVE_DISTANCE = 0.03
# A row is dependent if it has more than this share in a combination of rows that cancels.
_DEPENDENT_SHARE = 1e-3
_MAX_NAMES = 8  # A warning lists this many names, and only counts the rest.
_TOO_ROUGH = "the functions are too noisy, or too far from quadratic, to measure it to 1%"
_CAUSES = {
    Reason.KINK: "the functions have a kink there",
    Reason.WRONG_DERIVATIVE: "a supplied derivative disagrees with the values; see `verify`",
    Reason.UNDEFINED: "the functions are not finite around it",
}


class Optimum:
    """Raises `ValueError` unless `x` is a local minimum of `user`, with a curvature to trust.

    Attributes
    ----------
    reduced : Reduced
        The problem without its fixed variables. The other attributes refer to it.
    active : ActiveSet
        The active set at the minimum itself, to which Newton's steps have led from `x`.
    inverse : InverseCurvature
    """

    def __init__(self, user: UserProblem, x: Array, budget: EvaluationBudget) -> None:
        self._user, self._runaway = user, np.zeros(x.size, bool)
        is_fixed = self._runaway.copy()
        # The others are judged with a variable that runs away fixed, as if its limit were reached.
        while True:
            problem = self.reduced = without_fixed_variables(user, is_fixed)
            context, state = _prepared(user, problem, x, budget)
            coarse = context._replace(options=replace(context.options, margin=_MAX_DECREASE))
            running = lone_runaways(coarse, point := state.point)
            is_fixed[problem.free[running]] = True
            if running.size and not running.any():
                context, found = _minimum_near(context, state, problem, budget)
                point = found.point
                if found.runaway is not None:  # One is enough to stop them all.
                    running = found.runaway
                    is_fixed[problem.free[np.argmax(abs(point.x) * running)]] = True
            if not running.any():
                break
            self._runaway[problem.free[running]] = True
        context = context._replace(is_precise=True)
        with closing(active := estimate_active_set(context, state.at(point))[0]):
            noise, tolerance = measure_noise(active), active.probes.tolerance
        level = max(lagrangian_noise(noise, active.point), tolerance.noise)
        context = context._replace(least_rise=_RISE_OVER_NOISE * level)
        state = state._replace(point=active.point, noise=noise)
        active, hessian = estimate_active_set(context, state)
        is_active = np.minimum(active.below, active.above) <= _ACTIVE_DISTANCE * active.widths
        self._weak = np.flatnonzero(is_active & ~active.is_held & (active.widths > 0))
        is_held = active.is_held = active.is_held | is_active

        def moved(x: Array) -> ActiveSet:
            there = state.at(problem.differentiate(problem.probe(x), active.point))
            if not there.point.is_finite():
                return active
            with closing(other := estimate_active_set(context, there)[0]):
                other.is_held, other.probes = is_held, active.probes._replace(point=other.point)
                other.normals = active.normals
            return other

        with closing(active):
            self.inverse = inverse_curvature(active, state, hessian, moved)
        self.active = self.inverse.active
        self._dependent = self._dependent_rows()

    def close(self) -> None:
        """Release the factorisations."""
        self.inverse.close()
        self.active.close()

    @property
    def undetermined(self) -> Indices:
        """The user's variables that can move with no change in the objective."""
        return np.union1d(
            self.reduced.free[self.inverse.undetermined], np.flatnonzero(self._runaway)
        )

    @property
    def unsure(self) -> Indices:
        """The other variables of the user's for which the curvature cannot be measured to 1%."""
        return np.setdiff1d(self.reduced.free[self.inverse.unsure], self.undetermined)

    def report(self, wanted: Indices) -> None:
        """Warn of doubtful limits and `wanted` variables. Raise if none of those can be trusted."""
        unsure, lost = (np.intersect1d(own, wanted) for own in (self.unsure, self.undetermined))
        if unsure.size and np.isin(wanted, np.append(unsure, lost)).all():
            raise ValueError(f"The curvature at result.x cannot be trusted: {_TOO_ROUGH}.")
        doubts = {
            "Weakly active, so that the answer holds on one side only": self._names(self._weak),
            "Dependent on other active limits, so that they cannot move alone": self._names(
                self._dependent
            ),
            "Not determined by the problem": [f"x[{j}]" for j in lost],
            f"Given as NaN, because {_TOO_ROUGH}": [f"x[{j}]" for j in unsure],
        }
        for text, names in doubts.items():
            if names:
                more = f" and {len(names) - _MAX_NAMES} more" * (len(names) > _MAX_NAMES)
                warn_caller(f"{text}: {', '.join(names[:_MAX_NAMES])}{more}.", OptimizeWarning)

    def _names(self, limits: Iterable[int]) -> list[str]:
        m = self._user.row_lower.size
        return [
            name_of(self._user, int(i if i < m else m + self.reduced.free[i - m])) for i in limits
        ]

    def _dependent_rows(self) -> Indices:
        """The held rows that are linearly dependent, so that `Jᵀy` does not determine their y."""
        normals, is_held = self.active.normals, self.active.is_held
        rows = np.flatnonzero(normals.parts(is_held)[0])
        given = irregular(rows.size)
        force = normals.block(is_held, not normals.is_dense).T @ given
        found = normals.projector(is_held).split(force)[1]
        return rows[abs(found - given) > _DEPENDENT_SHARE]


def _prepared(
    user: UserProblem, problem: Reduced, x: Array, budget: EvaluationBudget
) -> tuple[SolveContext, State]:
    """The context and the state at `x`, unless it is plainly no minimum."""
    if not (first := problem.probe(user.start[problem.free])).are_finite():
        raise ValueError("result.x is no minimum: the functions are not finite there.")
    options, checker = Options(catol=_MAX_VIOLATION), JacobianChecker(user, problem)
    context, state = prepared(user, problem, first, options, checker, budget)
    if not state.point.is_finite():
        budget.domain_errors.raise_if_in_the_way()
        raise ValueError("The functions have no finite derivatives at result.x.")
    if (violation := worst_violation(user, x, context, state.point)) is not None:
        raise ValueError(f"result.x is no minimum: it {violation}.")
    return context, state


def _minimum_near(
    context: SolveContext, state: State, problem: Reduced, budget: EvaluationBudget
) -> tuple[SolveContext, Verdict]:
    """The confirmed point that Newton's steps reach with negligible decrease, and its context."""
    first, steps = state.point.values, iter(range(_MAX_NEWTON_STEPS))

    def excess(found: Verdict) -> float:
        allowed = _MAX_DECREASE * abs(first.objective) + (
            found.probes.tolerance.margin if found.probes else 0.0
        )
        return first.objective - found.lowest.objective - allowed

    def go_on(found: Verdict) -> Point | None:
        is_small = excess(found) <= _MAX_DECREASE_NEAR_ZERO * _LARGEST_SCALE
        if found.reason is not Reason.SLOPE or not is_small or next(steps, None) is None:
            return None
        return problem.differentiate(found.lowest, found.point)

    found = judge(context, state, go_on)
    if found.reason in (Reason.SADDLE, Reason.UNBOUNDED) or found.probes is None:
        _refuse(found)
    lowest = found.lowest
    if excess(found) > _MAX_DECREASE_NEAR_ZERO * min(found.probes.tolerance.scale, _LARGEST_SCALE):
        is_small = excess(found) <= _MAX_DECREASE_NEAR_ZERO * _LARGEST_SCALE
        if is_small and is_beside_origin(first, lowest, _NEAR_ORIGIN):
            lengths = context.first._replace(x=np.maximum(abs(first.x), 1.0))
            there = state.at(problem.differentiate(lowest, found.point))
            return _minimum_near(context._replace(first=lengths), there, problem, budget)
        leader = problem.free[np.argmax(abs(lowest.x - first.x) / found.probes.steps)]
        raise ValueError(
            "result.x is no minimum: the objective can fall by about "
            f"{first.objective - lowest.objective:.3g}, mostly through x[{leader}]."
        )
    if not found.reason.confirms:
        budget.domain_errors.raise_if_in_the_way()
        _refuse(found)
    return context, found


def _refuse(found: Verdict) -> NoReturn:
    if found.reason in (Reason.SADDLE, Reason.UNBOUNDED):
        is_curved = found.model is not None and np.count_nonzero(found.model.curvatures < 0)
        how = "curves down" if is_curved else "can fall"
        raise ValueError(f"result.x is no minimum: the objective {how} along the limits.")
    cause = _CAUSES.get(found.reason, "the functions are too rough or too noisy there")
    raise ValueError(f"The curvature at result.x cannot be trusted: {cause}.")
