"""Active-set steps from a barrier iterate: for crossover, for warm starts, and to polish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from math import inf

import numpy as np

from ...arrays import Array, Mask, dot, max_norm, smallest
from ...patience import Patience
from ...problem.base import Point
from ...tolerances import EXACT, ROUNDING
from .active_step import KKTStep, guess_active
from .algorithm import InteriorPoint
from .form import Iterate, kkt_error

_HALVED = 0.5  # The KKT error must shrink by this fraction to count as progress.
# Quasi-Newton steps may be this many sizes long. No line search checks them, and the model can be
# far too flat.
_MAX_LEARNED_STEP = 2.0
_MU_ALLOWANCE = 100  # The objective may rise by this many times the least μ: about the tolerance.
_WARM_ACTIVE = 1e4  # A bound counts as active within this many times its old multiplier.
_WARM_ROUNDS = 20  # New data can change much of the active set, in up to so many exchanges.
_WARM_PATIENCE = 2  # So many steps of a warm start may fail to halve the KKT error.
_POLISH_ROUNDS = 5  # So many exchanges suffice, as a converged iterate misjudges few bounds.
_POLISH_RADIUS = 0.1  # A step of more sizes than this shows that the solution is not unique.
_SURELY_ACTIVE = 1e-4  # A bound is surely active if its distance over its multiplier is below this.
_NEAR_A_BOUND = 1e-3  # If no bound is within this many sizes, none is active.


def converging_steps(
    method: InteriorPoint, it: Iterate, active: Mask, rounds: int, patience: int
) -> Iterator[Iterate]:
    """Active-set steps, until more than `patience` in a row have failed to halve the KKT error."""
    setbacks = Patience(patience, _HALVED)
    radius = _MAX_LEARNED_STEP if method.hessian.is_learned else inf
    for new in _steps(method, it, active, rounds, radius):
        yield new
        setbacks.see(kkt_error(new))
        if setbacks.is_over:
            break


def warm_steps(method: InteriorPoint, it: Iterate) -> Iterator[Iterate]:
    """Active-set steps from an iterate with an earlier solve's multipliers."""
    return converging_steps(
        method, it, guess_active(it, _WARM_ACTIVE), _WARM_ROUNDS, _WARM_PATIENCE
    )


def polish(method: InteriorPoint, it: Iterate, is_optimal: Callable[[Point], bool]) -> Iterate:
    """The iterate exactly on its active limits, if that `is_optimal` too: 1e-9 becomes 0."""
    if not method.options.active_set or (it.is_on_active_set and it.theta <= EXACT):
        return it
    if not smallest(it.distance, inf) < _NEAR_A_BOUND and max_norm(it.residual) <= EXACT:
        return it

    def is_as_good(exact: Iterate) -> bool:
        return is_optimal(method.form.point(exact, 0.0)) and _is_no_higher(method, it, exact, it.y)

    steps = _steps(method, it, guess_active(it), _POLISH_ROUNDS, _POLISH_RADIUS)
    for step in islice(steps, 1):
        if is_as_good(step):
            return step
    # The solution may not be unique. Then keep the barrier for all but the surely active bounds.
    active = guess_active(it, _SURELY_ACTIVE)
    for step in islice(_steps(method, it, active, _POLISH_ROUNDS, _POLISH_RADIUS, True), 1):
        if is_as_good(step):
            return step
        # Degenerate rows make the step's multipliers inexact, and the barrier's may still hold.
        step.y, step.z = it.y, it.z
        method.form.update_residuals(step)
        if is_as_good(step):
            return step
    return it


def _steps(
    method: InteriorPoint, it: Iterate, active: Mask, rounds: int, radius: float,
    keeps_barrier: bool = False,
) -> Iterator[Iterate]:  # fmt: skip
    """SQP steps from a guess of the `active` bounds, until one fails or raises the objective."""
    step = KKTStep(method.form, method.stepper.system, method.stepper.dual_shift).step
    while new := step(it, method.hessian.at(it), active, rounds, radius, keeps_barrier):
        # With no line search, a step can land far uphill, at a corner that is a KKT point too.
        if not _is_no_higher(method, it, new, np.maximum(abs(it.y), abs(new.y))):
            return
        method.hessian.update(it, new)
        yield new
        it, active = new, new.z > 0


def _is_no_higher(method: InteriorPoint, old: Iterate, new: Iterate, y: Array) -> bool:
    """Whether the objective rose by no more than the multipliers `y` predict, and its error.

    Removing the last violation does raise the objective.
    """
    allowed = 2 * dot(abs(y), abs(old.residual) + method.form.relaxation)
    allowed += _MU_ALLOWANCE * method.barrier.floor
    allowed += ROUNDING * abs(old.objective)
    return not new.objective > old.objective + allowed
