"""Finishes at separable kinks, such as those of an ℓ1 norm, by an orthant-wise method.

The kinks serve as bounds, between which the problem is smooth. After each solve, the variables that
can lower the objective by crossing their kink do so. A cell is the box between adjacent kinks.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance
from ..nonsmooth.separable import Kinks, find_kinks
from ..patience import Patience
from ..problem.base import Point
from ..problem.narrowed import confined
from ..problem.probing import inside
from ..state import State
from ..status import Exit
from ..verdict.orthant import far_side, verdict_among_kinks
from ..verdict.record import Verdict
from .attempt import Solve
from .main_method import main_method

_SEARCHES = 6  # A cell is searched this often, as each search finds only one kink of a variable.
_PATIENCE, _PROGRESS = 3, 1e-9  # So many cells in a row may fail to lower f by this fraction.
_LEAST_RADIUS = 1e-2  # The radius of the search for kinks is at least this many sizes.
_SHRINK = 0.2  # A new search shrinks the radius by this, as kinks may have hidden each other.


def finish_in_orthants(solve: Solve, state: State) -> State | Verdict:
    """Go on among any separable kinks that are near. The end is a verdict only on success.

    It is the `state` itself if there are no such kinks, or they have led to one that is not.
    """
    if solve.has_joint_kink:
        return state
    problem, point, patience = solve.progress.problem, state.point, Patience(_PATIENCE, _PROGRESS)
    sizes = problem.precision.scales(point.x)
    kinks, last = Kinks(np.zeros(0, np.intp), sizes[:0], sizes[:0]), state
    start: State | None = None  # None drops the model, which has taken kinks for curvature.
    parts: Array = np.ones(sizes.size)
    while not patience.is_over:
        context, known = solve.context, kinks
        kinks = _with_all_near(context, point, kinks, parts, sizes)
        if start is None and kinks is known and known.variables.size:
            kinks = _with_all_near(context, point, kinks, _SHRINK**2 * parts, sizes)
        if start is None and kinks is known:
            break
        start = start or State(point, scaling=state.scaling)
        with confined(problem, *kinks.cell(problem, start.point.x)) as cell:
            start = start.at(start.point._replace(x=inside(cell, start.point.x)))
            solved = main_method(solve, start, cell)
        if isinstance(solved, Verdict):
            return solved
        if not (point := solved.point).is_finite():
            break
        last, start, parts = solved, None, np.full(sizes.size, _SHRINK)
        patience.see(point.objective)
        if not last.exit.is_convergence or (far := far_side(problem, point, kinks, sizes)) is None:
            continue
        crosses = far.should_cross(sizes, decrease_tolerance(context, point).margin)
        if not np.count_nonzero(crosses):
            if verdict := verdict_among_kinks(solve.context, last, kinks, sizes):
                return verdict
            crosses = far.rises < 0  # The verdict weighs the slopes over longer moves.
        if np.count_nonzero(crosses):
            point = point._replace(x=np.where(crosses, far.point.x, point.x), z=point.z * ~crosses)
            start, parts = last._replace(point=point, is_warm=True), 1.0 * crosses
    solve.has_joint_kink = last is not state and last.exit is Exit.KINK
    return last if last is state else last._replace(exit=Exit.STALLED)


def _with_all_near(
    context: SolveContext, point: Point, kinks: Kinks, parts: Array, sizes: Array
) -> Kinks:
    """The `kinks`, plus those found in the point's cell within these `parts` of the radius."""
    # Most kinks lie at zero or at the start, and the radius covers both.
    problem, x = context.problem, point.x
    radius = parts * np.maximum(np.maximum(abs(x), abs(x - context.first.x)), _LEAST_RADIUS * sizes)
    for _ in range(_SEARCHES):
        found = find_kinks(problem, point, radius, sizes, kinks.cell(problem, x))
        if not found.variables.size:
            break
        kinks = kinks.joined(found)
    return kinks
