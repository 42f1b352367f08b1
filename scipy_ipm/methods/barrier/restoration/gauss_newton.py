"""The first resort in restoration: damped Gauss-Newton steps on `‖residual‖² / 2`."""

from __future__ import annotations

from math import isfinite

import numpy as np

from ....arrays import EPSILON, Array, dot
from ....derivatives.quasi_newton import Curvature
from ....patience import Patience
from ..form import Iterate
from ..step import Stepper, fraction_to_boundary

# The method gives up after more than this many steps fail to cut ‖residual‖² by this fraction.
_PATIENCE, _PROGRESS = 4, 0.5
_TRIALS, _CUT = 4, 0.3  # Backtracking is brief, since the ℓ1 problem is tried next.
_ARMIJO = 1e-4  # This is the constant of the sufficient-decrease condition.
_TAU = 0.99  # A step goes at most this fraction of the way to a bound.
_FIRST_DAMPING = 1e-4  # The first step is nearly the undamped Gauss-Newton step.
# The damping falls by this factor after a step size above this, and otherwise rises by it.
_FACTOR, _FULL_STEP = 10.0, 0.9
_LEAST_BOUND_WEIGHT = 1e-4  # Even a bound that the step leaves has this weight, times ‖residual‖.
_NO_DESCENT = 1e-10  # A predicted decrease under this fraction of ‖residual‖² counts as none.


class GaussNewton:
    """Levenberg-Marquardt steps, kept inside the bounds by affine scaling."""

    def __init__(self, stepper: Stepper) -> None:
        self._form, self._system = stepper.form, stepper.system.sibling()
        self._damping = _FIRST_DAMPING
        self._patience = Patience(_PATIENCE, _PROGRESS)

    def step(self, it: Iterate) -> Iterate | None:
        """An iterate with a smaller residual and its derivatives; None once these steps fail."""
        form, squared = self._form, dot(it.residual, it.residual)
        descent = -form.transposed_product(it.jacobian, it.residual)
        # Coleman and Li: only a bound that the descent direction approaches gets a full weight.
        weights = np.maximum(
            -form.bounds.pick(descent),
            _LEAST_BOUND_WEIGHT * squared**0.5 * np.minimum(it.distance, 1.0),
        )
        sigma = form.bounds.total(weights / it.distance)
        while not self._patience.is_over and squared > 0:
            metric = (
                sigma + self._damping * min(squared**0.5, 1.0) / np.maximum(abs(it.w), 1.0) ** 2
            )
            trial = self._search(it, self._direction(it, metric), descent, squared)
            if trial is None:  # The Jacobian may be rank-deficient.
                trial = self._search(it, self._gradient_step(it, descent, sigma), descent, squared)
                self._damping *= _FACTOR**2
            self._patience.see(squared if trial is None else dot(trial.residual, trial.residual))
            if trial is not None:
                self._damping *= 1 / _FACTOR if trial.step_size > _FULL_STEP else _FACTOR
                return trial
        return None

    def _direction(self, it: Iterate, metric: Array) -> Array:
        size = self._form.size
        if not self._system.factor(Curvature(), it.jacobian, metric + EPSILON, 1.0, dual=1.0):
            return np.zeros(size)
        return self._system.solve(np.concatenate((np.zeros(size), -it.residual)))[:size]

    def _gradient_step(self, it: Iterate, descent: Array, sigma: Array) -> Array:
        form, direction = self._form, descent / (1 + sigma)
        image = form.product(it.jacobian, direction)
        step: Array = direction * np.divide(dot(direction, descent), dot(image, image))
        return step

    def _search(
        self, it: Iterate, direction: Array, descent: Array, squared: float
    ) -> Iterate | None:
        form, decrease = self._form, 2 * dot(direction, descent)
        if not (isfinite(decrease) and decrease > _NO_DESCENT * squared):
            return None
        alpha = fraction_to_boundary(it.distance, form.bounds.pick(direction), _TAU)
        for _ in range(_TRIALS):
            trial = form.evaluate(it.w + alpha * direction)
            if (
                isfinite(trial.theta)
                and dot(trial.residual, trial.residual) <= squared - _ARMIJO * alpha * decrease
            ):
                trial.y, trial.z, trial.step_size = it.y, it.z, alpha
                if form.differentiate(trial):
                    return trial
            alpha *= _CUT
        return None
