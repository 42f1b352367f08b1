"""Finishes at separable kinks, such as those of an ℓ1 norm, by an orthant-wise method.

The kinks serve as bounds, between which the problem is smooth. After each solve, the variables that
can lower the objective by crossing their kink do so. A cell is the box between adjacent kinks.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..convergence.patience import Patience
from ..nonsmooth.separable import Kinks, find_kinks
from ..problem.base import Point
from ..problem.narrowed import confined
from ..problem.probing import inside
from ..status import Exit, Status
from ..termination.context import SolveContext
from ..termination.orthant import far_side, verdict_among_kinks
from ..termination.tolerance import decrease_tolerance
from .main_method import main_method
from .outcome import Claim, WarmStart
from .progress import Progress
from .stage import Start

_SEARCHES = 6  # A cell is searched this often, as each search finds only one kink of a variable.
_PATIENCE, _PROGRESS = 3, 1e-9  # So many cells in a row may fail to lower f by this fraction.
_LEAST_RADIUS = 1e-2  # The radius of the search for kinks is at least this many sizes.
_SHRINK = 0.2  # A new search shrinks the radius by this, as kinks may have hidden each other.
_CONVERGED = Exit.CONVERGED, Exit.NOISE_FLOOR


def finish_in_orthants(
    context: SolveContext, claim: Claim, sizes: Array, progress: Progress
) -> Claim:
    """Go on from a claim, if separable kinks are near. The result has a verdict only on success."""
    problem, point, patience = context.problem, claim.point, Patience(_PATIENCE, _PROGRESS)
    if claim.knowledge is None or not point.is_finite():
        return claim
    kinks, last = Kinks(np.zeros(0, np.intp), sizes[:0], sizes[:0]), claim
    start: Start | None = None  # None starts cold, as a failed model took kinks for curvature.
    parts: Array = np.ones(sizes.size)
    while not patience.is_over:
        known, kinks = kinks, _with_all_near(context, point, kinks, parts, sizes)
        if start is None and kinks is known and known.variables.size:
            kinks = _with_all_near(context, point, kinks, _SHRINK**2 * parts, sizes)
        if start is None and kinks is known:
            break
        start = start or Start(point.x, claim.knowledge.scaling.sizes[: sizes.size])
        with confined(problem, *kinks.cell(problem, start.x)) as cell:
            start = start._replace(x=inside(cell, start.x))
            solved = main_method(context._replace(problem=cell), cell, progress, start)
        if not (point := solved.point).is_finite():
            break
        last, start, parts = solved, None, np.full(sizes.size, _SHRINK)
        patience.see(point.objective)
        if last.exit not in _CONVERGED or (far := far_side(problem, point, kinks, sizes)) is None:
            continue
        if np.count_nonzero(
            crosses := far.should_cross(sizes, decrease_tolerance(context, point).margin)
        ):
            point = point._replace(x=np.where(crosses, far.point.x, point.x), z=point.z * ~crosses)
            start, parts = _resumed(last, point), 1.0 * crosses
            continue
        found = verdict_among_kinks(context, last.exit, point, last.hints, kinks, sizes)
        if found.status is Status.SOLVED:
            return last._replace(exit=Exit.KINK, point=found.point, verdict=found)
    return last._replace(exit=claim.exit, verdict=None)


def _with_all_near(
    context: SolveContext, point: Point, kinks: Kinks, parts: Array, sizes: Array
) -> Kinks:
    """The `kinks`, plus those found in the point's cell within these `parts` of the radius."""
    # Most kinks lie at zero or at the start, and the radius covers both.
    problem, x = context.problem, point.x
    radius = parts * np.maximum(np.maximum(abs(x), abs(x - context.start)), _LEAST_RADIUS * sizes)
    for _ in range(_SEARCHES):
        found = find_kinks(problem, point, radius, sizes, kinks.cell(problem, x))
        if not found.variables.size:
            break
        kinks = kinks.joined(found)
    return kinks


def _resumed(claim: Claim, point: Point) -> Start:
    assert claim.knowledge is not None
    return Start(point.x, warm=WarmStart(point.y, point.z, point.mu, claim.knowledge))
