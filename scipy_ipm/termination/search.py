"""Follows a direction from a point, with trial points moved back onto the limits.

A trial point counts only if it is as feasible as the point itself, row by row.
"""

from __future__ import annotations

from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, dot, max_norm
from ..linalg.matrix import absolute
from ..problem.base import Point
from ..problem.probing import inside, objective_noise, probe_at
from ..tolerances import ROUNDING
from .active import ActiveSet
from .axes import LOCAL
from .directions import ASKEW, Direction
from .projection import Projection
from .tolerance import NOISE_LEVELS, gradient_terms

_KEPT = 0.3  # a gain within this part of the promise bears the model out
_LONGER, _MUCH_LONGER, _SHORTER = 4.0, 100.0, 0.25  # between the steps of a search
_DECADE = 10.0  # the same while nothing is gained
_STEPS, _RETREATS = 60, 10  # outwards, and then back
_SILENT = 10.0  # reaches, for which a direction with no change at all is followed
_FAINT = 1e-2  # of the margin: a gain that is not worth pursuing
_CLIFF = 1e3  # margins: such a rise, just after none at all, may have leapt over a hollow
_NARROW = 1.2  # the ratio of two steps between which no such hollow is sought
_QUIET = 1e-7  # of the margin: noise that is only the rounding of a plain sum
_ENDLESS = 1e30  # reaches, or first objectives, beyond which a steady fall has no end
_FAR = 1e6  # reaches or margins, from which a fall is suspected of having none
_DYING = 0.5  # a fall this much smaller than the last is nearing an asymptote; a logarithm's is not


class Trial(NamedTuple):
    """A point along a direction, and the change in the objective; `inf` if it is not feasible.

    The point is None where the Lagrangian has already shown that it gains nothing.
    """

    length: float
    change: float
    point: Point | None


class SearchResult(NamedTuple):
    """The lowest feasible point along a direction.

    Attributes
    ----------
    is_as_predicted : bool
        Whether the first step gained what the model promised.
    is_blocked : bool
        Whether an undefined or infeasible point, and no rise, ended the search.
    is_unbounded : bool
        Whether the objective falls without limit.
    """

    gain: float
    point: Point | None
    is_as_predicted: bool = False
    is_blocked: bool = False
    is_unbounded: bool = False


class Search:
    """Searches from the active set's point. `noise` is that of the rows."""

    def __init__(self, active: ActiveSet, noise: Array | float) -> None:
        self._active, self._problem, self._point = active, active.context.problem, active.point
        self._margin, m = active.axes.tolerance.margin, active.point.y.size
        # Held limits are reached at the full step. A violation is kept, as mending it has a price.
        room = np.where(active.multipliers > 0, active.above, -active.below)
        self._gaps = np.where(active.is_held & (active.multipliers != 0), room, 0.0)
        self._y = self._point.y * active.is_held[:m]
        self._terms = gradient_terms(self._point)  # whose rounding grows with the step
        lower = np.minimum(self._problem.row_lower, self._point.constraints)
        upper = np.maximum(self._problem.row_upper, self._point.constraints)
        self._projection = Projection(active, lower, upper, noise)

    def along(self, direction: Direction) -> SearchResult:
        """Lengthen the step until the objective rises, and then look back for a gain."""
        step, promise, slope = direction
        trial, radii = self._trial(direction, 1.0), max_norm(step / self._active.axes.radius)
        is_kept = abs(trial.change + promise) < _KEPT * promise
        if not radii or (is_kept and promise < -2 * _KEPT * slope):  # a parabola's least point
            point = trial.point if trial.change < 0 else None
            return SearchResult(-_rank(trial), point, is_kept, trial.change == inf)
        best = low = shown = Trial(0.0, 0.0, None)
        if promise and not trial.change < 0:
            return self._between(direction, low, trial, best)
        last_fall, faint = 0.0, NOISE_LEVELS * self._active.axes.tolerance.noise
        for _ in range(_STEPS):
            fall, length = low.change - trial.change, trial.length
            best = min(best, trial, key=_rank)
            if not trial.change <= best.change + self._margin:
                return self._between(direction, low, trial, best)._replace(is_as_predicted=is_kept)
            is_steady = fall > max(_DYING * last_fall, faint)
            # Far along a ray the error in its direction would make other variables look runaway.
            shown = best if radii * low.length < _FAR**2 else shown
            if is_steady and self._has_no_end(step, low, trial):
                return SearchResult(-shown.change, shown.point or best.point, is_unbounded=True)
            is_spent = radii * length > _SILENT or -best.change > self._margin
            if is_spent and not is_steady and fall <= _FAINT * max(self._margin, -best.change):
                break
            is_straight = low.length > 0 and fall > _DYING * -low.change * (length / low.length - 1)
            is_far = is_steady and (is_straight or radii * length > _FAR)
            low, last_fall = trial, fall
            longer = length * (_MUCH_LONGER if is_far else _LONGER if is_steady else _DECADE)
            longer = longer if is_steady else min(longer, self._inwards(step, length))
            trial = self._trial(direction, longer)
        return SearchResult(-best.change, best.point, is_kept)

    def _inwards(self, step: Array, length: float) -> float:
        """The next length at most, if the step takes a large variable towards zero.

        A model that has saturated far out responds again only at some smaller magnitude.
        """
        leader = int(np.argmax(abs(step) / self._active.axes.radius))
        x, change = self._point.x.item(leader) + length * step.item(leader), step.item(leader)
        return length - (1 - _SHORTER) * x / change if x * change < 0 and abs(x) > 1 else inf

    def _between(self, direction: Direction, low: Trial, high: Trial, best: Trial) -> SearchResult:
        """Look for a gain short of the step `high`, at which the objective rose."""
        slope = direction.slope
        for _ in range(_RETREATS):
            if low.length:
                is_cliff = _CLIFF * self._margin < high.change < inf and best.change > -self._margin
                widest = _NARROW if is_cliff else _DECADE if best.point else inf
                if not high.length > widest * low.length:
                    break
                length = sqrt(low.length * high.length)
            elif -slope * high.length > self._least(direction):
                least = -0.5 * slope * high.length / (high.change - slope * high.length)
                length = high.length * min(max(least, _SHORTER**2), 2 * _SHORTER)
            elif not slope and high.change > _CLIFF * self._margin:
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

    def _has_no_end(self, step: Array, low: Trial, trial: Trial) -> bool:
        """Whether a fall that has been steady as far as `trial` counts as unbounded."""
        axes, step, fall = self._active.axes, step * trial.length, -trial.change
        radii = max_norm(step / axes.radius)
        if radii > _ENDLESS or fall > _ENDLESS**2 * max(abs(self._point.objective), 1.0):
            return True
        if not (low.length and fall > _FAR * self._margin and trial.point is not None):
            return False
        # A singular quadratic has the curvature that the rounding of its coefficients leaves. So
        # the ray need only be straight to that accuracy, until the rounding rivals the fall.
        rounding = NOISE_LEVELS * EPSILON * dot(np.sqrt(axes.curvature), abs(step)) ** 2
        bend = abs(trial.change - low.change * trial.length / low.length)
        if not (bend <= rounding and _MUCH_LONGER * rounding > _FAINT * fall):
            return False
        return self._is_open(trial.point.x - self._point.x, _ENDLESS / radii)

    def _is_open(self, step: Array, factor: float) -> bool:
        """Whether the limits allow so many times the step, but for the error in its direction."""
        assert self._point.jacobian is not None
        radius, x = self._active.axes.radius, self._point.x + factor * step
        error = factor * ASKEW * max_norm(step / radius) * radius
        if np.count_nonzero(abs(x - inside(self._problem, x)) > error):
            return False
        if not self._point.y.size:
            return True
        outside = self._problem.violations(probe_at(self._problem, x).constraints)
        return bool((outside <= absolute(self._point.jacobian).dot(error)).all())

    def _least(self, direction: Direction) -> float:
        """The least gain that is of interest. Without a promise, only a refutation is."""
        return self._active.axes.tolerance.settled if direction.gain else 0.5 * self._margin

    def _moved(self, step: Array, length: float) -> Point:
        gaps = self._gaps[self._point.y.size :]
        return probe_at(self._problem, self._point.x + min(length, 1.0) * gaps + length * step)

    def _targets(self, length: float) -> Array:
        """The values at which the held rows are kept."""
        return self._point.constraints + min(length, 1.0) * self._gaps[: self._point.y.size]

    def _trial(self, direction: Direction, length: float) -> Trial:
        point = self._moved(direction.step, length)
        change = point.objective - self._point.objective
        if not point.y.size:
            trial = Trial(length, change, point) if isfinite(change) else Trial(length, inf, None)
            return self._with_noise(trial, direction)
        change += dot(self._y, point.constraints - self._targets(length))
        if -self._least(direction) < change < inf:
            return Trial(length, change, None)
        trial = self._projected(point, length, max(self._least(direction), -change))
        return self._with_noise(trial, direction)

    def _with_noise(self, trial: Trial, direction: Direction) -> Trial:
        """The trial less any gain that the noise there explains, as noise may grow on the way."""
        axes = self._active.axes
        is_quiet = axes.tolerance.noise < _QUIET * self._margin
        expected = max(axes.tolerance.settled, 2 * direction.gain * (not axes.tolerance.has_noise))
        if is_quiet or trial.point is None or not -trial.change > expected:
            return trial
        sizes = np.minimum(axes.steps / LOCAL, np.maximum(abs(trial.point.x), 1.0))
        noise = objective_noise(self._problem, trial.point.x, sizes)
        if -trial.change > NOISE_LEVELS * noise:
            return trial
        return Trial(trial.length, NOISE_LEVELS * noise, None)

    def _projected(self, point: Point, length: float, gain: float) -> Trial:
        feasible = self._projection(point, self._targets(length), _FAINT * gain)
        if feasible is None or not isfinite(change := feasible.objective - self._point.objective):
            return Trial(length, inf, None)
        change += dot(abs(self._y), self._projection.outside(feasible.constraints))
        change += ROUNDING * dot(self._terms, abs(feasible.x - self._point.x))
        return Trial(length, change, feasible)


def _rank(trial: Trial) -> float:
    return 0.0 if trial.point is None else trial.change
