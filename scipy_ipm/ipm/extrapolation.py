"""Lengthens a Newton step that degeneracy or regularisation has left too short."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import advanced, dot
from ..form.form import Iterate
from .reference import Reference
from .step import Stepper, fraction_to_boundary

_GAIN = 0.57  # of the slope; a quadratic gains 0.5 and a quartic 0.6
_FADING = 0.2  # of the last doubling's gain
_MAX_DOUBLINGS = 4  # each costs a call, and 16 steps undo the usual regularisation
_TAU = 0.9  # a guessed step stays further from the bounds than a computed one


def extrapolate(
    stepper: Stepper, reference: Reference, full: Iterate, accepts: Callable[[Iterate], object]
) -> Iterate:
    """Double a `full` step that gained more than its quadratic model promised, while that pays.

    Under constraints the gain is the Lagrangian's, and only the tangential part is doubled.
    """
    form, it, step, mu = stepper.form, reference.iterate, reference.step, reference.mu
    y = it.y + step.y if form.m else it.y

    def price(at: Iterate) -> float:
        return dot(y, at.residual) if form.m else 0.0

    removed, merit = price(it), full.phi(mu) + price(full)
    gain = reference.phi + removed - merit - reference.slack
    if not 0 < _GAIN * (removed - reference.slope) <= gain:
        return full
    tangent = stepper.direction(mu, step.target, np.zeros(form.m), rough=True) if it.theta else step
    best = full
    for doublings in range(1, _MAX_DOUBLINGS + 1):
        extra = 2.0**doublings - 1
        changes = advanced(step.distance, extra, tangent.distance)
        if fraction_to_boundary(it.distance, changes, _TAU) < 1:
            break
        further = form.evaluate(advanced(full.w, extra, tangent.w))
        previous, merit = merit, further.phi(mu) + price(further)
        if not (merit < previous and (not form.m or accepts(further))):
            break
        best, gain, last_gain = further, previous - merit, gain
        if gain < _FADING * last_gain:  # the next would most likely overshoot, and cost two calls
            break
    return best
