"""Whether a feasible point is a local minimum: confirmed, refuted by a lower point, or unknown."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, all_finite, max_norm
from ..problem.base import Point
from ..problem.probing import probe_at
from ..status import Reason
from ..tolerances import ACCEPTABLE
from .axes import LOCAL
from .context import Hints, SolveContext
from .degenerate import degenerate_rows
from .feasibility import violated_rows
from .finding import Finding, confirmed
from .hull import kink_sizes, stationary_combination
from .lagrangian import LONG
from .newton_round import newton_round

_ROUNDS = 10  # Small decreases over this many Newton steps may add up to the margin.
_ZOOM = 1e-3  # Where the model fails, the rise is scaled by this, once or twice.
_ROUGHNESS = 0.3  # A model with errors of this fraction of the rise does not pass as quadratic.
_SMOOTH_MISFIT = 0.18  # At this misfit per direction, probes miss their rise by a quarter.
_VANISHED = 1e-6  # Below this fraction of its first value, f is not near 0 by chance.
_SLOW_PROGRESS = 0.1  # The rounds may lower an objective that has vanished by this fraction.


def examine(context: SolveContext, point: Point, hints: Hints) -> Finding:
    """Test a feasible point that has finite derivatives."""
    found = _newton_rounds(context, point, hints)
    if not found.reason.confirms or found.axes is None:
        return found
    is_doubtful = hints.is_noisy or not hints.has_converged
    # The first test of the rows had to guess the variables' lengths, which the steps now measure.
    if is_doubtful and violated_rows(context, found.point, found.axes.steps / LOCAL).any():
        return Finding(Reason.UNDEFINED, found.point)
    # Huge multipliers may have balanced the gradient, so the test is repeated without them.
    if np.count_nonzero(rows := degenerate_rows(context, found.point, found.axes)):
        released, tolerance = found.point._replace(y=found.point.y * ~rows), found.axes.tolerance
        second = first_round(context, released, Hints(without_multiplier=rows))
        if second.lower and found.point.objective - second.lower.objective > tolerance.settled:
            return second._replace(point=found.point)
        # If that test was inconclusive, only a stage's clean convergence supports the point.
        if second.reason is Reason.UNDEFINED and is_doubtful:
            return second._replace(point=found.point)
    return found


def _newton_rounds(context: SolveContext, point: Point, hints: Hints) -> Finding:
    """Take Newton's steps until they converge, or together have lowered f by the margin."""
    noise: Array | None = None
    lowest, was_near = point, False
    for _ in range(_ROUNDS):
        found, noise = newton_round(context, lowest, hints, noise, point.objective)
        if found.reason is Reason.ROUGH and context.probe_scale == 1:
            if other := at_a_kink(context, found.point):
                return other
            found = _as_singular(context, found, hints, noise, point) or found
            if found.reason is Reason.ROUGH and (other := _probe_wider(context, found, point)):
                return other
        # Along a curved valley, the predicted decrease would have grown with the last step.
        if was_near and found.is_nearly_settled:
            return confirmed(found._replace(lower=None))
        was_near = found.is_nearly_settled
        is_undefined = found.model is not None and not all_finite(found.model.curvatures)
        if found.reason is Reason.ROUGH or (found.reason is Reason.UNDEFINED and is_undefined):
            assert found.axes is not None
            if not (found.axes.tolerance.allows_shorter_probes and context.probe_scale > _ZOOM**2):
                if found.reason is Reason.UNDEFINED:
                    return found
                break
            # The probes may have left the domain, or the region where a curved valley is quadratic.
            context = context._replace(probe_scale=context.probe_scale * _ZOOM)
            hints = Hints(hints.hessian, is_noisy=True)
        elif found.reason is not Reason.UNSETTLED or found.model is None:
            return found
        elif (moved := _moved(context, found)) is None:
            return found._replace(reason=Reason.UNDEFINED)
        else:
            assert found.axes is not None
            is_noisy = found.axes.tolerance.has_noise  # If so, the next point may be noisier.
            lowest = moved
            hints = Hints(hints.hessian, hints.learned, found.model.basis, is_noisy=is_noisy)
            noise = None if is_noisy else noise
    # An objective that tends slowly to 0 may never converge, but has little left to lose.
    assert found.axes is not None
    scale, gain = found.axes.tolerance.scale, point.objective - lowest.objective
    has_vanished = 0 < lowest.objective <= ACCEPTABLE * scale < _VANISHED * context.first_objective
    if has_vanished and gain < _SLOW_PROGRESS * lowest.objective:
        return found._replace(reason=Reason.NOISE_FLOOR)
    return found


def _as_singular(
    context: SolveContext, found: Finding, hints: Hints, noise: Array | None, first: Point
) -> Finding | None:
    """The finding by conjugate directions, if a complete model with long ones has failed.

    Along a curved set of equal minima, as in a factorisation, straight lines rise by a higher
    power. A ridge stands in for that, where no quadratic model can.
    """
    model, axes = found.model, found.axes
    assert model is not None and axes is not None
    if not (model.is_complete and max_norm((model.basis / axes.steps).ravel()) > LONG):
        return None
    hints = Hints(hints.hessian, is_singular=True)
    again = newton_round(context, found.point, hints, noise, first.objective)[0]
    is_confirmed = again.reason.confirms and again.model is not None and again.model.is_definite
    return again if is_confirmed or again.lower is not None else None


def _probe_wider(context: SolveContext, found: Finding, first: Point) -> Finding | None:
    """The finding if roughness far below the margin counts as noise; None if that settles nothing.

    A sum over many data can have a slight kink for each. Over longer probes it is smooth again.
    """
    assert found.axes is not None and found.model is not None
    model = found.model
    if model.is_quadratic or not (model.is_complete and found.axes.tolerance.allows_shorter_probes):
        return None
    noise = np.append(_ROUGHNESS * found.axes.tolerance.rise, np.zeros(found.point.y.size))
    wider = newton_round(context, found.point, Hints(basis=model.basis), noise, first.objective)[0]
    if wider.reason.confirms and (model := wider.model or model).curvatures.size:
        is_smooth = model.is_quadratic or model.misfit <= _SMOOTH_MISFIT * model.curvatures.size
        if is_smooth and not np.count_nonzero(model.is_flat | ~(model.curvatures > 0)):
            return wider._replace(reason=Reason.NOISE_FLOOR)
    return wider if wider.reason in (Reason.SLOPE, Reason.SADDLE) else None


def _moved(context: SolveContext, found: Finding) -> Point | None:
    """The finding's lower point with its derivatives, if those are finite."""
    assert found.lower is not None
    moved = context.problem.differentiate(found.lower)
    return moved._replace(y=found.point.y, z=found.point.z) if moved.is_finite() else None


def first_round(context: SolveContext, point: Point, hints: Hints) -> Finding:
    """One round of the test alone, without further Newton steps or a search for kinks."""
    return newton_round(context, point, hints, None, point.objective)[0]


def at_a_kink(context: SolveContext, point: Point) -> Finding | None:
    """The finding from the convex hull of the nearby gradients; None if no kink is near."""
    if not context.options.kinks or (sizes := kink_sizes(context, point)) is None:
        return None
    outcome = stationary_combination(context, point, sizes)
    if isinstance(outcome, Point):
        return Finding(Reason.KINK, outcome)
    lower = None if outcome is point.x else probe_at(context.problem, outcome)
    return Finding(Reason.ROUGH, point, lower=lower)
