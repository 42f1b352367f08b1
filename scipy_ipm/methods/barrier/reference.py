"""What a line search measures its trial points against."""

from __future__ import annotations

import numpy as np

from ...arrays import dot, max_norm
from ...tolerances import ROUNDING
from .form import Form, Iterate
from .step import Step

# No step moves a variable by more than this times max(|x|, 1), since no model holds further.
_LONGEST_STEP = 1e3


class Reference:
    """An iterate and a direction from it, in one barrier problem.

    Attributes
    ----------
    slope : float
        The derivative of `phi` along the direction.
    longest : float
        The first step size to try.
    slack : float
        The rounding error in φ.
    """

    def __init__(self, form: Form, it: Iterate, step: Step, mu: float, tau: float) -> None:
        self.iterate, self.step, self.mu, self.tau = it, step, mu, tau
        self.phi = it.phi(mu)
        self.slack = ROUNDING * abs(self.phi)  # §3.10
        dx = step.w[: form.n]
        self.slope = dot(it.gradient, dx)
        if form.penalty:
            self.slope += dot(form.cost, step.w[form.n :])
        if it.z.size:
            self.slope += mu * dot(step.distance, form.damping - np.reciprocal(it.distance))
        self.longest = step.sizes(tau)[0]
        if max_norm(dx) > _LONGEST_STEP:
            relative = max_norm(dx / np.maximum(abs(it.x), 1.0))
            self.longest = min(self.longest, _LONGEST_STEP / relative)
