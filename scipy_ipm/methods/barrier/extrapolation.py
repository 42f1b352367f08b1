"""Lengthens a Newton step that degeneracy or regularisation has left too short."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import advanced, dot
from .form import Iterate
from .reference import Reference
from .step import Stepper, fraction_to_boundary

# A step is doubled if its decrease is this fraction of the slope. A quadratic gives 0.5, and a
# quartic 0.6.
_LEAST_DECREASE = 0.57
_DIMINISHING = 0.2  # Doubling stops once the decrease is under this fraction of the last one.
_MAX_DOUBLINGS = 4  # Each costs a call, and 16 times the step undoes the usual regularisation.
_TAU = 0.9  # An extrapolated step stays further from the bounds than a computed one.


def extrapolate(
    stepper: Stepper, reference: Reference, full: Iterate, accepts: Callable[[Iterate], object]
) -> Iterate:
    """Double a `full` step whose decrease beat the quadratic model's, while the merit falls.

    Under constraints the merit is the Lagrangian, and only the tangential part is doubled.
    """
    form, it, step, mu = stepper.form, reference.iterate, reference.step, reference.mu
    y = it.y + step.y if form.m else it.y

    def multiplier_term(at: Iterate) -> float:
        return dot(y, at.residual) if form.m else 0.0

    removed, merit = multiplier_term(it), full.phi(mu) + multiplier_term(full)
    decrease = reference.phi + removed - merit - reference.slack
    if not 0 < _LEAST_DECREASE * (removed - reference.slope) <= decrease:
        return full
    tangent = stepper.direction(mu, step.target, np.zeros(form.m), rough=True) if it.theta else step
    best = full
    for doublings in range(1, _MAX_DOUBLINGS + 1):
        extra = 2.0**doublings - 1
        changes = advanced(step.distance, extra, tangent.distance)
        if fraction_to_boundary(it.distance, changes, _TAU) < 1:
            break
        further = form.evaluate(advanced(full.w, extra, tangent.w))
        previous, merit = merit, further.phi(mu) + multiplier_term(further)
        if not (merit < previous and (not form.m or accepts(further))):
            break
        best, decrease, last_decrease = further, previous - merit, decrease
        if decrease < _DIMINISHING * last_decrease:  # The next may overshoot and waste two calls.
            break
    return best
