"""One round of the test for a minimum: measure the local model, and search where it points.

A model that agrees with the values, and predicts a negligible decrease, confirms the point. Every
other model only proposes directions, and the values along them decide.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cached_property

import numpy as np

from ..arrays import Array, all_finite, dot
from ..linalg.matrix import Matrix
from ..problem.base import Point
from ..status import Reason
from .active import ActiveSet
from .axes import BY_VALUES_UP_TO, COMPLETE_UP_TO, LOCAL
from .conjugate import ConjugateTest
from .context import Hints, SolveContext
from .curvature import complete_model
from .directions import Direction, Directions, along_flat_variables, decrement, steepest
from .finding import Finding, confirmed
from .lagrangian import Lagrangian
from .locate import lagrangian_noise, locate, may_miss_terms, measure_noise
from .model import Evidence, LocalModel, is_resolved
from .plateau import Plateau, idle_variables
from .products import Products, clear_of_noise
from .search import Search, SearchResult
from .subspace import by_factorisation, flat_curvature, no_descent
from .tolerance import NOISE_LEVELS

_MAX_ENTRIES = 10**7  # This caps the dense arrays of directions and their effects on the rows.
_WORTHWHILE = 1e-2  # An unpredicted decrease below this fraction of the margin is not followed.
_WORTHWHILE_PARTIAL = 0.1  # With an incomplete model, a decrease under this many margins is minor.
_NEARLY_SETTLED = (
    0.3  # Such a model may leave this part of the margin, if it does so twice running.
)
_UNEXPLAINED = 100.0  # Noise excuses a predicted decrease of this many margins that is not found.
# The model is measured again if the noise is this many times what was assumed. A valid model may
# also predict this many times the `settled` decrease.
_EXCESS_FACTOR = 3.0
_NEGLIGIBLE_NOISE = 1e-5  # Noise below this fraction of the rise never calls for a new model.
_BEYOND_NOISE = 1e-2  # No noise explains a decrease of this fraction of max(|f|, 1).


def newton_round(
    context: SolveContext, point: Point, hints: Hints, noise: Array | None, first: float
) -> tuple[Finding, Array | None]:
    """The finding of one round, and the noise, which is measured once a result depends on it."""
    known = np.zeros(point.y.size + 1) if noise is None else noise
    active, hessian = locate(context, point, hints, known)
    with closing(active):
        found, is_mismatched = None, active.axes.is_mismatched
        if noise is None:
            is_dear = (
                context.problem.lacks_gradient
                and hessian is None
                and point.x.size > BY_VALUES_UP_TO
            )
            if not (hints.is_noisy or is_mismatched or is_dear or may_miss_terms(active)):
                if _holds_despite_noise(found := _round(active, hessian, hints, known, first)):
                    return found, None
            noise, tolerance = measure_noise(active), active.axes.tolerance
            assumed = max(_EXCESS_FACTOR * tolerance.noise, _NEGLIGIBLE_NOISE * tolerance.rise)
            if lagrangian_noise(noise, active.point) > assumed:
                return newton_round(context, active.point, hints, noise, first)
        if is_mismatched and _has_wrong_derivative(active):
            return Finding(Reason.WRONG_DERIVATIVE, point), noise
        return found or _round(active, hessian, hints, noise, first), noise


def _has_wrong_derivative(active: ActiveSet) -> bool:
    check = active.context.wrong_derivatives
    return check is not None and bool(check(active.point.x, active.axes.steps / LOCAL))


def _holds_despite_noise(found: Finding) -> bool:
    """Whether the finding stands whatever the noise."""
    if found.reason in (Reason.UNBOUNDED, Reason.MINIMUM, Reason.PLATEAU):
        is_flat = found.model is not None and bool(np.count_nonzero(found.model.is_flat))
        return found.model is None or (found.model.is_quadratic and not is_flat)
    if found.reason not in (Reason.SLOPE, Reason.SADDLE) or found.lower is None:
        return False
    gain = found.point.objective - found.lower.objective
    return found.is_as_predicted or gain > _BEYOND_NOISE * max(abs(found.point.objective), 1.0)


def _round(
    active: ActiveSet, hessian: Matrix | None, hints: Hints, noise: Array, first: float
) -> Finding:
    """Measure the model, and search its directions. Decreases count from the objective `first`."""
    axes, m = active.axes, active.point.y.size
    margin = axes.tolerance.margin - (first - active.point.objective)
    found = Finding(Reason.ROUGH, active.point, axes)
    if axes.tolerance.is_too_noisy:
        return found._replace(reason=Reason.TOO_NOISY)
    if not (active.context.options.saddles and np.count_nonzero(idle := idle_variables(axes))):
        return _with_weak_limits(active, found, hessian, hints, noise, margin)
    plateau = Plateau(active, idle)
    if plateau.is_uncoupled():
        if (lower := plateau.lower_point()) is not None:
            return found._replace(reason=Reason.SADDLE, lower=plateau.improved(lower))
        active.is_held = active.is_held | np.append(np.zeros(m, bool), idle)
        return _with_weak_limits(active, found._replace(idle=idle), hessian, hints, noise, margin)
    tested = _with_weak_limits(active, found, hessian, hints, noise, margin)
    if tested.reason.confirms and tested.model is not None and tested.model.is_flat.any():
        if (lower := plateau.lower_point()) is not None:
            return found._replace(reason=Reason.SADDLE, lower=lower)
        return confirmed(tested._replace(idle=idle))
    return tested


def _with_weak_limits(
    active: ActiveSet,
    found: Finding,
    hessian: Matrix | None,
    hints: Hints,
    noise: Array,
    margin: float,
) -> Finding:
    """The finding with the weak limits free, so that no saddle hides behind them, or else held."""
    tested = _Round(active, found, noise, margin).run(hessian, hints)
    is_decided = tested.reason.confirms and (tested.model is None or tested.model.is_definite)
    is_decided |= tested.lower is not None and tested.reason is not Reason.UNSETTLED
    if is_decided or (tested.model and tested.model.is_complete) or not active.is_weak.any():
        return tested
    # An incomplete model's directions ignore the weak limits, which may have blocked them all.
    active.is_held = active.is_held | active.is_weak
    return _Round(active, found, noise, margin).run(hessian, hints)


class _Round:
    """Completes a finding along the active set's held limits. A gain of `margin` refutes it."""

    def __init__(self, active: ActiveSet, found: Finding, noise: Array, margin: float) -> None:
        self._active, self._found, self._noise, self._margin = active, found, noise, margin
        self._lagrangian, self._down = Lagrangian(active), steepest(active)
        self._best, self._predicted, self._is_blocked = SearchResult(0.0, None), 0.0, False

    def run(self, hessian: Matrix | None, hints: Hints) -> Finding:
        """The finding from the complete model where that is affordable, or else from another."""
        active, lagrangian = self._active, self._lagrangian
        problem = active.context.problem
        if (active.normals.is_dense or hessian is None) and not hints.is_singular:
            is_cheap = hessian is not None or not problem.lacks_gradient
            most = COMPLETE_UP_TO if is_cheap else BY_VALUES_UP_TO
            if (basis := active.basis(min(most, _MAX_ENTRIES // active.widths.size))) is not None:
                return self._judged(complete_model(lagrangian, basis, hessian, hints, False))
        gain = dot(active.residual, active.residual / flat_curvature(active))
        if hints.is_convex and gain < active.axes.tolerance.margin:
            return self._judged(no_descent(active))
        if hessian is not None and not (problem.lacks_curvature or hints.is_singular):
            return self._judged(by_factorisation(lagrangian, hessian))
        lagrangian = clear_of_noise(active)
        with closing(Products(lagrangian, hessian, hints)) as products:
            test = ConjugateTest(lagrangian, products, hints.basis is not None or hints.is_singular)
            found = self._tested(test, seeks_step=True)
            if found.lower is None and test.has_stopped_for_a_step:  # That step has gained nothing.
                return self._tested(test, seeks_step=False)
            return found

    def _tested(self, test: ConjugateTest, seeks_step: bool) -> Finding:
        saddles = self._active.context.options.saddles
        refuted = self._searched(suspect for suspect in test.suspects(seeks_step) if saddles)
        return (
            self._judged(test.model()) if refuted is None else refuted._replace(model=test.model())
        )

    @cached_property
    def _search(self) -> Search:
        return Search(self._active, self._noise[1:])

    def _searched(self, proposals: Iterable[tuple[Reason, Direction]]) -> Finding | None:
        """The refutation along the first direction that gives one. Smaller gains are noted."""
        margin = self._margin
        for reason, direction in proposals:
            trial = self._search.along(direction)
            if trial.is_unbounded:
                return self._found._replace(reason=Reason.UNBOUNDED, lower=trial.point)
            if trial.gain > margin:
                reason = reason if self._down.gain <= margin else Reason.SLOPE
                return self._found._replace(
                    reason=reason, lower=trial.point, is_as_predicted=trial.is_as_predicted
                )
            least = 0.0 if direction.gain else _WORTHWHILE * margin
            if trial.gain > max(self._best.gain, self._active.axes.tolerance.settled, least):
                self._best = trial
            self._predicted = max(self._predicted, direction.gain)
            self._is_blocked |= trial.is_blocked and direction.gain > margin
        return None

    def _judged(self, model: LocalModel) -> Finding:
        """The finding from a model, and from searches along its directions if it leaves doubt."""
        active, margin, tolerance = self._active, self._margin, self._active.axes.tolerance
        found = self._found = self._found._replace(model=model)
        is_doubtful = model.evidence is Evidence.DOUBTFUL
        if model.is_definite and active.gap <= margin and self._down.gain <= margin:
            if decrement(model) <= tolerance.settled and not (is_doubtful or self._best.point):
                return confirmed(found)
        if (refuted := self._searched(_proposals(self._lagrangian, model, self._down))) is not None:
            return refuted
        best, predicted = self._best, self._predicted
        is_stationary = active.is_stationary(model.is_quadratic or tolerance.has_noise)
        # Where the quadratic model fails, as beside a logarithm's bound, small decreases lead nowhere.
        is_minor = (
            best.gain < tolerance.rise / active.context.probe_scale and not model.is_quadratic
        )
        # Steps along only a few directions of a large problem would not converge either.
        is_minor |= best.gain < _WORTHWHILE_PARTIAL * margin and not (
            model.is_complete or is_doubtful
        )
        if best.point is not None and not (is_minor and is_stationary):
            is_near = model.is_definite and not (model.is_complete or is_doubtful)
            is_near &= max(predicted, active.gap) < _NEARLY_SETTLED * margin
            return found._replace(
                reason=Reason.UNSETTLED, lower=best.point, is_nearly_settled=is_near
            )
        if self._is_blocked or not all_finite(model.curvatures):
            return found._replace(reason=Reason.UNDEFINED)
        if is_doubtful and model.is_quadratic:
            return found._replace(reason=Reason.UNRESOLVED)
        # The searches have found nothing. That counts if the model was valid, or if there is no slope.
        is_convex = model.is_quadratic and not np.count_nonzero(
            (model.curvatures < 0) & ~model.is_flat
        )
        is_valid = is_convex and predicted <= _EXCESS_FACTOR * tolerance.settled
        if np.count_nonzero(model.is_flat):
            is_valid &= is_resolved(self._lagrangian, model)
        has_no_slope = is_stationary and (model.is_quadratic or not tolerance.is_far_out)
        if model.is_complete and tolerance.has_noise and not tolerance.is_far_out:
            # Noise that grows along a probe spoils the curvatures, but the model's slopes still count.
            has_no_slope |= predicted <= min(tolerance.rise, NOISE_LEVELS * tolerance.margin)
        # Without noise to blame, a decrease that is predicted but not found suggests a curved valley.
        unexplained = (_UNEXPLAINED if tolerance.has_noise else 1.0) * tolerance.margin
        if not is_doubtful and (is_valid or (has_no_slope and predicted <= unexplained)):
            return (
                confirmed(found)
                if predicted <= margin
                else found._replace(reason=Reason.NOISE_FLOOR)
            )
        return found


def _proposals(
    lagrangian: Lagrangian, model: LocalModel, down: Direction
) -> Iterator[tuple[Reason, Direction]]:
    """The directions to search, the most likely first."""
    active = lagrangian.active
    margin, saddles = active.axes.tolerance.margin, active.context.options.saddles
    if all_finite(model.curvatures):
        directions = Directions(lagrangian, model)
        yield from ((Reason.SLOPE, ray) for ray in directions.rays())
        if (newton := directions.newton()).gain:
            yield Reason.SLOPE, newton
        if saddles:
            yield from ((Reason.SADDLE, direction) for direction in directions.negative())
        if saddles and (model.is_complete or not model.is_quadratic):
            yield from ((Reason.SADDLE, direction) for direction in directions.least_curved())
    if not model.is_quadratic and (linear := along_flat_variables(active)).slope:
        yield Reason.SLOPE, linear
    if down.gain > margin:
        yield Reason.SLOPE, down._replace(gain=0.0)
