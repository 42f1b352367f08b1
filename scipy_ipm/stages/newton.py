"""Newton's method on the verdict's own model, for where differences along the axes have failed.

The verdict refutes a point by taking the step of its model. Going on from there with the same
basis costs few calls, and converges in valleys that are too narrow for a stage's derivatives.
"""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import Array, dot
from ..problem.base import Point
from ..problem.probing import inside, probe_at
from ..status import Exit, Reason, Status
from ..termination.context import Hints, SolveContext
from ..termination.minimum import first_round
from ..termination.model import Evidence
from ..termination.projection import restored
from ..termination.tolerance import NOISE_LEVELS
from ..termination.verdict import Verdict, verdict
from .outcome import Claim
from .progress import Progress

_STEPS = 100  # At most this many Newton steps are taken.
_SETBACKS = 12  # In this many steps, the model's prediction and the predictor may both fail.
_BUDGET_SHARE = 0.5  # The steps may use this part of the recovery budget, leaving some for others.
_PLAIN_STEPS = 3  # If this many Newton steps have not converged, predictor steps are added.
_LONGER, _SHORTER = 2.0, 0.25  # These scale the predictor's step after a success and a failure.
_LARGE_DECREASE = 1e-2  # With flat directions, the objective must have fallen by this fraction.
_CORRECTIONS = 3  # At most this many Newton steps lead back to the valley's floor.


def newton_steps(context: SolveContext, claim: Claim, progress: Progress) -> Claim:
    """Step on from the refuted `claim`. The new one holds the verdict on the last point."""
    found = claim.verdict
    assert found is not None
    setbacks, earlier, factor = 0, found.point.x, _LONGER
    known = claim.hints.hessian(found.point.y) if claim.hints.hessian else claim.hints.learned
    for count in range(_STEPS):
        finding = found.finding
        if finding is None or finding.lower is None or finding.model is None:
            break
        if found.status is not Status.STALLED or setbacks > _SETBACKS:
            break
        if finding.is_as_predicted and not finding.model.is_complete:
            progress.renew_budget()
        if count >= _PLAIN_STEPS and progress.spent > _BUDGET_SHARE:
            break
        progress.allow_iteration()
        context.problem.differences.switch_to_central()
        is_noisy = finding.axes is not None and finding.axes.tolerance.has_noise
        hints = Hints(None, known, finding.model.basis, is_noisy=is_noisy, has_converged=False)
        lower, further = finding.lower._replace(y=found.point.y, z=found.point.z), None
        if count >= _PLAIN_STEPS and (finding.model.is_complete or not finding.is_as_predicted):
            further = _along_the_valley(context, lower, factor * (lower.x - earlier), hints)
            setbacks += further is None and not finding.is_as_predicted
            factor *= _SHORTER
        if further or count < _PLAIN_STEPS or factor < _SHORTER**2:
            earlier, factor = lower.x, _LONGER
        point = context.problem.differentiate(further or lower)
        progress.record_point(point, "newton")
        found = verdict(context, Exit.CONVERGED, point, hints)
    found = polished(context, found)
    return claim._replace(point=found.point, verdict=found, has_taken_newton_steps=True)


def suits_newton(found: Verdict, claim: Claim) -> bool:
    """Whether the verdict's model has sought Newton's step, and that is better than a restart."""
    if (finding := found.finding) is None or finding.model is None or claim.has_taken_newton_steps:
        return False
    if finding.reason not in (Reason.SLOPE, Reason.UNSETTLED):
        return False
    if not (finding.model.is_complete or finding.model.evidence is Evidence.DOUBTFUL):
        return False
    if np.count_nonzero(finding.model.is_flat) and not finding.is_as_predicted:
        # The model knows no step length, so only a large decrease is worth another search.
        value = finding.point.objective
        if finding.lower is None or value - finding.lower.objective < _LARGE_DECREASE * abs(value):
            return False
    return claim.exit is Exit.STUCK or not np.count_nonzero(finding.model.curvatures < 0)


def polished(context: SolveContext, found: Verdict) -> Verdict:
    """The verdict, with a confirmed point refined by Newton steps to a stage's usual accuracy."""
    finding = found.finding
    if found.status is not Status.SOLVED or finding is None or finding.model is None:
        return found
    if not finding.model.is_complete:
        return found
    assert finding.axes is not None
    model, point, last = finding.model, found.point, inf
    is_curved = ~model.is_flat & (model.curvatures > 0)
    basis, curvatures, trial = model.basis[is_curved], model.curvatures[is_curved], point
    highest = point.objective + NOISE_LEVELS * finding.axes.tolerance.noise
    is_on_a_bound = (point.x == context.problem.lower) | (point.x == context.problem.upper)
    is_held = context.problem.violations(point.constraints) == 0
    is_held &= context.problem.row_lower < context.problem.row_upper
    # The decreases are now below the objective's rounding, so the slopes must show the progress.
    for _ in range(1 + _CORRECTIONS * (not context.problem.is_differenced)):
        slopes = basis.dot(trial.lagrangian_gradient(trial.y) + trial.z)
        slopes = model.slopes[is_curved] if last == inf else slopes
        if not (decrement := dot(slopes, slopes / curvatures)) < last:
            break
        point, last = trial, decrement
        x = inside(context.problem, point.x - (slopes / curvatures).dot(basis))
        moved = context.problem.evaluate(x)._replace(y=point.y, z=point.z)
        feasible = restored(context, moved) if moved.is_finite() else None
        if feasible is None or (trial := feasible).objective > highest:
            break
        # Users test for exact zeros, and for inequalities that hold exactly.
        is_broken = (context.problem.violations(trial.constraints) > 0) & is_held
        if np.count_nonzero((trial.x != point.x) & is_on_a_bound) or np.count_nonzero(is_broken):
            break
    else:
        point = trial if trial.objective < point.objective else point
    return found._replace(point=point)


def _along_the_valley(
    context: SolveContext, point: Point, step: Array, hints: Hints
) -> Point | None:
    """A lower point from a predictor `step` and Newton's corrections, as in continuation.

    A straight step soon climbs the wall of a curved valley, so a line search must keep it short.
    """
    trial = probe_at(context.problem, point.x + step)
    for _ in range(_CORRECTIONS):
        trial = context.problem.differentiate(trial)._replace(y=point.y, z=point.z)
        if not trial.is_finite() or (feasible := restored(context, trial)) is None:
            return None
        trial = first_round(context, feasible, hints).lower or feasible
        if trial.objective < point.objective:
            return trial._replace(y=point.y, z=point.z)
    return None
