"""SQP for noisy functions: every iteration measures a model whose probes rise clear of noise."""

from __future__ import annotations

from math import hypot, inf, isfinite, sqrt

import numpy as np

from ..arrays import TINY, Array, all_finite, dot, excess, largest, max_norm
from ..linalg.matrix import to_dense
from ..linalg.qp import QuadraticProgram
from ..model.context import SolveContext
from ..model.frame import (
    Finding,
    along_the_axes,
    convex,
    measure_model,
    noise_within,
    principal_axes,
    visible_lengths,
)
from ..model.tolerance import DEFEATS_DIFFERENCES, decrease_tolerance
from ..problem.base import Values
from ..tolerances import NOISE_MARGIN, WIDTHS_LEFT

_WIDTHS = 20.0  # The rise is this many noise widths, which are standard deviations.
_FEWER, _FEWEST = 0.7, 0.4  # Each poor step scales those by the first, down to the second in all.
_WIDTHS_UP_TO = 12  # The errors of more variables add up, and the rise grows with them.
_SHARE = 0.03  # While steps gain much, the rise is this fraction of the last decrease.
_RISE_CHANGE = 100.0  # The rise changes by at most this factor in one iteration.
_FIRST_PROBE, _LONGEST_PROBE = 0.03, 0.3  # These are fractions of each variable's size.
_FIRST_RADIUS, _RADII = 1.0, (0.03, 3.0)  # These limit the steps, in sizes.
_LEAST_CURVATURE = 1e-4  # No direction counts as curving by fewer rises than this.
_CENTRAL, _ONE_SIDED = 0.5, 6.5  # These are the variances of slopes, in squared widths.
_SPENT = 0.025  # A model has no more to offer if it promises this fraction of its rise.
_SUFFICIENT = 0.1  # A decrease counts if it is this fraction of the one expected, or of the rise.
_ALIKE = 3.0  # Rises, levels of noise and decreases agree if they are within this factor.
_TRIALS, _CUTS = 8, (0.2, 0.5)  # A search makes so many trials, and cuts them within this range.
# So many steps may lead back onto the rows, and one in so many of them gets their own Jacobian.
_CORRECTIONS, _FRESH_SLOPES = 12, 4
_RESTORED = 1e-10  # A row holds if it is violated by this fraction of its terms.
_WAIVED = 0.0, 0.5, 0.9, 0.99, 1.0  # Rows in conflict keep these parts of their violation, in turn.


class RoughSQP:
    """Newton's steps from values, in the original variables.

    Attributes
    ----------
    point : Point
        The iterate, with the derivatives and multipliers of the last model.
    finding : Finding
        That model, which was measured about the iterate before, and what it has shown.
    hessian : Array or None
        Its Hessian in the variables, made convex.
    noise : Array
        The standard deviation of the objective and of each row.
    rise, fall : float
        The change in the Lagrangian that its probes have aimed at, and its step's decrease.
    is_at_the_floor : bool
        Whether the rise is as small as the noise allows, and that was measured here at this rise.
    """

    finding: Finding

    def __init__(self, context: SolveContext, start: Values, noise: Array | None) -> None:
        self._context, self._problem = context, context.problem
        self._random = np.random.default_rng(0)
        self.point, x = start.without_derivatives(), start.x
        ranges = self._problem.upper - self._problem.lower
        self._least_sizes = np.maximum(abs(context.first.x), np.minimum(ranges, 1.0))
        self._frame = along_the_axes(self._problem, x, _FIRST_PROBE * self._first_sizes)
        self.noise = self._noise_at(start) if noise is None else noise
        unknown = _FIRST_PROBE * self._least_sizes * (context.first.x == 0)
        lengths = visible_lengths(self._problem, start, unknown, _WIDTHS * self.noise.item(0))
        self._least_sizes = np.maximum(self._least_sizes, lengths / _FIRST_PROBE)
        self._frame = along_the_axes(self._problem, x, _FIRST_PROBE * self._first_sizes)
        self._widths = _WIDTHS * max(x.size / _WIDTHS_UP_TO, 1.0)
        self._fewest_widths = _FEWEST * self._widths
        self._radius, self._reach, self._penalties = _FIRST_RADIUS, _LONGEST_PROBE, self.point.y
        self._measured_at = inf, inf  # the rise and the objective of the last estimate of noise
        self.hessian: Array | None = None
        self.rise = self._next_rise = inf
        self._is_final = False

    @property
    def width(self) -> float:
        """The standard deviation of the Lagrangian."""
        return hypot(self.noise.item(0), *(self.noise[1:] * self.point.y))

    @property
    def variation(self) -> float:
        """The objective's decrease, or its rise over a variable's own magnitude if that is more."""
        decrease = self._context.first.objective - self.point.objective
        curvatures = 0.0 if self.hessian is None else self.hessian.diagonal()
        return max(decrease, largest(curvatures * self._first_sizes**2) / 2)

    @property
    def _longest(self) -> Array:
        """How far a probe may move each variable."""
        return self._reach * self._sizes

    def step(self) -> bool:
        """Measure a model and take its step. False if the functions are undefined all around."""
        problem, old = self._problem, self.point.values
        if not self._measure():
            return False
        step = self._solve(old, self._model.slopes)
        slope, curvature = dot(self._model.slopes[:, 0], step), dot(step, self._convex.dot(step))
        prices = abs(self.point.y)
        self._gain = curvature / 2 + abs(slope + curvature)
        self._gain += dot(
            prices, np.maximum(problem.violations(old.constraints) - self._slack, 0.0)
        )
        self._gain -= min(self._spurious_gain(), WIDTHS_LEFT * self.width)
        self._penalties = np.maximum(1.5 * prices, (self._penalties + prices) / 2)
        new = self._unless_noisier(self._or_a_lower_probe(self._search(step)))
        self.fall = self._merit(old) - self._merit(new)
        self._review()
        self.point = self.point.moved_to(new)
        self.finding = Finding(
            self._model, self._curvature, self._tolerance, self.rise, self.width, self._longest,
            self._gain, self._is_refuted,
        )  # fmt: skip
        return True

    def move_to(self, x: Array) -> None:
        """Go to `x` and back onto the rows, unless the functions are undefined there."""
        values = self.point.values if x is self.point.x else self._problem.probe(x)
        if values.are_finite():
            self.point = self.point.moved_to(self._restored(values))

    @property
    def is_feasible(self) -> bool:
        """Whether the iterate satisfies the rows, but for their noise."""
        return largest(self._problem.violations(self.point.constraints) / self._slack) <= 1

    @property
    def _slack(self) -> Array:
        """By how much each row may be violated, for its noise and rounding."""
        terms = abs(to_dense(self.point.jacobian)).dot(self._first_sizes)
        slack: Array = WIDTHS_LEFT * self.noise[1:] + _RESTORED * terms + TINY
        return slack

    def _restored(self, values: Values, tries: int = _CORRECTIONS) -> Values:
        """The least violation that steps onto the rows reach, with Broyden's update of slopes."""
        problem, slopes = self._problem, self._model.slopes.copy()
        slopes[:, 0] = 0.0
        # Users test that inequalities hold, so those get no slack for their noise.
        is_equality = problem.row_lower == problem.row_upper
        slack = np.where(
            is_equality, self._slack, self._slack - WIDTHS_LEFT * self.noise[1:] + TINY
        )
        worst = largest(problem.violations(values.constraints) / slack)
        for count in range(1, tries + 1):
            if worst > 1 and not count % _FRESH_SLOPES:  # Probes that suit f may not suit the rows.
                fresh = self._frame.directions.dot(to_dense(problem.jacobian(values.x)).T)
                slopes[:, 1:] = fresh if all_finite(fresh) else slopes[:, 1:]
            if not (worst > 1 and np.count_nonzero(step := self._minimiser(values, slopes)[0])):
                break
            trial = problem.probe(values.x + step.dot(self._frame.directions))
            if not trial.are_finite():
                break
            miss = trial.constraints - values.constraints - step.dot(slopes[:, 1:])
            if (abs(miss) > _ALIKE**2 * self.noise[1:]).any():
                slopes[:, 1:] += np.outer(step, miss) / dot(step, step)
            if (found := largest(problem.violations(trial.constraints) / slack)) < worst:
                values, worst = trial, found
        return values

    @property
    def _first_sizes(self) -> Array:
        """Each variable's magnitude, unless it is zero."""
        return np.where(
            self._context.first.x == 0,
            self._sizes,
            np.maximum(abs(self.point.x), abs(self._context.first.x)),
        )

    @property
    def _sizes(self) -> Array:
        """Generous sizes, which only limit probes and steps."""
        sizes: Array = np.maximum(abs(self.point.x), self._least_sizes)
        return sizes

    def _merit(self, values: Values) -> float:
        outside = self._problem.violations(values.constraints)
        merit = values.objective + dot(self._penalties, outside)
        return merit if isfinite(merit) else inf

    def _measure(self) -> bool:
        """Measure the model, and give the iterate its derivatives. False if they are undefined."""
        problem, point, sizes = self._problem, self.point, self._sizes
        self.rise = rise = self._next_rise
        self._stiffnesses, stiffness = self._across_the_limits(), np.zeros((sizes.size, sizes.size))
        if self.hessian is not None:
            normals = np.vstack((np.eye(sizes.size), to_dense(point.jacobian)))
            stiffness = (normals.T * self._stiffnesses).dot(normals)
            matrix = self.hessian + stiffness + np.diag(2 * rise / self._longest**2)
            self._frame = principal_axes(problem, point.x, matrix, rise)
        model = measure_model(
            problem,
            point.values,
            self._frame,
            point.y,
            rise,
            self._longest,
            stiffness,
            point.z != 0,
            self._is_final,
        )
        if not (all_finite(model.slopes) and np.abs(model.frame.directions).max(axis=1).all()):
            return False
        self._model, self._frame, directions = model, model.frame, model.frame.directions
        duals = np.linalg.pinv(directions / sizes) / sizes[:, None]
        slopes = duals.dot(model.slopes).T
        self.point = point = point._replace(gradient=slopes[0], jacobian=slopes[1:])
        self._tolerance = decrease_tolerance(self._context, point)
        if rise == inf:
            middle = float(np.median(abs(model.hessian.diagonal()))) / 2
            self.rise = max(
                middle, _LEAST_CURVATURE * max_norm(model.slopes[:, 0]), self.least_rise
            )
        # With the fresh normals, the stiffness leaves the moves along the limits free.
        normals = self._normals(model.slopes)
        held = (normals.T * self._stiffnesses).dot(normals)
        self._curvature = model.hessian + held
        floor = max(WIDTHS_LEFT * self.width, _LEAST_CURVATURE * self.rise)
        self._convex = convex(self._curvature, floor)
        self.hessian = duals.dot(self._convex - held).dot(duals.T)
        return all_finite(self.hessian)

    @property
    def least_rise(self) -> float:
        """The rise that suits the noise, or the verdict's if that is more."""
        tolerance, width = self._tolerance, self.width
        is_noisy = width > DEFEATS_DIFFERENCES * tolerance.margin
        return max(self._widths * width, tolerance.margin if is_noisy else tolerance.rise)

    def _spurious_gain(self) -> float:
        """What the noise in the slopes makes the model promise, on average."""
        variances = np.where(self._frame.is_central, _CENTRAL, _ONE_SIDED * (self.point.z == 0))
        return self.width * dot(variances, self.width * np.linalg.inv(self._convex).diagonal()) / 2

    def _across_the_limits(self) -> Array:
        """A curvature across each active limit, at which a probe that leaves it costs the rise."""
        multipliers = np.append(self.point.z, self.point.y)
        lower, upper, values = self._limits(self.point.values)
        lengths = abs(np.where(multipliers > 0, upper, lower) - values) + self.rise / abs(
            multipliers
        )
        return np.where(multipliers, 2 * self.rise / lengths**2, 0.0)

    def _normals(self, slopes: Array) -> Array:
        """The changes in the variables and then in the rows, over each direction of the frame."""
        return np.vstack((self._frame.directions.T, slopes[:, 1:].T))

    def _limits(self, values: Values) -> tuple[Array, Array, Array]:
        """The lower and upper limits on the variables and then the rows, and their values."""
        problem = self._problem
        # Steps aim inside noisy inequalities, so that these hold in most calls.
        inset = np.minimum(self.noise[1:], (problem.row_upper - problem.row_lower) / 2)
        return (
            np.append(problem.lower, problem.row_lower + inset),
            np.append(problem.upper, problem.row_upper - inset),
            np.append(values.x, values.constraints),
        )

    def _minimiser(self, values: Values, slopes: Array, radius: float = inf) -> tuple[Array, Array]:
        """The subproblem's step in the frame, and its multipliers."""
        lower, upper, now = self._limits(values)
        normals, unit = self._normals(slopes), self.rise
        box = np.append(radius * self._sizes, np.full(values.constraints.size, inf))
        for part in _WAIVED:
            shifted = now - part * excess(now, lower, upper)
            below, above = np.maximum(lower - shifted, -box), np.minimum(upper - shifted, box)
            program = QuadraticProgram(
                self._convex / unit, slopes[:, 0] / unit, normals, below, above, lower == upper
            )
            if (found := program.solve(None, True)) and not found.has_conflict:
                return found.step, unit * found.multipliers
        return 0 * values.x, 0 * now

    def _solve(self, values: Values, slopes: Array, radius: float = inf) -> Array:
        """The subproblem's step, whose multipliers the iterate adopts."""
        step, multipliers = self._minimiser(values, slopes, radius)
        # The stiffness has borne a part of each active limit's force.
        whole = multipliers + self._stiffnesses * self._normals(slopes).dot(step)
        is_equality = np.equal(*self._limits(values)[:2])
        z, y = np.split(whole * ((whole * multipliers > 0) | is_equality), [values.x.size])
        gaps = np.where(z > 0, self._problem.upper - values.x, values.x - self._problem.lower)
        self.point = self.point._replace(y=y, z=z * (gaps <= radius * self._sizes))
        return step

    def _search(self, step: Array) -> Values:
        """Backtrack along the step, allowing for noise. The iterate itself if nothing will do."""
        problem, slopes, old = self._problem, self._model.slopes, self.point.values
        if max_norm(step.dot(self._frame.directions) / self._sizes) > self._radius:
            step = self._solve(old, slopes, self._radius)
        move, change, merit = step.dot(self._frame.directions), step.dot(slopes), self._merit(old)
        linear = Values(old.x, old.objective + change[0], old.constraints + change[1:])
        slope, alpha, found = self._merit(linear) - merit, 1.0, old
        for _ in range(_TRIALS):
            x = old.x + alpha * move
            # Users test for exact zeros, so a full step ends on the bounds that it meets.
            z = self.point.z * (alpha == 1)
            trial = problem.probe(np.where(z, np.copysign(inf, z), x))
            if alpha == 1 and self._merit(trial) - trial.objective > _SUFFICIENT * self._gain:
                trial = min(trial, self._restored(trial, 1), key=self._merit)
            rise = self._merit(trial) - merit
            if rise <= _SUFFICIENT * alpha * slope + WIDTHS_LEFT * self.width:
                found = trial
                break
            least = -0.5 * alpha * slope / (rise - alpha * slope) if rise > alpha * slope else 0.0
            alpha *= min(max(least, _CUTS[0]), _CUTS[1])
            if -alpha * slope < max(self.width, _SUFFICIENT**2 * self.rise):
                break
        longer = _ALIKE * alpha * max_norm(move / self._sizes)
        self._radius = min(max(longer, self._radius / (1 + (alpha < 1)), _RADII[0]), _RADII[1])
        return found

    def _or_a_lower_probe(self, found: Values) -> Values:
        """The point `found`, unless one of the model's probes is clearly lower."""
        model = self._model
        probes = map(Values, model.points, model.table[:, 0].tolist(), model.table[:, 1:])
        lowest = min(*probes, *self._down_a_saddle(), key=self._merit)
        clearly = _ALIKE * self.width + _SUFFICIENT * self.rise
        self._is_refuted = (
            self._merit(lowest) < min(map(self._merit, (found, model.centre))) - clearly
        )
        return lowest if self._is_refuted else found

    def _down_a_saddle(self) -> list[Values]:
        """Points both ways along the most negative curvature, if the model offers nothing else."""
        if self._gain > self.rise:
            return []
        curvatures, vectors = np.linalg.eigh(self._curvature)
        if not curvatures[0] < -_ALIKE * self.width:
            return []
        move = vectors[:, 0].dot(self._frame.directions)
        move *= min(sqrt(-2 * self.rise / curvatures[0]), _ALIKE / max_norm(move / self._longest))
        ends = (self._problem.probe(self.point.x + sign * move) for sign in (1, -1))
        return [self._restored(end, 1) if end.are_finite() else end for end in ends]

    def _unless_noisier(self, new: Values) -> Values:
        """The `new` point, unless its decrease was not predicted and is only larger noise there."""
        old = self.point.values
        fall = self._merit(old) - self._merit(new)
        is_surprise = (
            self._is_refuted or fall > _ALIKE * self._gain
        ) and fall > _SUFFICIENT * self.rise
        is_slight = min(fall, self._gain) < _RISE_CHANGE * self.least_rise
        if not (
            is_surprise and (is_slight or fall > self._context.first.objective - old.objective)
        ):
            return new
        there = self._noise_at(new).item(0)
        if there < max(_ALIKE * self.width, fall / NOISE_MARGIN):
            return new
        if there <= _ALIKE * self._noise_at(old).item(0):
            return new
        self._radius = self._reach = self._reach / 2
        self._is_refuted = False
        return old

    def _noise_at(self, values: Values) -> Array:
        return noise_within(self._problem, values, self._frame, self._random)

    def _review(self) -> None:
        """Measure the noise if the model has failed or is spent, and choose the next rise."""
        rise, objective = self.rise, self.point.objective
        is_spent = self._gain < max(WIDTHS_LEFT * self.width, _SPENT * rise)
        known_rise, known_objective = self._measured_at
        is_known = 1 / _ALIKE < known_rise / rise < _ALIKE
        is_known &= abs(known_objective - objective) < _ALIKE * rise
        if not is_known if is_spent else self.fall < _SUFFICIENT * min(rise, self._gain):
            found = self._noise_at(self.point.values)
            agrees = (found < _ALIKE * self.noise) & (self.noise < _ALIKE * found)
            self.noise = np.where(agrees, np.hypot(found, self.noise) / sqrt(2), found)
            self._measured_at, is_known = (rise, objective), True
        is_low = rise < _ALIKE * self.least_rise
        self.is_at_the_floor = (
            (self._is_final or not self._model.checked)
            and is_known
            and is_low
            and self.least_rise < _ALIKE * rise
        )
        if self.is_at_the_floor and self._model.is_cut and self.fall < _SUFFICIENT * rise:
            self._reach = max(self._reach / 2, _FIRST_PROBE)  # A flat direction ends at a wall.
        if is_low and not is_spent and self.fall < self._gain / _ALIKE:
            self._widths = max(_FEWER * self._widths, self._fewest_widths)
        wanted = 0.0 if is_spent else min(_SHARE * self.fall, _RISE_CHANGE * rise)
        self._is_final = wanted < self.least_rise and self.fall < self.least_rise / _SUFFICIENT
        self._next_rise = max(self.least_rise, rise / _RISE_CHANGE, wanted)
