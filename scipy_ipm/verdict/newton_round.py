"""One round of the test for a minimum: measure the local model, and search where it points."""

from __future__ import annotations

from contextlib import closing
from functools import partial

import numpy as np

from ..arrays import Mask, dot
from ..linalg.matrix import Matrix
from ..linalg.threads import POOLS_CLASH_FROM
from ..model.active_set import ActiveSet
from ..model.conjugate import ConjugateTest, Effort
from ..model.context import SolveContext
from ..model.curvature import complete_model
from ..model.estimate import estimate_active_set, lagrangian_noise, may_miss_terms, measure_noise
from ..model.lagrangian import Lagrangian
from ..model.products import Products, clear_of_noise
from ..model.steps import BY_VALUES_UP_TO, COMPLETE_UP_TO, LOCAL
from ..model.subspace import by_factorisation, flat_curvature, no_descent
from ..problem.programs import is_semidefinite, looks_like_a_program
from ..state import State
from ..status import Exit, Reason
from .assessment import Assessment
from .plateau import Plateau, idle_variables
from .record import Verdict, confirmed

_MAX_ENTRIES = 10**7  # This caps the dense arrays of directions and their effects on the rows.
_WEAK = 1e-2  # A limit is weak if leaving it by one width costs under this fraction of the rise.
_EXCESS_FACTOR = 3.0  # The model is measured again if the noise is this many times that assumed.
_NEGLIGIBLE_NOISE = 1e-5  # Noise below this fraction of the rise never calls for a new model.
_BEYOND_NOISE = 1e-2  # No noise explains a decrease of this fraction of max(|f|, 1).


def newton_round(context: SolveContext, state: State, first: float | None = None) -> Verdict:
    """The verdict of one round. Decreases count from the objective `first`, or from the point's.

    The noise is measured once a result depends on it.
    """
    active, hessian = estimate_active_set(context, state)
    first = state.point.objective if first is None else first
    with closing(active):
        found, is_mismatched, state = None, active.probes.is_mismatched, state.at(active.point)
        if state.noise is None:
            is_dear = context.problem.lacks_gradient and hessian is None
            is_dear &= state.point.x.size > BY_VALUES_UP_TO
            if not (state.is_noisy or is_mismatched or is_dear or may_miss_terms(active)):
                if _holds_despite_noise(found := _round(active, hessian, state, first)):
                    return found
            noise, tolerance = measure_noise(active), active.probes.tolerance
            state = state._replace(noise=noise)
            assumed = max(_EXCESS_FACTOR * tolerance.noise, _NEGLIGIBLE_NOISE * tolerance.rise)
            if lagrangian_noise(noise, active.point) > assumed:
                return newton_round(context, state, first)
        if is_mismatched and _has_wrong_derivative(active):
            return Verdict(Reason.WRONG_DERIVATIVE, state)
        return found._replace(state=state) if found else _round(active, hessian, state, first)


def _has_wrong_derivative(active: ActiveSet) -> bool:
    check = active.context.wrong_derivatives
    return check is not None and bool(check(active.point.x, active.probes.steps / LOCAL))


def _holds_despite_noise(found: Verdict) -> bool:
    """Whether the verdict stands whatever the noise."""
    if found.reason in (Reason.UNBOUNDED, Reason.MINIMUM, Reason.PLATEAU):
        is_flat = found.model is not None and bool(np.count_nonzero(found.model.is_flat))
        if found.probes and found.probes.tolerance.is_noisy and found.reason is Reason.MINIMUM:
            return False
        return found.model is None or (found.model.is_quadratic and not is_flat)
    if found.reason not in (Reason.SLOPE, Reason.SADDLE) or found.lower is None:
        return False
    gain = found.point.objective - found.lower.objective
    return found.is_as_predicted or gain > _BEYOND_NOISE * max(abs(found.point.objective), 1.0)


def _round(active: ActiveSet, hessian: Matrix | None, state: State, first: float) -> Verdict:
    """Measure the model, and search its directions. Decreases count from the objective `first`."""
    probes, m = active.probes, active.point.y.size
    found = Verdict(Reason.ROUGH, state, probes)
    if probes.tolerance.is_too_noisy:
        return found._replace(reason=Reason.TOO_NOISY)
    margin = probes.tolerance.margin - (first - active.point.objective)
    tested = partial(_tested, active, hessian, margin)
    if not (active.context.options.saddles and np.count_nonzero(idle := idle_variables(probes))):
        return tested(found)
    if (plateau := Plateau(active, idle)).is_uncoupled():
        if (lower := plateau.lower_point()) is not None:
            return found._replace(reason=Reason.SADDLE, lower=plateau.improved(lower))
        active.is_held = active.is_held | np.append(np.zeros(m, bool), idle)
        return tested(found._replace(idle=idle))
    found = tested(found)
    if not (found.reason.confirms and found.model is not None and found.model.is_flat.any()):
        return found
    if not plateau.was_descended_to and (lower := plateau.lower_point()) is not None:
        return found._replace(reason=Reason.SADDLE, lower=lower)
    return confirmed(found._replace(idle=idle))


def _tested(active: ActiveSet, hessian: Matrix | None, margin: float, found: Verdict) -> Verdict:
    """The verdict from the complete model where that is affordable, and else from another."""
    state, is_singular = found.state, active.context.is_singular
    is_cheap = hessian is not None or not active.context.problem.lacks_gradient
    most = min(COMPLETE_UP_TO if is_cheap else BY_VALUES_UP_TO, _MAX_ENTRIES // active.widths.size)
    is_modelled = (active.normals.is_dense or hessian is None) and not is_singular
    if is_modelled and not (state.is_convex and _is_convex_program(active, hessian)):
        if (basis := active.basis(most)) is not None:
            model = complete_model(Lagrangian(active), basis, hessian, state)
            return Assessment(active, found, margin).of(model)
    gain = dot(active.residual, active.residual / flat_curvature(active))
    if state.is_convex and gain < active.probes.tolerance.margin:
        return Assessment(active, found, margin).of(no_descent(active))
    # The other models cannot fit their directions to the limits, so all with a multiplier are held.
    is_firm = active.is_held | (
        abs(active.multipliers) * active.widths > _WEAK * active.probes.tolerance.rise
    )
    is_weak = (active.multipliers != 0) & ~is_firm
    if state.exit is not Exit.CONVERGED:  # The multipliers may be far off, and the steps too short.
        is_pressed = ~_reversed_bounds(active)
        is_firm, is_weak = is_firm & is_pressed, is_weak & is_pressed
    active.is_held = is_firm | is_weak
    # An earlier test that has found a way down is a reason to look harder.
    effort = Effort.USUAL if state.basis is None else Effort.EXTENDED
    effort = Effort.EXHAUSTIVE if is_singular else effort
    held = _at_any_size(Assessment(active, found, margin), hessian, state, effort)
    if not (held.reason.confirms and is_weak.any()) or state.is_convex:
        return held
    active.is_held = is_firm  # A saddle may lie behind a limit whose multiplier is nearly zero.
    freed = _at_any_size(Assessment(active, found, margin), hessian, state, Effort.BRIEF)
    return freed if freed.reason in (Reason.SADDLE, Reason.SLOPE, Reason.UNBOUNDED) else held


def _reversed_bounds(active: ActiveSet) -> Mask:
    """The bounds whose multipliers the unbalanced gradient would reverse."""
    point = active.point
    is_reversed = (point.z - active.residual) * point.z < 0
    return np.append(np.zeros(point.y.size, bool), is_reversed) & ~active.is_equality


def _is_convex_program(active: ActiveSet, hessian: Matrix | None) -> bool:
    """Whether a convex quadratic is minimised under linear rows, which leaves no saddle."""
    problem, is_linear = active.context.problem, active.context.problem.linear_rows
    if hessian is None or problem.lacks_curvature or not (is_linear.size and is_linear.all()):
        return False
    return is_semidefinite(hessian) and looks_like_a_program(problem, hessian, active.point)


def _at_any_size(
    assessment: Assessment, hessian: Matrix | None, state: State, effort: Effort
) -> Verdict:
    """The verdict from the inertia of an exact Hessian, or else from conjugate directions."""
    active = assessment.active
    if hessian is not None and not (
        active.context.problem.lacks_curvature or active.context.is_singular
    ):
        return assessment.of(by_factorisation(Lagrangian(active), hessian))
    if active.point.x.size >= POOLS_CLASH_FROM:
        active.context.threads.hold("numpy", "scipy")
    lagrangian = clear_of_noise(active)
    with closing(Products(lagrangian, hessian, state)) as products:
        test = ConjugateTest(lagrangian, products, effort)
        for seeks_step in (True, False):
            suspects = (one for one in test.suspects(seeks_step) if active.context.options.saddles)
            if (refuted := assessment.search(suspects)) is not None:
                return refuted._replace(model=test.model())
            found = assessment.of(test.model())
            # The test is repeated in full only if it has stopped for a step that gains nothing.
            if found.lower is not None or not test.has_stopped_for_a_step:
                break
        return found._replace(is_nearly_settled=found.is_nearly_settled and not test.has_ridge)
