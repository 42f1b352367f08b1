"""Runs SQP for noisy functions, until its model confirms a minimum or it makes no progress."""

from __future__ import annotations

import numpy as np

from ..arrays import EPSILON, Array, max_norm
from ..methods.rough import RoughSQP
from ..model.context import SolveContext
from ..model.estimate import lagrangian_noise
from ..model.steps import COMPLETE_UP_TO
from ..model.tolerance import DEFEATS_DIFFERENCES, decrease_tolerance
from ..nonsmooth.bundle import is_near_kink
from ..problem.base import Point, Problem
from ..problem.probing import noise_at
from ..problem.scaled import Scaling
from ..state import State
from ..status import Exit, Reason
from ..tolerances import ACCEPTABLE, NOISE_MARGIN, WIDTHS_LEFT
from ..verdict.noise import hides_the_objective, noise_in_the_way, shows_a_minimum
from ..verdict.record import Verdict
from ..verdict.runaway import find_asymptote
from .attempt import Solve

_STEPS, _STEPS_PER_VARIABLE = 50, 2  # The method fails beyond these.
# So many models may gain nothing, and so many may find that noise hides the objective.
_PATIENCE, _HOPELESS = 8, 1
_QUIET = 100  # Models that find no noise may have so many directions in all.
_PROGRESS = 0.25  # A step gains something if that is this fraction of the least rise.
_MAX_VARIABLES, _MAX_ROWS = 1000, 1000  # Beyond these, dense matrices cost too much.
_MOVED = 0.1  # Over fewer sizes than this, noise stays much the same.
_GROWN = 1e3  # Noise has grown along the path if it is this many times that at the start.
_VALLEY = 4  # So many gains at the least rise show a curved valley, as Newton's steps need fewer.


def suits_rough_sqp(problem: Problem) -> bool:
    """Whether its steps are affordable, or at least the only ones that differences allow."""
    most = _MAX_VARIABLES if problem.is_differenced else COMPLETE_UP_TO
    return problem.lower.size <= most and problem.row_lower.size <= _MAX_ROWS


def solve_rough(solve: Solve, state: State) -> State | Verdict:
    """Go on from a state whose `noise` is in the way."""
    solve.has_tried_noise, progress = True, solve.progress
    context, start, noise = solve.context._replace(problem=solve.problem), state.point, state.noise
    if _is_lucky(context, state):
        start, noise = context.first.without_derivatives(), None
        progress.make_best(start)
    method, confirmed = RoughSQP(context, start.values, noise), None
    tally = _Tally(context)
    for _ in range(_STEPS + _STEPS_PER_VARIABLE * start.x.size):
        progress.allow_iteration()
        if not method.step():
            return confirmed or Verdict(Reason.UNDEFINED, state)
        is_minimum = method.is_at_the_floor and shows_a_minimum(context, method.finding, tally.idle)
        if is_minimum:
            method.move_to(method.point.x)
        progress.record_point(method.point, "noise")
        tally.see(method)
        if is_minimum and method.is_feasible:
            highest = method.point.objective + WIDTHS_LEFT * method.width
            if confirmed and highest > confirmed.point.objective:
                break
            ending = _confirmed(context, method, state)
            if isinstance(ending, State) or not ending.reason.confirms:
                return ending
            if len(tally.valley) < _VALLEY or ending.runaway is not None:
                return ending
            # Straight probes climb the valley's wall, and hide its slope. So look further along it.
            method.move_to(2 * method.point.x - tally.valley[-_VALLEY])
            confirmed, tally = ending, _Tally(context)
        if tally.is_over:
            break
    if confirmed:
        if confirmed.point.objective < progress.best.objective + NOISE_MARGIN * method.width:
            progress.make_best(confirmed.point)
        return confirmed
    method.move_to(method.point.x)
    progress.offer(method.point)
    return _failure(context, method, state)


class _Tally:
    """Counts the steps that speak against going on.

    Attributes
    ----------
    idle : int
        The models at the least rise that have gained nothing, since the last that did.
    valley : list of Array
        The iterates of the last run of gains at that rise.
    """

    def __init__(self, context: SolveContext) -> None:
        self._context, self.idle, self._quiet, self._hopeless = context, 0, 0, 0
        self.valley: list[Array] = []

    @property
    def is_over(self) -> bool:
        """Whether the steps should end."""
        return self.idle > _PATIENCE or self._quiet > _QUIET or self._hopeless > _HOPELESS

    def see(self, method: RoughSQP) -> None:
        """Count the method's last step."""
        context, width, objective = self._context, method.width, method.point.objective
        is_low = _PROGRESS * method.rise < method.least_rise
        if method.fall > _PROGRESS * method.least_rise:
            self.idle, self.valley = 0, [*self.valley, method.point.x] if is_low else []
        else:
            self.idle += is_low
        # Where the noise has ceased, other methods are quicker.
        if width < DEFEATS_DIFFERENCES * method.finding.tolerance.margin:
            self._quiet += method.point.x.size
        is_hidden = self.idle and hides_the_objective(
            context, objective, context.first.objective - objective, width
        )
        if is_hidden and not hides_the_objective(context, objective, method.variation, width):
            is_hidden = _has_grown(context, method.point, width)
        self._hopeless = self._hopeless + 1 if is_hidden else 0


def _is_lucky(context: SolveContext, state: State) -> bool:
    """Whether the steps so far have run into noise, so that their low values may be luck."""
    noise = 0.0 if state.noise is None else state.noise.item(0)
    # Supplied slopes lead the steps, and luck does not, until the noise is far larger.
    factor = 1.0 if context.problem.is_differenced else _GROWN
    is_large = noise > factor * decrease_tolerance(context, state.point).margin
    is_large &= noise > ACCEPTABLE * (context.first.objective - state.point.objective)
    return is_large and _has_grown(context, state.point, noise)


def _has_grown(context: SolveContext, point: Point, width: float) -> bool:
    """Whether the objective's noise, last seen at this `width`, far exceeds that at the start."""
    problem, first, x = context.problem, context.first, point.x
    sizes = problem.precision.scales(first.x)
    if not (first.are_finite() and max_norm((x - first.x) / sizes) > _MOVED):
        return False
    here, there = (noise_at(problem, at, problem.precision.scales(at))[0] for at in (x, first.x))
    there = max(there, EPSILON * abs(first.objective))
    # A formula with hardly a digit left moves in rare jumps, which one short line may miss.
    fall = first.objective - point.objective
    if here <= _GROWN * there and hides_the_objective(context, point.objective, fall, width):
        jumps = noise_in_the_way(context, point.moved_to(first))
        here, there = width, there if jumps is None else max(there, jumps[0])
    return bool(here > _GROWN * there)


def _confirmed(context: SolveContext, method: RoughSQP, start: State) -> State | Verdict:
    """The end at a minimum of the model, unless the noise means nothing or a kink is beneath it."""
    problem, width, tolerance = context.problem, method.width, method.finding.tolerance
    point = (state := _state(context, method, start)).point
    is_far_out = decrease_tolerance(context, point, 0.0, width).is_far_out
    if hides_the_objective(context, point.objective, method.variation, width) or is_far_out:
        return _failure(context, method, start)
    if context.options.kinks and width < NOISE_MARGIN * tolerance.margin:
        if is_near_kink(problem, point, problem.precision.scales(point.x)):
            return state._replace(exit=Exit.KINK, noise=None)
    if not problem.is_differenced:
        exact = problem.differentiate(point.values, point)
        state = state.at(exact) if exact.is_finite() else state
    found = Verdict(Reason.MINIMUM, state, checked=method.finding.model.checked)
    asymptote = find_asymptote(context, found)
    return found._replace(runaway=asymptote.variables) if asymptote else found


def _failure(context: SolveContext, method: RoughSQP, start: State) -> Verdict:
    """NOISY, which is final, unless the noise is slight or the steps have left it behind."""
    problem, state, width = context.problem, _state(context, method, start), method.width
    if not method.is_feasible:
        return Verdict(Reason.VIOLATED, state._replace(exit=Exit.STALLED, noise=None))
    is_noisy, x = width > method.finding.tolerance.margin, state.point.x
    if start.noise is not None and not method.point.objective < start.point.objective:
        width = min(width, lagrangian_noise(start.noise, start.point))
    if is_noisy:  # On a far shorter line noise stays, and ripples vanish.
        noise = noise_at(problem, x, problem.precision.scales(x) / _GROWN)
        is_noisy = lagrangian_noise(noise, state.point) > width / _GROWN
    return Verdict(Reason.NOISY if is_noisy else Reason.ROUGH, state)


def _state(context: SolveContext, method: RoughSQP, start: State) -> State:
    point, sizes = method.point, context.problem.precision.scales(method.point.x)
    scaling = Scaling(sizes, 1.0, np.ones(point.y.size))
    matrix = None if method.hessian is None else method.hessian * sizes * sizes[:, None]
    return State(
        point, Exit.NOISE_FLOOR, scaling, 0.0, matrix, noise=method.noise, stage=start.stage
    )
