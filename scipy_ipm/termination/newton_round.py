"""One round of the test for a minimum: measure the local model, and search where it points."""

from __future__ import annotations

from contextlib import closing
from functools import partial

import numpy as np

from ..arrays import Array, dot
from ..linalg.matrix import Matrix
from ..problem.base import Point
from ..status import Reason
from .active import ActiveSet
from .assessment import Assessment
from .axes import BY_VALUES_UP_TO, COMPLETE_UP_TO, LOCAL
from .conjugate import ConjugateTest, Effort
from .context import Hints, SolveContext
from .curvature import complete_model
from .finding import Finding, confirmed
from .lagrangian import Lagrangian
from .locate import lagrangian_noise, locate, may_miss_terms, measure_noise
from .plateau import Plateau, idle_variables
from .products import Products, clear_of_noise
from .subspace import by_factorisation, flat_curvature, no_descent

_MAX_ENTRIES = 10**7  # This caps the dense arrays of directions and their effects on the rows.
_WEAK = 1e-2  # A limit is weak if leaving it by one width costs under this fraction of the rise.
_EXCESS_FACTOR = 3.0  # The model is measured again if the noise is this many times that assumed.
_NEGLIGIBLE_NOISE = 1e-5  # Noise below this fraction of the rise never calls for a new model.
_BEYOND_NOISE = 1e-2  # No noise explains a decrease of this fraction of max(|f|, 1).


def newton_round(
    context: SolveContext, point: Point, hints: Hints, noise: Array | None, first: float
) -> tuple[Finding, Array | None]:
    """The finding of one round, and the noise, which is measured once a result depends on it."""
    known = np.zeros(point.y.size + 1) if noise is None else noise
    active, hessian = locate(context, point, hints, known)
    with closing(active):
        found, is_mismatched = None, active.axes.is_mismatched
        if noise is None:
            is_dear = (
                context.problem.lacks_gradient
                and hessian is None
                and point.x.size > BY_VALUES_UP_TO
            )
            if not (hints.is_noisy or is_mismatched or is_dear or may_miss_terms(active)):
                if _holds_despite_noise(found := _round(active, hessian, hints, known, first)):
                    return found, None
            noise, tolerance = measure_noise(active), active.axes.tolerance
            assumed = max(_EXCESS_FACTOR * tolerance.noise, _NEGLIGIBLE_NOISE * tolerance.rise)
            if lagrangian_noise(noise, active.point) > assumed:
                return newton_round(context, active.point, hints, noise, first)
        if is_mismatched and _has_wrong_derivative(active):
            return Finding(Reason.WRONG_DERIVATIVE, point), noise
        return found or _round(active, hessian, hints, noise, first), noise


def _has_wrong_derivative(active: ActiveSet) -> bool:
    check = active.context.wrong_derivatives
    return check is not None and bool(check(active.point.x, active.axes.steps / LOCAL))


def _holds_despite_noise(found: Finding) -> bool:
    """Whether the finding stands whatever the noise."""
    if found.reason in (Reason.UNBOUNDED, Reason.MINIMUM, Reason.PLATEAU):
        is_flat = found.model is not None and bool(np.count_nonzero(found.model.is_flat))
        return found.model is None or (found.model.is_quadratic and not is_flat)
    if found.reason not in (Reason.SLOPE, Reason.SADDLE) or found.lower is None:
        return False
    gain = found.point.objective - found.lower.objective
    return found.is_as_predicted or gain > _BEYOND_NOISE * max(abs(found.point.objective), 1.0)


def _round(
    active: ActiveSet, hessian: Matrix | None, hints: Hints, noise: Array, first: float
) -> Finding:
    """Measure the model, and search its directions. Decreases count from the objective `first`."""
    axes, m = active.axes, active.point.y.size
    found = Finding(Reason.ROUGH, active.point, axes)
    if axes.tolerance.is_too_noisy:
        return found._replace(reason=Reason.TOO_NOISY)
    margin = axes.tolerance.margin - (first - active.point.objective)
    tested = partial(_tested, active, hessian, hints, noise, margin)
    if not (active.context.options.saddles and np.count_nonzero(idle := idle_variables(axes))):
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


def _tested(
    active: ActiveSet, hessian: Matrix | None, hints: Hints, noise: Array, margin: float,
    found: Finding,
) -> Finding:  # fmt: skip
    """The finding from the complete model where that is affordable, and else from another."""
    is_cheap = hessian is not None or not active.context.problem.lacks_gradient
    most = min(COMPLETE_UP_TO if is_cheap else BY_VALUES_UP_TO, _MAX_ENTRIES // active.widths.size)
    if (active.normals.is_dense or hessian is None) and not hints.is_singular:
        if (basis := active.basis(most)) is not None:
            model = complete_model(Lagrangian(active), basis, hessian, hints, False)
            return Assessment(active, found, noise, margin).of(model)
    gain = dot(active.residual, active.residual / flat_curvature(active))
    if hints.is_convex and gain < active.axes.tolerance.margin:
        return Assessment(active, found, noise, margin).of(no_descent(active))
    # The other models cannot fit their directions to the limits, so all with a multiplier are held.
    is_firm = active.is_held | (
        abs(active.multipliers) * active.widths > _WEAK * active.axes.tolerance.rise
    )
    is_weak = (active.multipliers != 0) & ~is_firm
    active.is_held = is_firm | is_weak
    # An earlier test that has found a way down is a reason to look harder.
    effort = Effort.EXTENDED if hints.basis is not None or hints.is_singular else Effort.USUAL
    held = _at_any_size(Assessment(active, found, noise, margin), hessian, hints, effort)
    if not (held.reason.confirms and is_weak.any()) or hints.is_convex:
        return held
    active.is_held = is_firm  # A saddle may lie behind a limit whose multiplier is nearly zero.
    freed = _at_any_size(Assessment(active, found, noise, margin), hessian, hints, Effort.BRIEF)
    return freed if freed.reason in (Reason.SADDLE, Reason.SLOPE, Reason.UNBOUNDED) else held


def _at_any_size(
    assessment: Assessment, hessian: Matrix | None, hints: Hints, effort: Effort
) -> Finding:
    """The finding from the inertia of an exact Hessian, or else from conjugate directions."""
    active = assessment.active
    if hessian is not None and not (active.context.problem.lacks_curvature or hints.is_singular):
        return assessment.of(by_factorisation(Lagrangian(active), hessian))
    lagrangian = clear_of_noise(active)
    with closing(Products(lagrangian, hessian, hints)) as products:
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
