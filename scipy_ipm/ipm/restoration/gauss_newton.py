"""The first resort in restoration: damped Gauss-Newton steps on `‖residual‖² / 2`."""

from __future__ import annotations

from math import isfinite

import numpy as np

from ...arrays import Array, dot
from ...derivatives.quasi_newton import Curvature
from ...form.form import Iterate
from ..step import Stepper, fraction_to_boundary

_MAX_FAILURES = 5
_POOR = 0.9  # a step that leaves more of the squared residual than this has failed
_TRIALS = 4


class GaussNewton:
    """Levenberg-Marquardt steps, kept inside the bounds by affine scaling."""

    def __init__(self, stepper: Stepper) -> None:
        self._form, self._system = stepper.form, stepper.system.sibling()
        self._damping = 1e-4
        self._failures = 0

    def step(self, it: Iterate) -> Iterate | None:
        """An iterate with a smaller residual and its derivatives; None once these steps fail."""
        form, squared = self._form, dot(it.residual, it.residual)
        descent = -form.transposed_product(it.jacobian, it.residual)
        # Coleman and Li: only a bound that the descent direction runs into resists.
        resistance = np.maximum(
            -form.bounds.pick(descent), 1e-4 * squared**0.5 * np.minimum(it.distance, 1.0)
        )
        walls = form.bounds.total(resistance / it.distance)
        while self._failures < _MAX_FAILURES and squared > 0:
            metric = (
                walls + self._damping * min(squared**0.5, 1.0) / np.maximum(abs(it.w), 1.0) ** 2
            )
            trial = self._search(it, self._direction(it, metric), descent, squared)
            if trial is None:  # the Jacobian may be rank-deficient
                trial = self._search(it, self._gradient_step(it, descent, walls), descent, squared)
                self._damping *= 100
            if trial is None or dot(trial.residual, trial.residual) > _POOR * squared:
                self._failures += 1
            if trial is not None:
                self._damping *= 0.1 if trial.step_size > 0.9 else 10.0
                return trial
        return None

    def _direction(self, it: Iterate, metric: Array) -> Array:
        size = self._form.size
        if not self._system.factor(Curvature(), it.jacobian, metric + 1e-16, 1.0, dual=1.0):
            return np.zeros(size)
        return self._system.solve(np.concatenate((np.zeros(size), -it.residual)))[:size]

    def _gradient_step(self, it: Iterate, descent: Array, walls: Array) -> Array:
        form, direction = self._form, descent / (1 + walls)
        image = form.product(it.jacobian, direction)
        step: Array = direction * np.divide(dot(direction, descent), dot(image, image))
        return step

    def _search(
        self, it: Iterate, direction: Array, descent: Array, squared: float
    ) -> Iterate | None:
        form, decrease = self._form, 2 * dot(direction, descent)
        if not (isfinite(decrease) and decrease > 1e-10 * squared):
            return None
        alpha = fraction_to_boundary(it.distance, form.bounds.pick(direction), 0.99)
        for _ in range(_TRIALS):
            trial = form.evaluate(it.w + alpha * direction)
            if (
                isfinite(trial.theta)
                and dot(trial.residual, trial.residual) <= squared - 1e-4 * alpha * decrease
            ):
                trial.y, trial.z, trial.step_size = it.y, it.z, alpha
                if form.differentiate(trial):
                    return trial
            alpha *= 0.3
        return None
