"""Newton's method on the verdict's own model, for where differences along the axes have failed.

The verdict refutes a point by taking the step of its model. Going on from there with the same
basis costs few calls, and converges in valleys that are too narrow for a method's derivatives.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..arrays import Array, two_norm
from ..model.context import SolveContext
from ..model.local_model import Evidence
from ..problem.base import Point, Values
from ..state import State
from ..status import Exit, Reason, Stop
from ..tolerances import NOISE_MARGIN
from ..verdict.judge import judge
from ..verdict.minimum import after_step
from ..verdict.newton_round import newton_round
from ..verdict.projection import restored
from ..verdict.record import Verdict
from .attempt import Solve

_STEPS = 100  # At most this many Newton steps are taken.
_SETBACKS = 12  # In this many steps, the model's prediction and the predictor may both fail.
_BUDGET_SHARE = 0.5  # The steps may use this part of the recovery budget, leaving some for others.
_PLAIN_STEPS = 3  # If this many Newton steps have not converged, predictor steps are added.
_LONGER, _SHORTER = 2.0, 0.25  # These scale the predictor's step after a success and a failure.
_LARGE_DECREASE = 1e-2  # With flat directions, the objective must have fallen by this fraction.
_CORRECTIONS = 3  # At most this many Newton steps lead back to the valley's floor.


def newton_steps(refusal: Verdict, solve: Solve, start: State) -> Verdict:
    """Step on from the lower point of the `refusal`, until the verdict finds no further one."""
    steps = _NewtonSteps(solve, refusal.point.x)
    if (point := steps.next_point(refusal)) is None:
        return refusal
    return polished(
        solve.context, judge(solve.context, after_step(refusal, point), steps.next_point)
    )


def suits_newton(found: Verdict) -> bool:
    """Whether the verdict's model has sought Newton's step, and that is better than a restart."""
    if (model := found.model) is None or not (
        model.is_complete or model.evidence is Evidence.DOUBTFUL
    ):
        return False
    if np.count_nonzero(model.is_flat) and not found.is_as_predicted:
        # The model knows no step length, so only a large decrease is worth another search.
        value = found.point.objective
        if value - found.lowest.objective < _LARGE_DECREASE * abs(value):
            return False
    return found.state.exit is Exit.STALLED or not np.count_nonzero(model.curvatures < 0)


def polished(context: SolveContext, found: Verdict) -> Verdict:
    """The verdict, with a confirmed point refined by the last Newton step of its model."""
    problem, point, model = context.problem, found.point, found.model
    if not (found.reason.confirms and found.probes and model and model.is_complete):
        return found
    is_curved = ~model.is_flat & (model.curvatures > 0)
    step = (model.slopes / model.curvatures)[is_curved].dot(model.basis[is_curved])
    with suppress(Stop):  # Reaching a limit now does not undo the success.
        moved = problem.differentiate(problem.probe(point.x - step), point)
        if not moved.is_finite() or (trial := restored(context, moved)) is None:
            return found
        # Users test for exact zeros, and for inequalities that hold exactly.
        is_on_a_bound = (point.x == problem.lower) | (point.x == problem.upper)
        is_held = (problem.violations(point.constraints) == 0) & (
            problem.row_lower < problem.row_upper
        )
        is_broken = (problem.violations(trial.constraints) > 0) & is_held
        if ((trial.x != point.x) & is_on_a_bound).any() or is_broken.any():
            return found
        is_better = trial.objective < point.objective
        if not problem.is_differenced:  # Exact slopes show progress that rounding hides in f.
            slopes = model.basis.dot(trial.lagrangian_gradient(trial.y) + trial.z)
            is_better = two_norm(slopes[is_curved]) < two_norm(model.slopes[is_curved])
            is_better &= (
                trial.objective <= point.objective + NOISE_MARGIN * found.probes.tolerance.noise
            )
        return found._replace(state=found.state.at(trial)) if is_better else found
    return found


class _NewtonSteps:
    """Chooses where Newton's steps resume: at the verdict's lower point, or along its valley."""

    def __init__(self, solve: Solve, x: Array) -> None:
        self._context, self._progress = solve.context, solve.progress
        self._count = self._setbacks = 0
        self._earlier, self._factor = x, _LONGER

    def next_point(self, found: Verdict) -> Point | None:
        """The next iterate after a refutation, or None if the steps have ceased to pay."""
        problem, progress, model, lower = (
            self._context.problem,
            self._progress,
            found.model,
            found.lowest,
        )
        if (
            model is None
            or found.reason is Reason.UNBOUNDED
            or self._count >= _STEPS
            or self._setbacks > _SETBACKS
        ):
            return None
        if found.is_as_predicted and not model.is_complete and progress.budget is not None:
            progress.budget.restart(progress.work, progress.best[:2])
        is_slow, self._count = self._count >= _PLAIN_STEPS, self._count + 1
        if is_slow and progress.spent > _BUDGET_SHARE:
            return None
        progress.allow_iteration()
        problem.precision.switch_to_central()
        further = None
        if is_slow and (model.is_complete or not found.is_as_predicted):
            further = self._along_the_valley(found, self._factor * (lower.x - self._earlier))
            self._setbacks += further is None and not found.is_as_predicted
            self._factor *= _SHORTER
        if further or not is_slow or self._factor < _SHORTER**2:
            self._earlier, self._factor = lower.x, _LONGER
        progress.record_point(
            point := problem.differentiate(further or lower, found.point), "newton"
        )
        return point if point.is_finite() else None

    def _along_the_valley(self, found: Verdict, step: Array) -> Values | None:
        """A lower point from a predictor `step` and Newton's corrections, as in continuation.

        A straight step soon climbs the wall of a curved valley, so a line search keeps it short.
        """
        context, trial = self._context, self._context.problem.probe(found.lowest.x + step)
        for _ in range(_CORRECTIONS):
            point = context.problem.differentiate(trial, found.point)
            if not point.is_finite() or (feasible := restored(context, point)) is None:
                return None
            trial = newton_round(context, after_step(found, feasible)).lowest
            if trial.objective < found.lowest.objective:
                return trial
        return None
