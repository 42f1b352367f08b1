"""The proximal bundle method (Kiwiel), which both reaches a minimum at a kink and confirms it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, dot, max_norm
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance
from ..nonsmooth.bundle import SAMPLE_OFFSET, Bundle
from ..patience import Patience
from ..problem.base import Point, Values
from ..tolerances import NOISE_MARGIN

# The radius is how many sizes a step moves along the steepest slope. A decrease under the margin at
# this radius leaves 1e-4 of each variable's slopes uncancelled, or else one margin over its size.
_FINAL_RADIUS = 100.0
_ERRORS = 4.0  # The margin is at least this many times the error that the cuts' offsets cause.
_STALE = 0.1  # The objective's variation is renewed once it has fallen to this fraction.
_SERIOUS = 0.1  # A serious step, which moves the centre, achieves this part of the prediction.
_GOOD_PREDICTION = 0.5  # The radius grows if a step achieves this part of the predicted decrease.
_POOR_PREDICTION = 10.0  # The radius shrinks if the merit rises by this many predicted decreases.
_LONGER, _SHORTER = 3.0, 0.5  # The radius grows and shrinks by these factors.
# So many steps may pass until the merit or its predicted decrease shrinks by these fractions.
_PATIENCE, _PATIENCE_PER_VARIABLE, _PROGRESS = 30, 3, (1e-5, 0.5)


def bundle_steps(
    context: SolveContext, bundle: Bundle, centre: Point, radius: float, share: float,
    record: Callable[[Point], None] | None = None, needs_convexity: bool = False,
) -> tuple[Point, bool]:  # fmt: skip
    """The last centre, and whether its predicted decrease is under this `share` of the margin.

    With no steps to `record` this is a test of the first centre, which a lower one fails. A run
    that `needs_convexity` ends once a cut lies above the functions.
    """
    problem, first, sizes = context.problem, centre.values, bundle.sizes
    if not bundle.sample(centre.x):
        return centre, False
    variation = _variation(context, bundle, centre, sizes)
    penalties = np.zeros(centre.y.size)
    patience = Patience(_PATIENCE + _PATIENCE_PER_VARIABLE * sizes.size, *_PROGRESS)

    def merit(values: Values) -> float:
        return values.objective + dot(penalties, problem.violations(values.constraints))

    while not patience.is_over:
        # This step follows a slope of `variation` for about `radius` sizes. A long one is longer
        # still in the variables with gentle slopes, which must cancel too.
        lengths = radius * sizes
        if radius > 1:
            weights = np.append(1.0, abs(centre.y))
            slopes = np.max([weights.dot(abs(cut.slopes)) for cut in bundle.cuts], axis=0)
            lengths *= np.clip(variation / (slopes * sizes), 1.0, min(radius, _FINAL_RADIUS))
        descent = bundle.descent(centre, lengths, radius * variation)
        if descent is None or (needs_convexity and bundle.concavity):
            break
        centre, penalties = descent.point, np.maximum(penalties, 2 * abs(descent.point.y))
        before = merit(centre.values)
        predicted = descent.decrease + before - centre.objective
        tolerance = decrease_tolerance(context, centre)
        # The cuts lie beside their points, which limits the accuracy.
        error = SAMPLE_OFFSET * variation + NOISE_MARGIN * tolerance.noise
        margin = max(tolerance.margin, _ERRORS * SAMPLE_OFFSET * variation)
        is_refuted = record is None and before < merit(first) - margin
        # While few cuts are known the penalties may be too low, so a lower point must be feasible.
        added = problem.violations(centre.constraints) - problem.violations(first.constraints)
        if is_refuted and not (added > 0).any():
            break
        if predicted <= max(share * margin, error):
            if radius >= _FINAL_RADIUS:
                return centre, not is_refuted
            radius = min(radius * _LONGER**2, max(_FINAL_RADIUS, radius))
            continue
        trial = problem.probe(centre.x + descent.step)
        is_serious = (actual := before - merit(trial)) >= _SERIOUS * predicted
        if is_serious:
            centre = centre.moved_to(trial)
            radius *= _LONGER if actual >= _GOOD_PREDICTION * predicted else 1
        elif not actual > -_POOR_PREDICTION * predicted:
            radius *= _SHORTER
        if record is not None:
            record(centre)
        if not bundle.sample(trial.x):
            radius *= _SHORTER
        elif is_serious:
            local = _variation(context, bundle, centre, sizes)
            variation = local if local < _STALE * variation else variation
        patience.see(before, predicted)
    return centre, False


def _variation(context: SolveContext, bundle: Bundle, centre: Point, sizes: Array) -> float:
    """What the objective changes by over the `sizes`, by the last cut, which is at the `centre`."""
    return max(
        max_norm(bundle.cuts[-1].slopes[0] * sizes), decrease_tolerance(context, centre).scale
    )
