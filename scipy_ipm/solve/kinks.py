"""Finishes at a kink by a proximal bundle method (Kiwiel), which models it with several planes."""

from __future__ import annotations

from functools import partial

from ..nonsmooth.bundle import MAX_BUNDLE_VARIABLES
from ..nonsmooth.separable import looks_separable
from ..state import State
from ..status import Exit
from ..verdict.proximal import bundle_steps
from ..verdict.record import Verdict
from .attempt import Solve
from .orthants import finish_in_orthants

_FIRST_RADIUS = 0.1  # The first step moves this many sizes along the steepest slope.
_STOP_FRACTION = 0.1  # Steps end when the predicted decrease is this part of the verdict's margin.


def finish_at_kink(solve: Solve, state: State) -> State | Verdict:
    """Go on by orthants if the kinks are separable, and else by a bundle."""
    problem = solve.progress.problem
    if looks_separable(problem, state.point, problem.precision.scales(state.point.x)):
        if isinstance(ending := finish_in_orthants(solve, state), Verdict):
            return ending
        state = ending
    if state.point.x.size > MAX_BUNDLE_VARIABLES:
        return state._replace(exit=Exit.STALLED)
    solve.progress.allow_iteration()
    record = partial(solve.progress.record_point, phase="kink")
    sizes = problem.precision.scales(state.point.x)
    centre, is_balanced = bundle_steps(
        solve.context, state.point, sizes, _FIRST_RADIUS, _STOP_FRACTION, record
    )
    return state.moved_to(centre, Exit.BALANCED if is_balanced else Exit.STALLED)
