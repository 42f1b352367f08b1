"""What a local model says of a point, once the directions that it proposes have been searched.

A model that agrees with the values, and predicts a negligible decrease, confirms the point. Every
other model only proposes directions, and the values along them decide.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ..arrays import all_finite, max_norm
from ..model.active_set import ActiveSet
from ..model.directions import Direction, Directions, along_flat_variables, decrement, steepest
from ..model.lagrangian import Lagrangian
from ..model.local_model import Evidence, LocalModel, is_resolved
from ..status import Reason
from .record import Verdict, confirmed
from .search import Search, SearchResult

_WORTHWHILE = 1e-2  # An unpredicted decrease below this fraction of the margin is not followed.
_WORTHWHILE_PARTIAL = 0.1  # With an incomplete model, a decrease under this many margins is minor.
# Such a model may leave this part of the margin, if it does so twice running.
_NEARLY_SETTLED = 0.3
_FADED = 1e-2  # Towards an asymptote, a slope may be this fraction of the scale over the sizes.
_EXCESS_FACTOR = 3.0  # A valid model may predict this many times the `settled` decrease.


class Assessment:
    """Completes a verdict along the active set's held limits. A gain of `margin` refutes it."""

    def __init__(self, active: ActiveSet, found: Verdict, margin: float) -> None:
        self.active, self._found, self._margin = active, found, margin
        self._lagrangian, self._down = Lagrangian(active), steepest(active)
        self._best, self._predicted, self._is_blocked = SearchResult(0.0, None), 0.0, False

    @cached_property
    def _lines(self) -> Search:
        noise = self._found.state.noise
        return Search(self.active, 0.0 if noise is None else noise[1:])

    def search(self, proposals: Iterable[tuple[Reason, Direction]]) -> Verdict | None:
        """The refutation along the first direction that gives one. Smaller gains are noted."""
        margin = self._margin
        for reason, direction in proposals:
            trial = self._lines.along(direction)
            if trial.is_unbounded:
                return self._found._replace(reason=Reason.UNBOUNDED, lower=trial.point)
            if trial.gain > margin:
                reason = reason if self._down.gain <= margin else Reason.SLOPE
                return self._found._replace(
                    reason=reason, lower=trial.point, is_as_predicted=trial.is_as_predicted
                )
            least = 0.0 if direction.gain else _WORTHWHILE * margin
            if trial.gain > max(self._best.gain, self.active.probes.tolerance.settled, least):
                self._best = trial
            self._predicted = max(self._predicted, direction.gain)
            self._is_blocked |= trial.is_blocked and direction.gain > margin
        return None

    def of(self, model: LocalModel) -> Verdict:
        """The verdict from a model, and from searches along its directions if it leaves doubt."""
        active, margin, tolerance = self.active, self._margin, self.active.probes.tolerance
        found = self._found = self._found._replace(model=model)
        is_doubtful = model.evidence is Evidence.DOUBTFUL
        if model.is_definite and active.gap <= margin and self._down.gain <= margin:
            if decrement(model) <= tolerance.settled and not (is_doubtful or self._best.point):
                return confirmed(found)
        if (refuted := self.search(_proposals(self._lagrangian, model, self._down))) is not None:
            return refuted
        best, predicted = self._best, self._predicted
        is_stationary = active.is_stationary(model.is_quadratic)
        # Where the model fails, as beside a logarithm's bound, small decreases lead nowhere.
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
        # The searches have found nothing. That counts if the model was valid, or has no slope.
        is_spent = model.is_convex and predicted <= _EXCESS_FACTOR * tolerance.settled
        if np.count_nonzero(model.is_flat):
            is_spent &= is_resolved(self._lagrangian, model)
        is_valid = model.is_quadratic and is_spent
        has_no_slope = is_stationary and (model.is_quadratic or not tolerance.is_far_out)
        if tolerance.has_noise and not (
            active.context.problem.is_differenced or tolerance.is_far_out
        ):
            # Probes that stand clear of noise may be too long for a parabola. Supplied slopes hold.
            has_no_slope |= is_spent
        if active.context.is_coarse:  # No parabola fits a tail, but its slope must have faded.
            sizes = active.context.problem.precision.scales(active.point.x)
            has_no_slope |= max_norm(active.residual * sizes) <= _FADED * tolerance.scale
        # A decrease that is predicted but not found suggests a curved valley.
        is_minimum = is_valid or (has_no_slope and predicted <= tolerance.margin)
        return confirmed(found) if is_minimum and not is_doubtful else found


def _proposals(
    lagrangian: Lagrangian, model: LocalModel, down: Direction
) -> Iterator[tuple[Reason, Direction]]:
    """The directions to search, the most likely first."""
    active = lagrangian.active
    margin, saddles = active.probes.tolerance.margin, active.context.options.saddles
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
