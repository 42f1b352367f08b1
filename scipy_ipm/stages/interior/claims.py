"""What a phase has to show when it ends, as a claim about the original problem."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...arrays import Array, max_norm
from ...form.form import Iterate
from ...form.hessian import DENSE_UP_TO
from ...ipm.restoration.gauss_newton import GaussNewton
from ...problem.base import Point
from ...status import Exit, Stop
from ..outcome import Claim
from ..polish import polish
from .optimality import OptimalityPhase

_CLOSING_STEPS = 20  # each at least halves the distance to a curved constraint
_FLAT = 4e-6  # of the objective's scale: the search for saddles would not see so little curvature


def solved(phase: OptimalityPhase) -> Claim:
    """Polish the phase's answer, and claim it."""
    assert phase.answer is not None
    method, (it, ending, _) = phase.method, phase.answer
    with suppress(Stop):  # a limit that strikes now takes nothing from the success
        it = polish(method, phase.accuracy, it, ending is Exit.AT_FLOOR)
    point = priced(method.form.point(it, method.barrier.mu))
    witness = None if phase.previous is None else method.form.point(phase.previous, 0.0)
    if not method.hessian.is_learned:
        length = max(max_norm(it.x), 1.0)
        bend = method.stepper.system.regularization.primal * length * length
        is_flat = not bend or bend <= _FLAT * phase.accuracy.variation(it)
        is_convex = bool(phase.trail) and is_flat
        return Claim(ending, point, witness=witness, is_convex=is_convex)
    trail = unscaled_trail(phase.trail, phase.scaling.sizes, point.x.size)
    return Claim(ending, point, witness=witness, trail=trail)


def diverged(phase: OptimalityPhase, it: Iterate) -> Claim:
    """Iterates that race along a curved constraint stay some way off it, so close in first."""
    gauss_newton, form = GaussNewton(phase.method.stepper), phase.method.form
    for _ in range(_CLOSING_STEPS):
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
    if (culprit := phase.method.line_search.non_finite) is None:
        return Claim(Exit.STUCK, point)
    witness = form.problem.lift(form.own_point(it, 0.0)._replace(x=culprit))
    return Claim(Exit.NOT_FINITE, point, witness=witness)


def unscaled_trail(iterates: Sequence[Array], sizes: Array, n: int) -> Array | None:
    """Iterates of a scaled problem as rows, in the `n` original variables."""
    return (np.array(iterates) * sizes)[:, :n] if iterates and n <= DENSE_UP_TO else None


def priced(point: Point) -> Point:
    """The point, with zero multipliers if the objective has no slope for them to balance."""
    if point.gradient is None or np.count_nonzero(point.gradient):
        return point
    return point._replace(y=np.zeros(point.y.size), z=np.zeros(point.z.size))
