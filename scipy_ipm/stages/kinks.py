"""Finishes at a kink by a proximal bundle method (Kiwiel), which models it with several planes."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, dot, max_norm
from ..convergence.patience import Patience
from ..nonsmooth.bundle import MAX_BUNDLE_VARIABLES, SAMPLE_OFFSET, Bundle, is_near_kink
from ..nonsmooth.separable import looks_separable
from ..problem.probing import probe_at
from ..status import Exit, Status
from ..termination.context import SolveContext
from ..termination.tolerance import decrease_tolerance
from .orthants import finish_in_orthants
from .outcome import Claim
from .progress import Progress

# The radius is how many sizes a step moves along the steepest slope. These are its first value,
# and the least at which the method may claim convergence.
_FIRST_RADIUS, _FINAL_RADIUS = 0.1, 1.0
_SERIOUS = 0.1  # A serious step, which moves the centre, achieves this part of the prediction.
_GOOD_PREDICTION = 0.5  # The radius grows if a step achieves this part of the predicted decrease.
_POOR_PREDICTION = 10.0  # The radius shrinks if the merit rises by this many predicted decreases.
_LONGER, _SHORTER = 3.0, 0.5  # The radius grows and shrinks by these factors.
_STOP_FRACTION = 0.1  # Steps end when the predicted decrease is this part of the verdict's margin.
# So many steps may pass until the merit or its predicted decrease shrinks by these fractions.
_PATIENCE, _PATIENCE_PER_VARIABLE, _PROGRESS = 30, 3, (1e-5, 0.5)


def _is_at_kink(context: SolveContext, claim: Claim) -> bool:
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
    return _is_at_kink(context, claim._replace(exit=Exit.STUCK))


def may_be_piecewise_linear(context: SolveContext, claim: Claim) -> bool:
    """Whether a refused claim may be stuck far from any kink, after long steps over several."""
    found = claim.verdict
    if found is None or found.status not in (Status.STALLED, Status.NOT_FINITE):
        return False
    model = found.finding and found.finding.model
    is_stuck = claim.exit is Exit.STUCK and claim.knowledge is not None
    is_smooth = model is not None and model.is_definite
    return is_stuck and context.options.kinks and context.problem.lacks_curvature and not is_smooth


def finish_at_kink(context: SolveContext, claim: Claim, progress: Progress) -> Claim:
    """Go on by orthants if kinks are separable, and else by a bundle. Other claims are kept."""
    if not _is_at_kink(context, claim):
        return claim
    if claim.point.is_finite() and looks_separable(context.problem, claim.point, _sizes(claim)):
        claim = among_orthants(context, claim, progress)
    if claim.verdict is not None:
        return claim
    if claim.point.x.size > MAX_BUNDLE_VARIABLES:
        return claim._replace(exit=Exit.STUCK)
    return _bundle_steps(context, claim, progress)


def among_orthants(context: SolveContext, claim: Claim, progress: Progress) -> Claim:
    """Go on by orthants, if a search finds separable kinks. Otherwise the claim is kept."""
    return finish_in_orthants(context, claim, _sizes(claim), progress)


def _bundle_steps(context: SolveContext, claim: Claim, progress: Progress) -> Claim:
    """Take bundle steps until the predicted decrease is well below the verdict's margin."""
    problem, sizes, centre = context.problem, _sizes(claim), claim.point
    bundle, stuck = Bundle(problem, sizes), claim._replace(exit=Exit.STUCK)
    if not bundle.sample(centre.x):
        return stuck
    slopes = bundle.cuts[0].slopes[0]
    variation = (
        max(max_norm(slopes * sizes), abs(context.first_objective - centre.objective)) or 1.0
    )
    radius, penalties = _FIRST_RADIUS, np.zeros(centre.y.size)
    patience = Patience(_PATIENCE + _PATIENCE_PER_VARIABLE * sizes.size, *_PROGRESS)
    while not patience.is_over:
        progress.allow_iteration()
        # This step follows a slope of `variation` for about `radius` sizes.
        if (descent := bundle.descent(centre, radius * sizes, radius * variation)) is None:
            break
        centre, penalties = descent.point, np.maximum(penalties, 2 * abs(descent.point.y))
        cost = dot(penalties, problem.violations(centre.constraints))
        predicted, merit = descent.decrease + cost, centre.objective + cost
        margin = max(decrease_tolerance(context, centre).margin, SAMPLE_OFFSET * variation)
        if (
            predicted * max(_FINAL_RADIUS / radius, 1.0) <= _STOP_FRACTION * margin
            or predicted <= SAMPLE_OFFSET * variation
        ):
            if radius >= _FINAL_RADIUS:
                return claim._replace(exit=Exit.KINK, point=centre)
            radius *= _LONGER**2
            continue
        trial = probe_at(problem, centre.x + descent.step)
        actual = merit - trial.objective - dot(penalties, problem.violations(trial.constraints))
        if actual >= _SERIOUS * predicted:
            centre, radius = (
                centre.moved_to(trial),
                radius * (_LONGER if actual >= _GOOD_PREDICTION * predicted else 1),
            )
        elif not actual > -_POOR_PREDICTION * predicted:
            radius *= _SHORTER
        if not bundle.sample(trial.x):
            radius *= _SHORTER
        progress.record_point(centre, "kink")
        patience.see(merit, predicted)
    return stuck._replace(point=centre)


def _sizes(claim: Claim) -> Array:
    assert claim.knowledge is not None
    x = claim.point.x
    sizes: Array = np.maximum(abs(x), claim.knowledge.scaling.sizes[: x.size])
    return sizes
