"""Follows a direction from a point, with trial points moved back onto the limits.

A trial point counts only if it is as feasible as the point itself, row by row.
"""

from __future__ import annotations

from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, dot, max_norm, squared
from ..linalg.matrix import absolute
from ..model.active_set import ActiveSet
from ..model.directions import ANGLE_ERROR, Direction
from ..model.steps import LOCAL
from ..model.tolerance import gradient_terms
from ..problem.base import Values
from ..problem.probing import inside, noise_at
from ..tolerances import NOISE_MARGIN, ROUNDING
from .projection import Projection

_PREDICTION_ERROR = 0.3  # A decrease within this fraction of the prediction supports the model.
_LONGER, _MUCH_LONGER, _SHORTER = 4.0, 100.0, 0.25  # These factors scale successive trial steps.
_DECADE = 10.0  # Steps grow by this factor while the objective is not falling steadily.
_STEPS, _RETREATS = 60, 10  # A search makes at most this many trials outwards, and then back.
_FLAT_RADII = 10.0  # A direction along which nothing changes is followed for this many radii.
_NEGLIGIBLE = 1e-2  # This fraction of the margin, or of the decrease so far, is negligible.
_JUMP = 1e3  # A sudden increase of this many margins may have stepped over a dip.
_MIN_BRACKET = 1.2  # No dip is sought between two steps whose ratio is less than this.
_NEGLIGIBLE_NOISE = 1e-7  # Noise below this fraction of the margin is only a sum's rounding.
# A steady decrease is unbounded beyond this many radii, or beyond its square times max(|f|, 1).
_UNBOUNDED = 1e30
_FAR = 1e6  # Beyond this many radii or margins, a decrease is suspected of being unbounded.
# A decrease under this fraction of the last nears an asymptote. A logarithm's stays above it.
_DECAY = 0.5


class Trial(NamedTuple):
    """A point along a direction, and the change in the objective; `inf` if it is not feasible.

    The point is None where the Lagrangian has already shown that it is no lower.
    """

    length: float
    change: float
    point: Values | None


class SearchResult(NamedTuple):
    """The lowest feasible point along a direction.

    Attributes
    ----------
    is_as_predicted : bool
        Whether the first step achieved the decrease that the model predicted.
    is_blocked : bool
        Whether an undefined or infeasible point, rather than an increase in f, ended the search.
    is_unbounded : bool
        Whether the objective falls without limit.
    """

    gain: float
    point: Values | None
    is_as_predicted: bool = False
    is_blocked: bool = False
    is_unbounded: bool = False


class Search:
    """Searches from the active set's point. `noise` is that of the rows."""

    def __init__(self, active: ActiveSet, noise: Array | float) -> None:
        self._active, self._problem, self._point = active, active.context.problem, active.point
        self._margin, m = active.probes.tolerance.margin, active.point.y.size
        # Held limits are reached at the full step. A violation is kept, as removing it raises f.
        room = np.where(active.multipliers > 0, active.above, -active.below)
        self._gaps = np.where(active.is_held & (active.multipliers != 0), room, 0.0)
        self._y = self._point.y * active.is_held[:m]
        self._terms = gradient_terms(self._point)  # Their rounding grows with the step.
        lower = np.minimum(self._problem.row_lower, self._point.constraints)
        upper = np.maximum(self._problem.row_upper, self._point.constraints)
        self._projection = Projection(active, lower, upper, noise)

    def along(self, direction: Direction) -> SearchResult:
        """Lengthen the step until the objective rises, and then backtrack for a decrease."""
        step, predicted, slope = direction
        trial, radii = self._trial(direction, 1.0), max_norm(step / self._active.probes.radius)
        is_close = abs(trial.change + predicted) < _PREDICTION_ERROR * predicted
        # An accurate step that ends near the minimum of a parabola needs no further search.
        if not radii or (is_close and predicted < -2 * _PREDICTION_ERROR * slope):
            point = trial.point if trial.change < 0 else None
            return SearchResult(-_rank(trial), point, is_close, trial.change == inf)
        best = low = shown = Trial(0.0, 0.0, None)
        if predicted and not trial.change < 0:
            return self._between(direction, low, trial, best)
        last_fall, noise_band = 0.0, NOISE_MARGIN * self._active.probes.tolerance.noise
        for _ in range(_STEPS):
            fall, length = low.change - trial.change, trial.length
            best = min(best, trial, key=_rank)
            if not trial.change <= best.change + self._margin:
                return self._between(direction, low, trial, best)._replace(is_as_predicted=is_close)
            is_steady = fall > max(_DECAY * last_fall, noise_band)
            # Far along a ray the error in its direction would make other variables seem to diverge.
            shown = best if radii * low.length < _FAR**2 else shown
            if is_steady and self._is_unbounded(step, low, trial):
                return SearchResult(-shown.change, shown.point or best.point, is_unbounded=True)
            is_done = radii * length > _FLAT_RADII or -best.change > self._margin
            if is_done and not is_steady and fall <= _NEGLIGIBLE * max(self._margin, -best.change):
                break
            is_straight = low.length > 0 and fall > _DECAY * -low.change * (length / low.length - 1)
            is_far = is_steady and (is_straight or radii * length > _FAR)
            low, last_fall = trial, fall
            longer = length * (_MUCH_LONGER if is_far else _LONGER if is_steady else _DECADE)
            longer = longer if is_steady else min(longer, self._inwards(step, length))
            trial = self._trial(direction, longer)
        return SearchResult(-best.change, best.point, is_close)

    def _inwards(self, step: Array, length: float) -> float:
        """A cap on the next length, if the step takes a large variable towards zero.

        A model that has saturated far out responds again only at some smaller magnitude.
        """
        leader = int(np.argmax(abs(step) / self._active.probes.radius))
        x, change = self._point.x.item(leader) + length * step.item(leader), step.item(leader)
        return length - (1 - _SHORTER) * x / change if x * change < 0 and abs(x) > 1 else inf

    def _between(self, direction: Direction, low: Trial, high: Trial, best: Trial) -> SearchResult:
        """Look for a decrease short of the step `high`, at which the objective rose."""
        slope = direction.slope
        for _ in range(_RETREATS):
            if low.length:
                is_jump = _JUMP * self._margin < high.change < inf and best.change > -self._margin
                widest = _MIN_BRACKET if is_jump else _DECADE if best.point else inf
                if not high.length > widest * low.length:
                    break
                length = sqrt(low.length * high.length)
            elif -slope * high.length > self._least(direction):
                least = -0.5 * slope * high.length / (high.change - slope * high.length)
                length = high.length * min(max(least, _SHORTER**2), 2 * _SHORTER)
            elif not slope and high.change > _JUMP * self._margin:
                length = high.length * _SHORTER**2
            else:
                break
            trial = self._trial(direction, length)
            best = min(best, trial, key=_rank)
            slack = self._margin if low.length or not slope else 0.0
            if trial is not best and trial.change >= best.change + slack:
                high = trial
            elif not low.length and slope and trial.change < 0:
                break
            else:
                low = trial
        is_blocked = high.change == inf and best.change > -self._margin
        return SearchResult(-best.change, best.point, is_blocked=is_blocked)

    def _is_unbounded(self, step: Array, low: Trial, trial: Trial) -> bool:
        """Whether a decrease that has been steady as far as `trial` counts as unbounded."""
        probes, step, fall = self._active.probes, step * trial.length, -trial.change
        if not fall > self._margin:  # The error in a multiplier gives any flat ray a slight slope.
            return False
        radii = max_norm(step / probes.radius)
        if radii > _UNBOUNDED or fall > _UNBOUNDED**2 * max(abs(self._point.objective), 1.0):
            return True
        if not (low.length and fall > _FAR * self._margin and trial.point is not None):
            return False
        # A singular quadratic has the curvature that the rounding of its coefficients leaves. So
        # the ray need only be straight to that accuracy, until the rounding rivals the decrease.
        rounding = NOISE_MARGIN * EPSILON * squared(dot(np.sqrt(probes.curvature), abs(step)))
        nonlinearity = abs(trial.change - low.change * trial.length / low.length)
        if not (nonlinearity <= rounding and _MUCH_LONGER * rounding > _NEGLIGIBLE * fall):
            return False
        return self._is_feasible_ray(trial.point.x - self._point.x, _UNBOUNDED / radii)

    def _is_feasible_ray(self, step: Array, factor: float) -> bool:
        """Whether the limits allow `factor` times the step, but for the error in its direction."""
        radius, x = self._active.probes.radius, self._point.x + factor * step
        error = factor * ANGLE_ERROR * max_norm(step / radius) * radius
        if np.count_nonzero(abs(x - inside(self._problem, x)) > error):
            return False
        if not self._point.y.size:
            return True
        outside = self._problem.violations(self._problem.probe(x).constraints)
        return bool((outside <= absolute(self._point.jacobian).dot(error)).all())

    def _least(self, direction: Direction) -> float:
        """The least decrease of interest. If none was predicted, it must be near the margin."""
        return self._active.probes.tolerance.settled if direction.gain else 0.5 * self._margin

    def _moved(self, step: Array, length: float) -> Values:
        gaps = self._gaps[self._point.y.size :]
        return self._problem.probe(self._point.x + min(length, 1.0) * gaps + length * step)

    def _targets(self, length: float) -> Array:
        """The values at which the held rows are kept."""
        return self._point.constraints + min(length, 1.0) * self._gaps[: self._point.y.size]

    def _trial(self, direction: Direction, length: float) -> Trial:
        point = self._moved(direction.step, length)
        change = point.objective - self._point.objective
        if not point.constraints.size:
            trial = Trial(length, change, point) if isfinite(change) else Trial(length, inf, None)
            return self._with_noise(trial, direction)
        change += dot(self._y, point.constraints - self._targets(length))
        if -self._least(direction) < change < inf:
            return Trial(length, change, None)
        trial = self._projected(point, length, max(self._least(direction), -change))
        return self._with_noise(trial, direction)

    def _with_noise(self, trial: Trial, direction: Direction) -> Trial:
        """The trial, discarded if the noise there explains its decrease. Noise may grow with x."""
        probes, tolerance = self._active.probes, self._active.probes.tolerance
        expected = max(tolerance.settled, 2 * direction.gain * (not tolerance.has_noise))
        if trial.point is None or not -trial.change > expected:
            return trial
        # A slight decrease that turns up far away may be rounding, though there is none here.
        is_suspect = not direction.gain and -trial.change < _NEGLIGIBLE * tolerance.scale
        is_suspect &= max_norm((trial.point.x - self._point.x) / probes.radius) >= 1
        if tolerance.noise < _NEGLIGIBLE_NOISE * self._margin and not is_suspect:
            return trial
        sizes = np.minimum(probes.steps / LOCAL, np.maximum(abs(trial.point.x), 1.0))
        noise = noise_at(self._problem, trial.point.x, sizes).item(0)
        if -trial.change > NOISE_MARGIN * noise:
            return trial
        return Trial(trial.length, NOISE_MARGIN * noise, None)

    def _projected(self, point: Values, length: float, gain: float) -> Trial:
        feasible = self._projection(point, self._targets(length), _NEGLIGIBLE * gain)
        if feasible is None or not isfinite(change := feasible.objective - self._point.objective):
            return Trial(length, inf, None)
        change += dot(abs(self._y), self._projection.outside(feasible.constraints))
        change += ROUNDING * dot(self._terms, abs(feasible.x - self._point.x))
        return Trial(length, change, feasible)


def _rank(trial: Trial) -> float:
    return 0.0 if trial.point is None else trial.change
