"""The final active-set step, which turns a barrier's 1e-9 into the 0 that users expect."""

from __future__ import annotations

from copy import copy
from math import inf

from ...active_set.step import KKTStep, guess_active
from ...arrays import Array, dot, max_norm, smallest
from ...form.form import Iterate
from ...ipm.algorithm import InteriorPoint
from ...tolerances import NOISE_MARGIN, ROUNDING
from .accuracy import Accuracy

_ROUNDS = 5  # So many exchanges suffice, as a converged iterate misjudges few bounds.
_LEARNED_STEPS = 25  # A quasi-Newton model may need this many steps to meet the tolerance again.
_MAX_STEP = 0.1  # A step of more sizes than this shows that the solution is not unique.
_EXACT = 1e-13  # A scaled residual below this is only rounding.
_NEAR_A_BOUND = 1e-3  # If no bound is within this many sizes, none is active.
_SURELY_ACTIVE = 1e-4  # A bound is surely active if its distance over its multiplier is below this.
_MU_ALLOWANCE = 100  # The objective may rise by this many times the least μ: about the tolerance.


def allowed_rise(method: InteriorPoint, it: Iterate, y: Array) -> float:
    """How much an active-set step from `it` may add to the objective.

    Removing the last violation raises the objective, by an amount that the multipliers `y` predict.
    """
    penalty = 2 * dot(abs(y), abs(it.residual) + method.form.relaxation)
    penalty += _MU_ALLOWANCE * method.barrier.floor
    return penalty + (ROUNDING * abs(it.objective) + NOISE_MARGIN * method.line_search.noise)


def polish(method: InteriorPoint, accuracy: Accuracy, it: Iterate, at_noise_floor: bool) -> Iterate:
    """An iterate on the active set that is as optimal as `it` and no worse, or else `it`."""
    options, form = method.options, method.form
    if not options.active_set or (it.is_on_active_set and it.theta <= _EXACT):
        return it
    if not smallest(it.distance, inf) < _NEAR_A_BOUND and max_norm(it.residual) <= _EXACT:
        return it
    active_set = KKTStep(form, method.stepper.system, method.stepper.dual_shift)
    curvature = method.hessian.at(it)
    allowed = allowed_rise(method, it, it.y)

    def does_no_harm(exact: Iterate) -> bool:
        after = accuracy.errors(exact, at_noise_floor)
        is_optimal = after.meet(options) or (at_noise_floor and after.are_acceptable(options))
        return is_optimal and exact.objective <= it.objective + allowed

    last, active = it, guess_active(it)
    for _ in range(_LEARNED_STEPS if method.hessian.is_learned else 1):
        exact = active_set.step(last, curvature, active, _ROUNDS, _MAX_STEP)
        if exact is None:
            break
        if does_no_harm(exact):
            return exact
        if method.hessian.is_learned:
            method.hessian.update(last, exact)
            # A step that overshoots has still shown the model a direction of high curvature.
            if last is it or exact.dual_error < last.dual_error:
                last, active = exact, exact.z > 0
            curvature = method.hessian.at(last)
    active = guess_active(it, _SURELY_ACTIVE)
    exact = active_set.step(it, curvature, active, _ROUNDS, _MAX_STEP, keeps_barrier=True)
    if exact is not None:
        if does_no_harm(exact):
            return exact
        # Degenerate rows make the step's multipliers inexact, and the barrier's may still hold.
        exact = copy(exact)
        exact.y, exact.z = it.y, it.z
        form.update_residuals(exact)
        if does_no_harm(exact):
            return exact
    exact = active_set.snapped(it, active)
    return exact if exact is not None and does_no_harm(exact) else it
