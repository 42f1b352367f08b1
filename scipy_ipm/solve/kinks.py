"""Finishes at a kink by a proximal bundle method (Kiwiel), which models it with several planes."""

from __future__ import annotations

import numpy as np

from ..arrays import dot, max_norm
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance
from ..nonsmooth.bundle import MAX_BUNDLE_VARIABLES, SAMPLE_OFFSET, Bundle
from ..nonsmooth.separable import looks_separable
from ..patience import Patience
from ..state import State
from ..status import Exit
from ..verdict.record import Verdict
from .attempt import Solve
from .orthants import finish_in_orthants
from .progress import Progress

# The radius is how many sizes a step moves along the steepest slope. These are its first value,
# and the least at which the method may claim convergence.
_FIRST_RADIUS, _FINAL_RADIUS = 0.1, 1.0
_SERIOUS = 0.1  # A serious step, which moves the centre, achieves this part of the prediction.
_GOOD_PREDICTION = 0.5  # The radius grows if a step achieves this part of the predicted decrease.
_POOR_PREDICTION = 10.0  # The radius shrinks if the merit rises by this many predicted decreases.
_LONGER, _SHORTER = 3.0, 0.5  # The radius grows and shrinks by these factors.
_STOP_FRACTION = 0.1  # Steps end when the predicted decrease is this part of the verdict's margin.
# So many steps may pass until the merit or its predicted decrease shrinks by these fractions.
_PATIENCE, _PATIENCE_PER_VARIABLE, _PROGRESS = 30, 3, (1e-5, 0.5)


def finish_at_kink(solve: Solve, state: State) -> State | Verdict:
    """Go on by orthants if the kinks are separable, and else by a bundle."""
    problem = solve.progress.problem
    if looks_separable(problem, state.point, problem.precision.scales(state.point.x)):
        if isinstance(ending := finish_in_orthants(solve, state), Verdict):
            return ending
        state = ending
    if state.point.x.size > MAX_BUNDLE_VARIABLES:
        return state._replace(exit=Exit.STALLED)
    return _bundle_steps(solve.context, state, solve.progress)


def _bundle_steps(context: SolveContext, state: State, progress: Progress) -> State:
    """Take bundle steps until the predicted decrease is well below the verdict's margin."""
    problem, centre = context.problem, state.point
    sizes = problem.precision.scales(centre.x)
    bundle = Bundle(problem, sizes)
    if not bundle.sample(centre.x):
        return state._replace(exit=Exit.STALLED)
    slopes = bundle.cuts[0].slopes[0]
    variation = (
        max(max_norm(slopes * sizes), abs(context.first.objective - centre.objective)) or 1.0
    )
    radius, penalties = _FIRST_RADIUS, np.zeros(centre.y.size)
    patience = Patience(_PATIENCE + _PATIENCE_PER_VARIABLE * sizes.size, *_PROGRESS)
    while not patience.is_over:
        progress.allow_iteration()
        # This step follows a slope of `variation` for about `radius` sizes.
        if (descent := bundle.descent(centre, radius * sizes, radius * variation)) is None:
            break
        centre, penalties = descent.point, np.maximum(penalties, 2 * abs(descent.point.y))
        cost = dot(penalties, problem.violations(centre.constraints))
        predicted, merit = descent.decrease + cost, centre.objective + cost
        margin = max(decrease_tolerance(context, centre).margin, SAMPLE_OFFSET * variation)
        if (
            predicted * max(_FINAL_RADIUS / radius, 1.0) <= _STOP_FRACTION * margin
            or predicted <= SAMPLE_OFFSET * variation
        ):
            if radius >= _FINAL_RADIUS:
                return state.moved_to(centre, Exit.BALANCED)
            radius *= _LONGER**2
            continue
        trial = problem.probe(centre.x + descent.step)
        actual = merit - trial.objective - dot(penalties, problem.violations(trial.constraints))
        if actual >= _SERIOUS * predicted:
            centre, radius = (
                centre.moved_to(trial),
                radius * (_LONGER if actual >= _GOOD_PREDICTION * predicted else 1),
            )
        elif not actual > -_POOR_PREDICTION * predicted:
            radius *= _SHORTER
        if not bundle.sample(trial.x):
            radius *= _SHORTER
        progress.record_point(centre, "kink")
        patience.see(merit, predicted)
    return state.moved_to(centre, Exit.STALLED)
