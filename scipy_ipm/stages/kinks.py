"""Finishes at a kink by a proximal bundle method (Kiwiel), which models it with several planes."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, dot, max_norm
from ..convergence.patience import Patience
from ..nonsmooth.bundle import ASIDE, UP_TO, Bundle, Descent, is_near_kink
from ..nonsmooth.separable import looks_separable
from ..problem.base import Point
from ..problem.probing import probe_at
from ..status import Exit
from ..termination.context import SolveContext
from ..termination.tolerance import decrease_tolerance
from .orthants import finish_in_orthants
from .outcome import Claim
from .progress import Progress

# In sizes: how far the steepest slope is followed at first, and at least before stopping.
_FIRST_STEP, _SETTLED = 0.1, 1.0
_SERIOUS, _FAITHFUL = 0.1, 0.5  # of the predicted fall: to move at all, and to lengthen the steps
# They shorten after a rise of this many predicted falls.
_LONGER, _SHORTER, _FAR_OFF = 3.0, 0.5, 10.0
_AIM = 0.1  # of the verdict's margin
# Steps, for f or its predicted fall to shrink so.
_PATIENCE, _PATIENCE_EACH, _PROGRESS = 30, 3, (1e-5, 0.5)
_PROJECTIONS = 6  # Newton steps onto curved rows, from a point that is near them
_SHORT = 1e-6  # of the steps' length, at which one only restores the rows


def is_at_kink(context: SolveContext, claim: Claim) -> bool:
    """Whether a stage has stopped at a kink."""
    if not context.options.kinks or claim.knowledge is None:
        return False
    if claim.exit is not Exit.STUCK or not claim.point.is_finite():
        return claim.exit is Exit.KINK
    return is_near_kink(context.problem, claim.point, _sizes(claim))


def has_met_a_kink(context: SolveContext, claim: Claim) -> bool:
    """Whether a kink is why the verdict's quadratic model has failed at a claim of convergence."""
    model = claim.verdict and claim.verdict.finding and claim.verdict.finding.model
    if model is None or model.is_quadratic or claim.exit not in (Exit.CONVERGED, Exit.NOISE_FLOOR):
        return False
    return is_at_kink(context, claim._replace(exit=Exit.STUCK))


def finish_at_kink(context: SolveContext, claim: Claim, progress: Progress) -> Claim:
    """Go on by orthants if kinks are separable, and else by a bundle. Other claims are kept."""
    if not is_at_kink(context, claim):
        # Long steps over a piecewise linear function can fail far from any of its kinks.
        is_stuck = claim.exit is Exit.STUCK and claim.knowledge is not None
        if not (is_stuck and context.options.kinks and context.problem.lacks_curvature):
            return claim
        return finish_in_orthants(context, claim, _sizes(claim), progress)
    if claim.point.is_finite() and looks_separable(context.problem, claim.point, _sizes(claim)):
        claim = finish_in_orthants(context, claim, _sizes(claim), progress)
    if claim.verdict is not None:
        return claim
    if claim.point.x.size > UP_TO:
        return claim._replace(exit=Exit.STUCK)
    return _bundle_steps(context, claim, progress)


def _bundle_steps(context: SolveContext, claim: Claim, progress: Progress) -> Claim:
    """Go on from the claim's point until the planes promise less than the verdict would notice."""
    problem, sizes, centre = context.problem, _sizes(claim), claim.point
    bundle, stuck = Bundle(problem, sizes), claim._replace(exit=Exit.STUCK)
    if not bundle.sample(centre.x):
        return stuck
    slopes = bundle.cuts[0].slopes[0]
    variation = (
        max(max_norm(slopes * sizes), abs(context.first_objective - centre.objective)) or 1.0
    )
    reach, penalties = _FIRST_STEP, np.zeros(centre.y.size)
    patience = Patience(_PATIENCE + _PATIENCE_EACH * sizes.size, *_PROGRESS)
    while not patience.is_over:
        progress.allow_iteration()
        if (descent := _descent(bundle, centre, sizes, variation, reach)) is None:
            break
        centre, penalties = descent.point, np.maximum(penalties, 2 * abs(descent.point.y))
        cost = dot(penalties, problem.violations(centre.constraints))
        fall, merit = descent.fall + cost, centre.objective + cost
        margin = max(decrease_tolerance(context, centre).margin, ASIDE * variation)
        if fall * max(_SETTLED / reach, 1.0) <= _AIM * margin or fall <= ASIDE * variation:
            if reach >= _SETTLED:
                centre = _projected(context, bundle, centre, sizes, variation)
                return claim._replace(exit=Exit.KINK, point=centre)
            reach *= _LONGER**2
            continue
        trial = probe_at(problem, centre.x + descent.step)
        gain = merit - trial.objective - dot(penalties, problem.violations(trial.constraints))
        if gain >= _SERIOUS * fall:
            centre, reach = (
                centre.moved_to(trial),
                reach * (_LONGER if gain >= _FAITHFUL * fall else 1),
            )
        elif not gain > -_FAR_OFF * fall:
            reach *= _SHORTER
        if not bundle.sample(trial.x):
            reach *= _SHORTER
        progress.record_point(centre, "kink")
        patience.see(merit, fall)
    return stuck._replace(point=centre)


def _sizes(claim: Claim) -> Array:
    assert claim.knowledge is not None
    x = claim.point.x
    sizes: Array = np.maximum(abs(x), claim.knowledge.scaling.sizes[: x.size])
    return sizes


def _descent(
    bundle: Bundle, centre: Point, sizes: Array, variation: float, reach: float
) -> Descent | None:
    """The step that follows a slope of `variation` for about `reach` sizes."""
    return bundle.descent(centre, reach * sizes, reach * variation)


def _projected(
    context: SolveContext, bundle: Bundle, centre: Point, sizes: Array, variation: float
) -> Point:
    """The centre, moved onto the rows that its last step has missed by their curvature."""
    problem = context.problem
    for _ in range(_PROJECTIONS):
        terms = abs(bundle.cuts[-1].slopes[1:]).dot(sizes)
        if not np.count_nonzero(problem.violations(centre.constraints) > _SHORT**2 * terms):
            break
        outside = max_norm(np.nan_to_num(problem.violations(centre.constraints) / terms))
        if (descent := _descent(bundle, centre, sizes, variation, outside)) is None:
            break
        trial = probe_at(problem, centre.x + descent.step)
        if max_norm(np.nan_to_num(problem.violations(trial.constraints) / terms)) < outside:
            centre = centre.moved_to(trial)
        elif not bundle.sample(trial.x):  # the step has crossed to a piece that no cut describes
            break
    return centre
