"""Active-set steps from a barrier iterate: for crossover, for warm starts, and to polish."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from math import inf

import numpy as np

from ...active_set.step import KKTStep, guess_active
from ...arrays import Array, Mask, dot, max_norm, smallest
from ...convergence.patience import Patience
from ...form.form import Iterate, kkt_error
from ...ipm.algorithm import InteriorPoint
from ...status import Exit
from ...tolerances import NOISE_MARGIN, ROUNDING
from .optimality import Answer, OptimalityPhase

_HALVED = 0.5  # The KKT error must shrink by this fraction to count as progress.
# Quasi-Newton steps may be this many sizes long. No line search checks them, and the model can be
# far too flat.
_MAX_LEARNED_STEP = 2.0
_MU_ALLOWANCE = 100  # The objective may rise by this many times the least μ: about the tolerance.
_POLISH_ROUNDS = 5  # So many exchanges suffice, as a converged iterate misjudges few bounds.
_POLISH_STEPS = 25  # A quasi-Newton model may need this many steps to meet the tolerance again.
_POLISH_RADIUS = 0.1  # A step of more sizes than this shows that the solution is not unique.
_SURELY_ACTIVE = 1e-4  # A bound is surely active if its distance over its multiplier is below this.
_EXACT = 1e-13  # A scaled residual below this is only rounding.
_NEAR_A_BOUND = 1e-3  # If no bound is within this many sizes, none is active.


def follow_active_set(
    phase: OptimalityPhase, it: Iterate, active: Mask, rounds: int, patience: int
) -> tuple[Exit | None, Iterate]:
    """Take steps as iterations until the phase ends, or else return the best iterate.

    `patience` steps in a row may fail to halve the KKT error.
    """
    method, best, least_error, setbacks = phase.method, it, inf, Patience(patience, _HALVED)
    radius = _MAX_LEARNED_STEP if method.hessian.is_learned else inf
    phase.progress.allow_iteration()
    for new in _steps(method, it, active, rounds, radius):
        phase.record(method, new, "active-set")
        if ending := phase.test(new, it):
            return ending, new
        setbacks.see(error := kkt_error(it := new))
        if error < least_error:
            best, least_error = it, error
        if setbacks.is_over:
            break
        phase.progress.allow_iteration()
    return None, best


def polish(phase: OptimalityPhase, answer: Answer) -> Iterate:
    """The answer exactly on its active limits, if that is as optimal: 1e-9 becomes 0."""
    method, options, it = phase.method, phase.method.options, answer.iterate
    if not options.active_set or (it.is_on_active_set and it.theta <= _EXACT):
        return it
    if not smallest(it.distance, inf) < _NEAR_A_BOUND and max_norm(it.residual) <= _EXACT:
        return it

    def is_as_good(exact: Iterate) -> bool:
        errors = phase.accuracy.errors(exact)
        is_loose = answer.exit is Exit.NOISE_FLOOR and errors.are_acceptable(options)
        return (is_loose or errors.meet(options)) and _is_no_higher(method, it, exact, it.y)

    steps = _steps(method, it, guess_active(it), _POLISH_ROUNDS, _POLISH_RADIUS)
    for step in islice(steps, _POLISH_STEPS if method.hessian.is_learned else 1):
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
    allowed += ROUNDING * abs(old.objective) + NOISE_MARGIN * method.line_search.noise
    return not new.objective > old.objective + allowed
