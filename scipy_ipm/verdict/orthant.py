"""The test of a point that rests against separable kinks.

Within its cell, the box between kinks, the functions are smooth and the usual verdict applies. The
point is a minimum if, with the same multipliers, the Lagrangian also rises beyond each such kink.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array

from ..arrays import Array, Mask, two_norm
from ..linalg.matrix import Matrix, from_scipy, to_scipy
from ..model.context import SolveContext
from ..model.steps import LOCAL
from ..model.tolerance import decrease_tolerance
from ..nonsmooth.separable import Kinks
from ..problem.base import Point, Problem
from ..problem.narrowed import confined
from ..problem.probing import values_at
from ..state import State
from ..status import Exit, Reason
from .judge import judge
from .projection import restored
from .record import Verdict

_PROBES = 6  # This many random moves test that the kinks act separately.
_LENGTH = 1e-6  # Probes move by this fraction of a size, so that the kinks outweigh curvature.
_WEIGHTS = np.array((-1.5, 2.0, -0.5))  # These give a one-sided difference of second order.
_SEPARABILITY_TOL = 1e-3  # The kinks' summed effects may miss a probe by this relative error.


class FarSide(NamedTuple):
    """The point across all the kinks that it rests against.

    Attributes
    ----------
    rises : Array
        The Lagrangian's slope on going further across, for each variable; 0 for the others.
    """

    point: Point
    rises: Array

    def should_cross(self, sizes: Array, margin: float) -> Mask:
        """The variables that would lower the Lagrangian by crossing their kinks."""
        return self.rises * sizes < -margin


def far_side(problem: Problem, point: Point, kinks: Kinks, sizes: Array) -> FarSide | None:
    """The point just across its kinks, with the slopes there; None if those are not finite."""
    x = kinks.beyond(point.x, sizes)
    if np.array_equal(x, point.x):
        return FarSide(point, np.zeros(x.size))
    with confined(problem, *kinks.cell(problem, x)) as cell:
        if not (there := cell.evaluate(x)).is_finite():
            return None
    return FarSide(there, there.lagrangian_gradient(point.y) * np.sign(x - point.x))


def verdict_among_kinks(
    context: SolveContext, state: State, kinks: Kinks, sizes: Array
) -> Verdict | None:
    """The confirmation of the last point of a solve within one cell of the `kinks`, or None."""
    problem = context.problem
    with confined(problem, *kinks.cell(problem, state.point.x)) as cell:
        found = judge(within := context._replace(problem=cell), state)
        # A cell between false kinks can be too small to hold any feasible point.
        if not found.reason.confirms or restored(within, point := found.point) is None:
            return None
    if found.probes is None or (far := far_side(problem, point, kinks, sizes)) is None:
        return None
    lengths = np.maximum(abs(point.x), found.probes.steps / LOCAL)
    if np.count_nonzero(far.should_cross(lengths, decrease_tolerance(context, point).margin)):
        return None
    if far.point is not point and not _are_separate(problem, point, far, sizes):
        return None
    return Verdict(Reason.KINK, state.moved_to(_averaged(point, far), Exit.BALANCED))


def _are_separate(problem: Problem, point: Point, far: FarSide, sizes: Array) -> bool:
    """Whether moves to any sides of the kinks rise by the sum of what each variable does alone."""
    random, across = np.random.default_rng(0), np.sign(far.point.x - point.x)
    room = np.minimum(point.x - problem.lower, problem.upper - point.x) / (_WEIGHTS.size + 1)
    lengths = np.minimum(_LENGTH * sizes, room) * abs(across)
    staying = -across * point.lagrangian_gradient(point.y)
    for share in np.linspace(0, 1, _PROBES):
        crosses, own = (
            random.random(sizes.size) < share,
            lengths * random.uniform(0.5, 1, sizes.size),
        )
        start, step = np.where(crosses, far.point.x, point.x), np.where(crosses, own, -own) * across
        table = values_at(problem, [start + k * step for k in range(_WEIGHTS.size)])
        error = _WEIGHTS.dot(table.dot(np.append(1.0, point.y)))
        error -= np.where(crosses, far.rises, staying).dot(own)
        if not abs(error) <= _SEPARABILITY_TOL * two_norm((staying + far.rises) * own):
            return False
    return True


def _averaged(point: Point, far: FarSide) -> Point:
    """The point with the mixture of both sides' derivatives that needs no multiplier at a kink."""
    is_at_kink = far.point.x != point.x
    jumps = far.point.lagrangian_gradient(point.y) - point.lagrangian_gradient(point.y)
    shares = np.clip(np.nan_to_num(point.z / jumps), 0.0, 1.0) * is_at_kink
    jacobian: Matrix
    if isinstance(point.jacobian, np.ndarray) and isinstance(far.point.jacobian, np.ndarray):
        jacobian = point.jacobian + shares * (far.point.jacobian - point.jacobian)
    else:
        near = to_scipy(point.jacobian)
        jacobian = from_scipy(near + (to_scipy(far.point.jacobian) - near) @ diags_array(shares))
    gradient = point.gradient + shares * (far.point.gradient - point.gradient)
    return point._replace(gradient=gradient, jacobian=jacobian, z=point.z * ~is_at_kink)
