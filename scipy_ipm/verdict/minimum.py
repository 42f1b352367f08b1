"""Whether a feasible point is a local minimum: confirmed, refuted by a lower point, or unknown."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import all_finite, max_norm
from ..model.context import SolveContext
from ..model.lagrangian import LONG
from ..model.local_model import Evidence
from ..model.steps import LOCAL
from ..problem.base import Point
from ..state import State
from ..status import Exit, Reason
from ..tolerances import ACCEPTABLE
from .degenerate import degenerate_rows
from .feasibility import violated_rows
from .kink import at_a_kink
from .newton_round import newton_round
from .record import Verdict, confirmed

_ROUNDS = 10  # Small decreases over this many Newton steps may add up to the margin.
_ZOOM = 1e-3  # Where the model fails, the rise is scaled by this, once or twice.
_VANISHED = 1e-6  # Below this fraction of its first value, f is not near 0 by chance.
_SLOW_PROGRESS = 0.1  # The rounds may lower an objective that has vanished by this fraction.


def examine(
    context: SolveContext, state: State, go_on: Callable[[Verdict], Point | None] | None = None
) -> Verdict:
    """Test a feasible point that has finite derivatives.

    If that finds a lower point, `go_on` may give a point at which Newton's steps should resume.
    """
    found = _newton_steps(context, state, go_on)
    if not found.reason.confirms or found.probes is None or not found.point.y.size:
        return found
    is_doubtful, point = state.exit not in (Exit.CONVERGED, Exit.BALANCED), found.point
    # The first test of the rows had to guess the variables' lengths, which the steps now measure.
    if is_doubtful and violated_rows(context, point, found.probes.steps / LOCAL).any():
        return Verdict(Reason.UNDEFINED, found.state)
    # Huge multipliers may have balanced the gradient, so the test is repeated without them.
    if np.count_nonzero(rows := degenerate_rows(context, point, found.probes)):
        released = State(point._replace(y=point.y * ~rows))
        second = newton_round(context._replace(without_multiplier=rows), released)
        is_lower = point.objective - second.lowest.objective > found.probes.tolerance.settled
        # If that test was inconclusive, only a method's clean convergence supports the point.
        if is_lower or (second.reason is Reason.UNDEFINED and is_doubtful):
            return second._replace(state=found.state)
    return found


def _newton_steps(
    usual: SolveContext, state: State, go_on: Callable[[Verdict], Point | None] | None
) -> Verdict:
    """Step on the measured model until the steps converge, or have lowered f by the margin."""
    context, first, rounds, was_near = usual, state.point.objective, 0, False
    while True:
        found, rounds = _measured(context, state, first), rounds + 1
        # Along a curved valley, the predicted decrease would have grown with the last step.
        if was_near and found.is_nearly_settled:
            return confirmed(found._replace(lower=None))
        was_near = found.is_nearly_settled
        if rounds < _ROUNDS and _may_need_shorter_probes(context, found):
            context = context._replace(probe_scale=context.probe_scale * _ZOOM)
            state = state.moved_to(state.point, state.exit)
            state = state._replace(quasi_newton=None, noise=found.state.noise, is_noisy=True)
        elif rounds < _ROUNDS and found.reason is Reason.UNSETTLED:
            point = context.problem.differentiate(found.lowest, found.point)
            if not point.is_finite():
                return found._replace(reason=Reason.UNDEFINED)
            state = after_step(found, point, state.exit)
            state = state if state.is_noisy else state._replace(noise=found.state.noise)
        elif _has_vanished(context, found, first):
            return found._replace(reason=Reason.MINIMUM)
        elif go_on and found.lower and (further := go_on(found)):
            context, first, rounds = usual, further.objective, 0
            state = after_step(found, further)
        else:
            return found


def after_step(found: Verdict, point: Point, exit: Exit = Exit.UNFINISHED) -> State:
    """The state at a `point` that the verdict's model has led to, with that model's directions."""
    # Noise may grow with x, and so is measured anew.
    is_noisy = found.probes is not None and found.probes.tolerance.has_noise
    basis = found.model and found.model.basis
    return found.state.moved_to(point, exit)._replace(basis=basis, is_noisy=is_noisy)


def _measured(context: SolveContext, state: State, first: float) -> Verdict:
    """One round, and if no quadratic model fits, the tests for what else the functions may be."""
    found = newton_round(context, state, first)
    if found.reason is not Reason.ROUGH or context.probe_scale < 1:
        return found
    if other := at_a_kink(context, found.state):
        return other
    return _as_singular(context, found, first) or found


def _may_need_shorter_probes(context: SolveContext, found: Verdict) -> bool:
    """Whether the probes may have left the domain, or the region where a valley is quadratic."""
    if found.probes is None or found.model is None or context.probe_scale <= _ZOOM**2:
        return False
    is_undefined = found.reason is Reason.UNDEFINED and not all_finite(found.model.curvatures)
    has_failed = is_undefined or found.reason is Reason.ROUGH
    return has_failed and found.probes.tolerance.allows_shorter_probes


def _has_vanished(context: SolveContext, found: Verdict, first: float) -> bool:
    """Whether the objective tends to 0 too slowly to converge, but has little left to lose."""
    if found.probes is None or found.reason not in (Reason.ROUGH, Reason.UNSETTLED):
        return False
    value, least = found.point.objective, ACCEPTABLE * found.probes.tolerance.scale
    is_small = 0 < value <= least < _VANISHED * context.first.objective
    return is_small and first - value < _SLOW_PROGRESS * value


def _as_singular(context: SolveContext, found: Verdict, first: float) -> Verdict | None:
    """The verdict by conjugate directions, if a complete model with long ones has failed.

    Along a curved set of equal minima, as in a factorisation, straight lines rise by a higher
    power. A ridge stands in for that, where no quadratic model can.
    """
    model, probes = found.model, found.probes
    assert model is not None and probes is not None
    if not (model.is_complete and max_norm((model.basis / probes.steps).ravel()) > LONG):
        return None
    state = found.state._replace(quasi_newton=None, basis=None, is_convex=False)
    again = newton_round(context._replace(is_singular=True), state, first)
    is_confirmed = again.reason.confirms and again.model is not None and again.model.is_definite
    # The complete model has failed, so a test of only some directions cannot overrule it.
    is_confirmed &= again.model is not None and again.model.evidence is Evidence.SUFFICIENT
    return (
        again._replace(state=found.state.at(again.point)) if is_confirmed or again.lower else None
    )
