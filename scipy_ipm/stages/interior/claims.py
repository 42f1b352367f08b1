"""Turns the end of a barrier phase into a claim about the original problem."""

from __future__ import annotations

from contextlib import suppress

from ...arrays import Array, max_norm
from ...form.form import Iterate
from ...ipm.restoration.gauss_newton import GaussNewton
from ...linalg.maps import Scaler
from ...linalg.matrix import Sparse
from ...problem.scaled import Scaling
from ...status import Exit, Stop
from ...termination.context import NO_HINTS, Hints
from ..outcome import Claim
from .active_steps import polish
from .optimality import OptimalityPhase

_PROJECTIONS = 20  # Each Gauss-Newton step at least halves the distance to a curved constraint.
# Negative curvature below this fraction of f's scale cannot lower f by a margin within the sizes.
_FLAT = 4e-6


def solved(phase: OptimalityPhase) -> Claim:
    """Polish the phase's answer, and claim it."""
    assert phase.answer is not None
    method, (it, ending, _) = phase.method, phase.answer
    with suppress(Stop):  # Reaching a limit now does not undo the success.
        it = polish(phase, phase.answer)
    return Claim(ending, method.form.point(it, method.barrier.mu), hints=_hints(phase, it))


def _hints(phase: OptimalityPhase, it: Iterate) -> Hints:
    """The curvature that the phase ended with, in the original problem's units."""
    method, (sizes, weight, _) = phase.method, phase.scaling
    if sizes.size != phase.progress.problem.lower.size:  # it has explicit slacks
        return NO_HINTS
    if method.form.problem.has_products:
        return NO_HINTS
    if method.hessian.is_learned:
        return Hints(learned=learned_hessian(method.hessian.export(), phase.scaling))
    if method.hessian.supplied is None and phase.progress.problem.lacks_curvature:
        method.hessian.at(it)  # the start was stationary, so no step has asked for it
    length, scaled = max(max_norm(it.x), 1.0), method.hessian.supplied
    shift = method.stepper.system.regularization.primal * length * length
    is_convex = phase.has_stepped and (not shift or shift <= _FLAT * phase.accuracy.variation(it))
    unscale = Scaler(1 / (weight * sizes), 1 / sizes)
    return Hints(
        lambda _: Sparse.zeros(sizes.size, sizes.size) if scaled is None else unscale(scaled),
        is_convex=is_convex,
    )


def learned_hessian(model: Array | None, scaling: Scaling) -> Array | None:
    """A dense quasi-Newton matrix of the scaled problem, in the original units."""
    if model is None or model.ndim != 2:
        return None
    learned: Array = model / (scaling.objective * scaling.sizes * scaling.sizes[:, None])
    return learned


def diverged(phase: OptimalityPhase, it: Iterate) -> Claim:
    """The claim of divergence, after projecting `it` back onto any curved rows that it misses."""
    gauss_newton, form = GaussNewton(phase.method.stepper), phase.method.form
    for _ in range(_PROJECTIONS):
        if (closer := gauss_newton.step(it)) is None:
            break
        it = closer
    return Claim(Exit.DIVERGED, form.point(it, 0.0))


def failed(phase: OptimalityPhase, it: Iterate, ending: Exit) -> Claim:
    """The claim of a phase that has ended at `it` with no answer."""
    form = phase.method.form
    if ending is Exit.LEAST_VIOLATION:
        return Claim(ending, form.problem.lift(form.own_point(it, 0.0)._replace(y=it.y)))
    point = form.point(it, phase.method.barrier.mu)
    if ending is Exit.KINK:
        return Claim(ending, point)
    if (non_finite_x := phase.method.line_search.non_finite) is None:
        # Where the steps have failed, their curvature can only serve as a guess.
        hints = _hints(phase, it) if phase.progress.problem.lacks_curvature else NO_HINTS
        guess = hints.hessian(point.y) if hints.hessian else hints.learned
        return Claim(Exit.STUCK, point, hints=Hints(learned=guess))
    non_finite_x = form.problem.lift(form.own_point(it, 0.0)._replace(x=non_finite_x)).x
    return Claim(Exit.NOT_FINITE, point, non_finite_x=non_finite_x)
