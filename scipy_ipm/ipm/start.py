"""The first multipliers (§3.6)."""

from __future__ import annotations

import numpy as np

from ..arrays import irregular, max_norm, one_norm
from ..derivatives.quasi_newton import Curvature
from ..form.form import Form, Iterate
from .step import Stepper

_RIDGE = 1e-10
_MAX_MULTIPLIER = 1e3  # λ_max


def centre(form: Form, it: Iterate, mu: float) -> None:
    """Make the bound multipliers positive: on the central path for `mu`, or near 1 if it is 0."""
    if not it.z.size:
        return
    if mu:
        it.z = np.maximum(it.z, mu / np.maximum(it.distance, mu**0.5))
    else:
        # The paper's 1 would overwhelm a gentle gradient, and at a remote bound inflate μ.
        typical = one_norm(it.gradient) / max(int(np.count_nonzero(it.gradient)), 1)
        it.z = min(typical or 1.0, 1.0) * np.minimum(1.0, 100 / it.distance)
    form.update_residuals(it)


def estimate_multipliers(stepper: Stepper, it: Iterate) -> None:
    """Replace y by the least-squares estimate (36), or by zero if that is too large.

    The same factorisation shows whether differenced equalities are dependent. Their errors
    would then act as one more constraint, unless a large δ_c drowns them.
    """
    form, system = stepper.form, stepper.system
    if not form.m:
        return
    it.y = np.zeros(form.m)
    form.update_residuals(it)
    may_be_dependent = form.problem.is_differenced and form.m - form.slack_rows.size > 1
    if not (it.dual_error or may_be_dependent):
        return
    if not system.factor(Curvature(), it.jacobian, np.ones(form.size), 1.0, _RIDGE):
        return
    if may_be_dependent:
        response = system.solve(
            np.concatenate((np.zeros(form.size), irregular(form.m) ** 8)), rough=True
        )
        stepper.dual_shift = 1e-7 * (max_norm(response[form.size :]) * _RIDGE > 1e-3)
    y = system.solve(np.concatenate((-it.dual_residual, it.y)), rough=True)[form.size :]
    if max_norm(y) <= _MAX_MULTIPLIER:
        it.y = y
        form.update_residuals(it)
