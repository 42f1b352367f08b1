"""The first iterate and its multipliers (§3.6)."""

from __future__ import annotations

import numpy as np

from ...arrays import irregular, max_norm, one_norm
from ...derivatives.quasi_newton import Curvature
from ...problem.base import Point
from ...problem.interior import push_inside
from .form import Form, Iterate
from .step import Stepper

_RIDGE = 1e-10  # Least squares uses this δ_c. Only dependent rows give a solution of order 1 / δ_c.
_DEPENDENT = 1e-3  # The rows count as dependent if a solution exceeds this fraction of 1 / δ_c.
_PROBE_POWER = 8  # This spreads a probe's entries, so that no dependence is orthogonal to it.
_DEPENDENT_SHIFT = 1e-7  # Dependent equalities get this δ_c, above a forward difference's error.
_ZERO_GRADIENT = 1e-7  # A smaller scaled gradient is only differencing error at a stationary start.
# The bounds share at most this many times |∇f|₁ as their first z, lest many of them outweigh an
# objective that reads few variables, such as the final state of a trajectory.
_MAX_Z_SUM = 100.0
_REMOTE = 100.0  # A bound further away than this, in scaled variables, starts with a smaller z.
# Above this θ, the z of a bound at distance 1 is at least this fraction of θ, up to this cap.
_LARGE_THETA, _Z_PER_THETA, _MAX_Z_FLOOR = 1.0, 0.01, 10.0
_MAX_MULTIPLIER = 1e3  # λ_max


def first_iterate(form: Form, point: Point, push: float) -> Iterate:
    """The iterate at `point`, with its multipliers and with slacks pushed inside their limits."""
    w, z, rows = point.x.copy(), point.z, form.slack_rows
    if rows.size:
        slacks = push_inside(
            point.constraints[rows], form.lower[form.n :], form.upper[form.n :], 1.0, push
        )
        w, z = np.concatenate((w, slacks)), np.concatenate((z, point.y[rows]))
    it = form.evaluate(w, point)
    it.gradient, it.jacobian, it.y = point.gradient, point.jacobian, point.y
    it.z = np.maximum(form.bounds.pick(-z), 0.0)
    form.update_residuals(it)
    return it


def centre(form: Form, it: Iterate, mu: float) -> None:
    """Make the bound multipliers positive: on the central path for `mu`, or near 1 if it is 0."""
    if not it.z.size:
        return
    if mu:
        it.z = np.maximum(it.z, mu / np.maximum(it.distance, mu**0.5))
    else:
        # The paper's 1 would overwhelm a gentle gradient, and at a remote bound inflate μ.
        slopes = one_norm(it.gradient)
        typical = slopes / max(int(np.count_nonzero(it.gradient)), 1)
        shared = _MAX_Z_SUM * slopes / it.z.size
        nearness = np.minimum(1.0, _REMOTE / it.distance)
        it.z = (min(typical, shared, 1.0) if typical > _ZERO_GRADIENT else 1.0) * nearness
        # Long steps need products that are alike, and not small beside the violation (Mehrotra).
        if it.theta > _LARGE_THETA:
            least = min(_Z_PER_THETA * it.theta, _MAX_Z_FLOOR)
            it.z = np.maximum(it.z, least * np.sqrt(nearness) / np.sqrt(it.distance))
    form.update_residuals(it)


def estimate_multipliers(stepper: Stepper, it: Iterate) -> None:
    """Replace y by the least-squares estimate (36), or by zero if that is too large."""
    form = stepper.form
    if not form.m:
        return
    it.y = np.zeros(form.m)
    form.update_residuals(it)
    if not ((it.dual_error or _may_be_dependent(form)) and _factor(stepper, it)):
        return
    y = stepper.system.solve(np.concatenate((-it.dual_residual, it.y)), rough=True)[form.size :]
    if max_norm(y) <= _MAX_MULTIPLIER:
        it.y = y
        form.update_residuals(it)


def allow_for_dependence(stepper: Stepper, it: Iterate) -> None:
    """Set δ_c for a start that has its multipliers already."""
    if _may_be_dependent(stepper.form):
        _factor(stepper, it)


def _may_be_dependent(form: Form) -> bool:
    return form.problem.is_differenced and form.m - form.slack_rows.size > 1


def _factor(stepper: Stepper, it: Iterate) -> bool:
    """Factorise for least squares, which also shows whether differenced equalities are dependent.

    The differences' errors would then act as one more constraint, unless δ_c dominates them.
    """
    form, system = stepper.form, stepper.system
    if not system.factor(Curvature(), it.jacobian, np.ones(form.size), 1.0, _RIDGE):
        return False
    if _may_be_dependent(form):
        generic = np.concatenate((np.zeros(form.size), irregular(form.m) ** _PROBE_POWER))
        response = system.solve(generic, rough=True)[form.size :]
        stepper.dual_shift = _DEPENDENT_SHIFT * (max_norm(response) * _RIDGE > _DEPENDENT)
    return True
