"""Detects kinks (corners, as in `abs`), and models them by cuts: linearisations at nearby points.

A variable's size is the larger of its magnitude and its scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Mask, all_finite, irregular, largest, max_norm, scatter
from ..derivatives.differences import Differences
from ..derivatives.layout import DenseLayout
from ..linalg.matrix import to_dense
from ..linalg.qp import QuadraticProgram
from ..problem.base import Point, Problem, Values
from ..problem.probing import inside, values_at
from ..state import Cut
from .separable import looks_separable

MAX_BUNDLE_VARIABLES = 300  # A bundle needs as many dense gradients as there are variables.
_STEPS_AROUND = 2.5  # An iteration looks for a kink within this multiple of its last step.
# Kinks are sought within these fractions of the sizes. The first line is too short for many kinks
# to blur into a smooth curve, and the second is long enough to contain one.
_RADII = 2e-5, 5e-4
SAMPLE_OFFSET = 2e-7  # Samples are offset by this part of the sizes, as x is often on the kink.
_STEP = 2e-9  # Differences step by far less than that offset, so that few straddle the kink.
_FLOATS = 4.0  # A step spans at least this many of the floats that the functions can tell apart.
# A sample whose differences straddle a kink gets this many tries, later ones this much further off.
_TRIES, _WIDER = 5, 4.0
_SLOPE_ERROR = 3e-4  # A cut's slope along a direction may err by this fraction of its terms.
_LINE = np.linspace(-1, 1, 7)  # A kink shows in one or two of these points' second differences.
# A kink is tested on lines that are each a third as long as the last. Over two of those its jump in
# slope must keep this fraction, whereas a parabola's falls to 1/9.
_JUMP_KEPT = 0.2
# There are three lines, and up to eight while a second difference exceeds this fraction of the
# values. From afar, a smooth bend such as the logistic loss's looks like a kink.
_LEAST_ZOOMS, _MOST_ZOOMS, _RESOLVED = 3, 8, 1e-3
_UNEVEN = 0.25  # At a kink, the least second difference is under this fraction of the largest.
_ONE_SIGN = 0.95  # At a kink, the second differences sum to this fraction of their magnitudes' sum.
_ABOVE_ROUNDING = 1e4 * EPSILON  # A second difference must exceed this fraction of the values.
_LINEAR = 1e-9  # A row whose slopes differ by a smaller fraction is linear, and needs only one cut.


class Descent(NamedTuple):
    """The cuts' step, their predicted decrease (`fall`), and the centre with its multipliers.

    The point's derivatives are the convex combination of the cuts' that gives the step.
    """

    step: Array
    decrease: float
    point: Point


def has_kink(problem: Problem, point: Point, radius: Array) -> bool:
    """Whether the objective, or a nearly active row, has a kink on the line `x ± radius`."""
    x = point.x
    # A pole on a bound would look like a kink from a line that comes close to it.
    radius = radius * (np.minimum(x - problem.lower, problem.upper - x) > 2 * abs(radius))
    gaps = np.minimum(point.constraints - problem.row_lower, problem.row_upper - point.constraints)
    line, at_centre = _LINE, np.concatenate(((point.objective,), point.constraints))
    is_kink: Mask = np.ones(at_centre.size, bool)
    jumps: list[Array] = []
    for zoom in range(_MOST_ZOOMS):
        table = np.tile(at_centre, (line.size, 1))
        table[line != 0] = values_at(problem, [x + t * radius for t in line if t])
        second = np.diff(table, 2, axis=0)
        greatest, spacing = abs(second).max(axis=0), line[1] - line[0]
        jumps.append(greatest / spacing)
        if not zoom:
            is_kink[1:] = gaps <= np.ptp(table[:, 1:], axis=0)
        # A smooth function's second differences are alike, and shrink with the spacing squared.
        is_kink &= (abs(second).min(axis=0) < _UNEVEN * greatest) & (
            jumps[-1] > _JUMP_KEPT * jumps[-_LEAST_ZOOMS:][0]
        )
        # Noise or a discontinuity gives second differences of both signs.
        is_kink &= abs(second.sum(axis=0)) > _ONE_SIGN * abs(second).sum(axis=0)
        is_kink &= greatest > _ABOVE_ROUNDING * abs(table).max(axis=0)
        if not np.count_nonzero(is_kink):
            return False
        is_coarse = is_kink & (greatest > _RESOLVED * abs(table).max(axis=0))
        if zoom + 1 >= _LEAST_ZOOMS and not np.count_nonzero(is_coarse):
            break
        line = line[1 + abs(second[:, is_kink.argmax()]).argmax()] + spacing * _LINE
    return True


def has_crossed_a_kink(problem: Problem, point: Point, step: Array) -> bool:
    """Whether there is a kink on the line of the last `step`, within a few times its length."""
    return has_kink(problem, point, _STEPS_AROUND * step)


def is_among_separable_kinks(problem: Problem, point: Point, step: Array) -> bool:
    """Whether an iteration zigzags between kinks of single variables."""
    sizes = problem.precision.scales(point.x)
    # A step in many variables may cross so many kinks that they look like smooth curvature.
    is_met = any(has_crossed_a_kink(problem, point, own) for own in (step, step / step.size))
    is_met = is_met or is_near_kink(problem, point, sizes)
    return is_met and looks_separable(problem, point, sizes)


def is_near_kink(problem: Problem, point: Point, sizes: Array) -> bool:
    """Whether a generic line meets a kink that is near enough to have stalled an iteration."""
    shortest, weights = problem.precision.shortest(point.x), irregular(sizes.size)
    lines = (np.maximum(radius * sizes, shortest) * weights for radius in _RADII)
    return any(has_kink(problem, point, line) for line in lines)


def show_a_kink(cuts: Sequence[Cut], point: Point, sizes: Array) -> bool:
    """Whether two cuts near the point miss each other's values unequally, as no parabola's do."""
    near = [cut for cut in cuts if max_norm((cut.x - point.x) / sizes) <= _RADII[1]]
    if not near:
        return False
    weights, (points, values, slopes) = (
        np.append(1.0, point.y),
        map(np.array, zip(*near, strict=True)),
    )
    heights = values.dot(weights)
    moves = points - points[:, None]
    misses = heights - heights[:, None] - np.einsum("ijk,ik->ij", moves, weights.dot(slopes))
    total, least = misses + misses.T, np.minimum(misses, misses.T)
    is_clear = total > _ABOVE_ROUNDING * largest(abs(values).dot(abs(weights)))
    return bool(np.any(is_clear & (abs(least) < _UNEVEN * total)))


def cut_at(problem: Problem, point: Values, sizes: Array) -> Cut:
    """The cut at the point itself. Its slopes are NaN where the functions are undefined."""
    x, values = point.x, np.append(point.objective, point.constraints)
    if not all_finite(values):
        return Cut(x, values, np.full((values.size, x.size), np.nan))
    if not problem.is_differenced:
        return Cut(x, values, np.vstack((problem.gradient(x), to_dense(problem.jacobian(x)))))
    layout, steps = DenseLayout(values.size), _STEP * _lengths(problem, x, sizes)
    differences = Differences(problem.sample, layout, problem.precision, "2-point", None, steps)
    return Cut(x, values, to_dense(differences(x, values)))


def _lengths(problem: Problem, x: Array, sizes: Array) -> Array:
    """The sizes, but so long that the functions see a difference's step."""
    return np.maximum(sizes, problem.precision.resolution(x) * _FLOATS / _STEP)


class Bundle:
    """Cuts of a problem whose variables have these `sizes`.

    Attributes
    ----------
    concavity : float
        The most by which a cut has lain above the objective, over its squared distance in sizes.
    """

    def __init__(self, problem: Problem, sizes: Array) -> None:
        self._problem, self.sizes = problem, sizes
        self._random = np.random.default_rng(0)
        self.cuts: list[Cut] = []
        self._widening, self.concavity = 1.0, 0.0
        self._y: Array = np.zeros(problem.row_lower.size)

    def adopt(self, cuts: Sequence[Cut]) -> None:
        """Add the valid ones among the last of these cuts, which were taken at iterates."""
        self.cuts += filter(self._is_valid, cuts[-2 * (self.sizes.size + 1) :])

    def sample(self, x: Array) -> bool:
        """Add the cut at a point next to `x`. False if no valid one is found."""
        problem = self._problem
        for attempt in range(_TRIES):
            # Two failures suggest the tip of a cone, whose curvature falls with the distance.
            if attempt > 1:
                self._widening = min(self._widening * _WIDER, _WIDER**3)
            offset = (
                self._widening
                * SAMPLE_OFFSET
                * _lengths(problem, x, self.sizes)
                * self._random.uniform(-1, 1, x.size)
            )
            is_outside = (x + offset < problem.lower) | (x + offset > problem.upper)
            near = inside(
                problem, x + problem.precision.on_grid(x, np.where(is_outside, -offset, offset))
            )
            if self._is_valid(cut := cut_at(problem, problem.probe(near), self.sizes)):
                self.cuts.append(cut)
                return True
        return False

    def descent(self, centre: Point, lengths: Array, unit: float) -> Descent | None:
        """Minimise the largest cut plus `unit |d / lengths|² / 2`, under the cuts of the rows.

        Once there are more than 2(n + 1) cuts, the older inactive ones are dropped.
        """
        problem, x, n = self._problem, centre.x, centre.x.size
        values = np.concatenate(((centre.objective,), centre.constraints))
        slopes = np.array([cut.slopes for cut in self.cuts])
        misses = np.array([values - cut.values - cut.slopes.dot(x - cut.x) for cut in self.cuts])
        squares = np.array([np.sum(((cut.x - x) / self.sizes) ** 2) for cut in self.cuts])
        nearest = int(squares.argmin())
        # Equalities cannot be cut, so their curvature goes to the objective.
        is_equality = problem.row_lower == problem.row_upper
        weights = np.concatenate(((1.0,), self._y * is_equality))
        changes = slopes - slopes[nearest]
        gradients = slopes[nearest, 0] + np.einsum("i,kij->kj", weights, changes)
        rounding = abs(gradients).dot(problem.precision.resolution(x))
        errors = self._errors(
            misses.dot(weights), squares, abs(gradients).dot(self.sizes), rounding
        )
        is_cut = abs(changes[:, 1:]).dot(lengths) > _LINEAR * abs(slopes[:, 1:]).dot(lengths)
        is_cut = is_cut & ~is_equality
        is_cut[nearest] = True
        cuts, rows = np.nonzero(is_cut)
        slack = abs(misses[cuts, rows + 1]) * (cuts != nearest)
        count, normals = len(self.cuts), np.vstack((gradients, slopes[cuts, rows + 1], np.eye(n)))
        below = (problem.row_lower - centre.constraints)[rows] - slack, problem.lower - x
        above = (problem.row_upper - centre.constraints)[rows] + slack, problem.upper - x
        normals = np.column_stack((normals * lengths, np.zeros(len(normals))))
        normals[:count, -1] = -unit
        program = QuadraticProgram(
            np.eye(n + 1),
            np.eye(n + 1)[-1],  # The last variable is the objective's change over `unit`.
            normals,
            np.concatenate((np.full(count, -np.inf), *below)),
            np.concatenate((errors, *above)),
            np.concatenate((np.zeros(count, bool), is_equality[rows], np.zeros(n, bool))),
        )
        if (solution := program.solve()) is None:
            return None
        shares, y, z = np.split(solution.multipliers * unit, [count, count + rows.size])
        if not (total := shares.sum()) > 0:
            return None
        self._y = scatter(rows, y / total, self._y.size)
        jacobian = slopes[nearest, 1:].copy()
        np.add.at(
            jacobian,
            rows,
            changes[cuts, rows + 1] * np.nan_to_num(y / total / self._y[rows])[:, None],
        )
        point = Point(*centre[:3], shares.dot(gradients) / total, jacobian, self._y, z / total)
        if count > 2 * (n + 1):
            is_used = shares > 0
            is_used[cuts[y != 0]] = is_used[nearest] = is_used[-n - 1 :] = True
            self.cuts = [cut for cut, used in zip(self.cuts, is_used, strict=True) if used]
        return Descent(solution.step[:n] * lengths, -unit * solution.step.item(n), point)

    def _errors(self, misses: Array, squares: Array, slopes: Array, rounding: Array) -> Array:
        """Each cut's linearisation error at the centre, from which it has these squared distances.

        Where the function is not convex, a distant cut can pass through the centre by chance. So
        its error is at least the worst concavity seen times its squared distance (Kiwiel).
        """
        is_above = -misses > _SLOPE_ERROR * slopes * (np.sqrt(squares) + _RADII[0]) + rounding
        self.concavity = max(self.concavity, largest((-misses / squares)[is_above]))
        errors: Array = np.maximum(abs(misses), self.concavity * squares)
        return errors

    def _is_valid(self, cut: Cut) -> bool:
        """Whether the slopes are finite, and no differences have straddled a kink."""
        problem, (x, values, slopes) = self._problem, cut
        if not (problem.is_differenced and all_finite(slopes)):
            return all_finite(slopes)
        # Those would mix its two sides, and then predict no other direction.
        steps = _STEP * _lengths(problem, x, self.sizes)
        step = inside(problem, x - problem.precision.on_grid(x, steps * irregular(x.size))) - x
        error = abs(values_at(problem, [x + step])[0] - values - slopes.dot(step))
        rounding = EPSILON * (x.size + 2) * (abs(values) + abs(slopes).dot(abs(x)))
        allowed = self._widening * _SLOPE_ERROR * abs(slopes).dot(steps) + 2 * rounding
        return bool((error <= allowed).all())
