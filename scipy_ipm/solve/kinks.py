"""Finishes at a kink: by cutting planes where it is convex, and by BFGS where it is not."""

from __future__ import annotations

from functools import partial

from ..methods.wolfe import wolfe_steps
from ..nonsmooth.bundle import MAX_BUNDLE_VARIABLES, Bundle
from ..nonsmooth.separable import looks_separable
from ..state import State
from ..status import Exit
from ..verdict.proximal import bundle_steps
from ..verdict.record import Verdict
from .attempt import Solve
from .orthants import finish_in_orthants

_ORTHANTS_FROM = 7  # With fewer variables, cutting planes cost less than locating the kinks.
# The first step of the cutting planes moves this many sizes along the steepest slope: from afar,
# and after BFGS.
_FIRST_RADIUS, _NEAR_RADIUS = 0.1, 1e-3
_STOP_FRACTION = 0.1  # Steps end when the predicted decrease is this part of the verdict's margin.


def finish_at_kink(solve: Solve, state: State) -> State | Verdict:
    """Go on by orthants if the kinks are many and separable, and else by a bundle."""
    problem, n = solve.progress.problem, state.point.x.size
    sizes = problem.precision.scales(state.point.x)
    if n >= _ORTHANTS_FROM and looks_separable(problem, state.point, sizes):
        if isinstance(ending := finish_in_orthants(solve, state), Verdict):
            return ending
        state, sizes = ending, problem.precision.scales(ending.point.x)
    if n > MAX_BUNDLE_VARIABLES:
        return state._replace(exit=Exit.STALLED)
    solve.progress.allow_iteration()
    record = partial(solve.progress.record_point, phase="kink")
    steps = partial(bundle_steps, solve.context, share=_STOP_FRACTION, record=record)
    bundle = Bundle(problem, sizes)
    centre, is_balanced = steps(bundle, state.point, _FIRST_RADIUS, needs_convexity=True)
    if not is_balanced:
        centre, cuts = wolfe_steps(solve.context, centre, sizes, record)
        (bundle := Bundle(problem, sizes)).adopt(cuts)
        centre, is_balanced = steps(bundle, centre, _NEAR_RADIUS)
    ending = state.moved_to(centre, Exit.BALANCED if is_balanced else Exit.STALLED)
    return ending._replace(cuts=bundle.cuts)
