"""Linearisations from points near a kink, which together describe it as no single one can."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Mask, all_finite, irregular, largest, scatter
from ..derivatives.differences import Differences, Domain
from ..derivatives.layout import DenseLayout
from ..linalg.matrix import to_dense
from ..linalg.qp import QuadraticProgram
from ..problem.base import Point, Problem
from ..problem.probing import inside, values_at
from .separable import looks_separable

UP_TO = 300  # variables; a bundle needs as many dense gradients
_AROUND = 2.5  # steps, over which an iteration looks for one
_REACHES = 2e-5, 5e-4  # in sizes: one holds too few kinks to seem smooth, and the other holds one
ASIDE = 2e-7  # in sizes: samples stand off the point asked for, which is often on the kink itself,
_STEP = 2e-9  # by so much more than their differences' step that few of those straddle it
_TRIES, _WIDER = 5, 4.0  # for a sample whose differences do not; later ones stand further off
_STRAIGHT = 3e-4  # of its terms: the error allowed in a slope along one more direction
_LINE = np.linspace(-1, 1, 7)  # a kink bends one or two of its five second differences
# Each a third as long; the jump in slope stays, where a parabola's falls to 1/9.
_ZOOMS, _KEPT = 3, 0.2
_UNEVEN, _ONE_WAY = 0.25, 0.95  # the least of those over the largest; their sum over their total
_AUDIBLE = 1e4 * EPSILON  # of the values
_SAME = 1e-9  # of its terms: a row whose slopes differ by less is linear, and needs no second cut


class Cut(NamedTuple):
    """The objective and then the rows at `x`, and their slopes."""

    x: Array
    values: Array
    slopes: Array


class Descent(NamedTuple):
    """The step that the cuts recommend, the fall that they predict, and the centre's multipliers.

    The point's derivatives are the convex combination of the cuts' that gives the step.
    """

    step: Array
    fall: float
    point: Point


def has_kink(problem: Problem, point: Point, reach: Array) -> bool:
    """Whether the objective, or a row that matters, has a corner within `reach`."""
    x = point.x
    # A pole on a bound would look like a corner from a line that comes close to it.
    reach = reach * (np.minimum(x - problem.lower, problem.upper - x) > 2 * abs(reach))
    gaps = np.minimum(point.constraints - problem.row_lower, problem.row_upper - point.constraints)
    line, at_centre = _LINE, np.concatenate(((point.objective,), point.constraints))
    is_corner: Mask = np.ones(at_centre.size, bool)
    for probe_scale in range(_ZOOMS):
        table = np.tile(at_centre, (line.size, 1))
        table[line != 0] = values_at(problem, [x + t * reach for t in line if t])
        bends = np.diff(table, 2, axis=0)
        greatest, spacing = abs(bends).max(axis=0), line[1] - line[0]
        if not probe_scale:
            is_corner[1:], jumps = gaps <= np.ptp(table[:, 1:], axis=0), greatest / spacing
        # A smooth function bends evenly over a short line, and the less the shorter that is.
        is_corner &= (abs(bends).min(axis=0) < _UNEVEN * greatest) & (
            greatest > _KEPT * jumps * spacing
        )
        # Noise or a jump bends both ways.
        is_corner &= abs(bends.sum(axis=0)) > _ONE_WAY * abs(bends).sum(axis=0)
        is_corner &= greatest > _AUDIBLE * abs(table).max(axis=0)
        if not np.count_nonzero(is_corner):
            return False
        line = line[1 + abs(bends[:, is_corner.argmax()]).argmax()] + spacing * _LINE
    return True


def has_crossed_a_kink(problem: Problem, point: Point, step: Array) -> bool:
    """The same around the last `step`."""
    return has_kink(problem, point, _AROUND * step)


def is_among_separable_kinks(problem: Problem, point: Point, step: Array) -> bool:
    """Whether an iteration in a scaled problem zigzags between kinks of single variables."""
    sizes = np.maximum(abs(point.x), 1.0)
    # A step in many variables may cross so many kinks that they seem a smooth bend.
    is_met = any(has_crossed_a_kink(problem, point, own) for own in (step, step / step.size))
    return (is_met or is_near_kink(problem, point, sizes)) and looks_separable(
        problem, point, sizes
    )


def is_near_kink(problem: Problem, point: Point, sizes: Array) -> bool:
    """The same along a generic line, as far as an iteration may be from the kink that stops it."""
    return any(
        has_kink(problem, point, reach * sizes * irregular(sizes.size)) for reach in _REACHES
    )


class Bundle:
    """Cuts of a problem whose variables have these `sizes`."""

    def __init__(self, problem: Problem, sizes: Array) -> None:
        self._problem, self._sizes = problem, sizes
        self._random = np.random.default_rng(0)
        self.cuts: list[Cut] = []
        self._leeway, self._concavity = 1.0, 0.0
        self._y: Array = np.zeros(problem.row_lower.size)

    def sample(self, x: Array) -> bool:
        """Add the cut at a point next to `x`. False if no sound one is found."""
        problem = self._problem
        for attempt in range(_TRIES):
            if attempt > 1:  # twice is no accident: the tip of a cone curves as much as it is near
                self._leeway = min(self._leeway * _WIDER, _WIDER**3)
            aside = self._leeway * ASIDE * self._sizes * self._random.uniform(-1, 1, x.size)
            is_outside = (x + aside < problem.lower) | (x + aside > problem.upper)
            near = inside(problem, np.where(is_outside, x - aside, x + aside))
            if (cut := self._cut(near)) is not None:
                self.cuts.append(cut)
                return True
        return False

    def descent(self, centre: Point, lengths: Array, unit: float) -> Descent | None:
        """Minimise the largest cut plus `unit |d / lengths|² / 2`, under the cuts of the rows.

        Cuts that take no part are dropped, once there are more than can.
        """
        problem, x, n = self._problem, centre.x, centre.x.size
        values = np.concatenate(((centre.objective,), centre.constraints))
        slopes = np.array([cut.slopes for cut in self.cuts])
        misses = np.array([values - cut.values - cut.slopes.dot(x - cut.x) for cut in self.cuts])
        squares = np.array([np.sum(((cut.x - x) / self._sizes) ** 2) for cut in self.cuts])
        nearest = int(squares.argmin())
        # Equalities cannot be cut, so their curvature goes to the objective.
        is_equality = problem.row_lower == problem.row_upper
        weights = np.concatenate(((1.0,), self._y * is_equality))
        changes = slopes - slopes[nearest]
        gradients = slopes[nearest, 0] + np.einsum("i,kij->kj", weights, changes)
        errors = self._errors(misses.dot(weights), squares, abs(gradients).dot(self._sizes))
        is_cut = abs(changes[:, 1:]).dot(lengths) > _SAME * abs(slopes[:, 1:]).dot(lengths)
        is_cut = is_cut & ~is_equality
        is_cut[nearest] = True
        cuts, rows = np.nonzero(is_cut)
        slack = abs(misses[cuts, rows + 1]) * (cuts != nearest)
        count, normals = len(self.cuts), np.vstack((gradients, slopes[cuts, rows + 1], np.eye(n)))
        below = (problem.row_lower - centre.constraints)[rows] - slack, problem.lower - x
        above = (problem.row_upper - centre.constraints)[rows] + slack, problem.upper - x
        normals = np.column_stack((normals * lengths, np.zeros(len(normals))))
        normals[:count, -1] = -unit
        norms = np.maximum(abs(normals).max(axis=1), np.finfo(float).tiny)
        program = QuadraticProgram(
            np.eye(n + 1),
            np.eye(n + 1)[-1],  # the last variable is the objective's change, in units
            normals / norms[:, None],
            np.concatenate((np.full(count, -np.inf), *below)) / norms,
            np.concatenate((errors, *above)) / norms,
            np.concatenate((np.ones(count, bool), ~is_equality[rows], np.ones(n, bool))),
        )
        if (solution := program.solve(np.zeros(len(normals)))) is None:
            return None
        shares, y, z = np.split(solution.multipliers * unit / norms, [count, count + rows.size])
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

    def _errors(self, misses: Array, squares: Array, slopes: Array) -> Array:
        """How little each cut says of the centre, from which it has these squared distances.

        Where the function is not convex, a distant cut can pass through the centre by chance. So
        its error is at least what the worst concavity seen makes of its distance (Kiwiel).
        """
        is_above = -misses > _STRAIGHT * slopes * (np.sqrt(squares) + _REACHES[0])
        self._concavity = max(self._concavity, largest((-misses / squares)[is_above]))
        errors: Array = np.maximum(abs(misses), self._concavity * squares)
        return errors

    def _cut(self, x: Array) -> Cut | None:
        problem, values = self._problem, values_at(self._problem, [x])[0]
        if not all_finite(values):
            return None
        if not problem.is_differenced:
            slopes = np.vstack((problem.gradient(x), to_dense(problem.jacobian(x))))
            return Cut(x, values, slopes) if all_finite(slopes) else None
        sampler, steps = problem.sample, _STEP * self._sizes
        domain = Domain(problem.lower, problem.upper, self._sizes)
        differences = Differences(sampler, DenseLayout(values.size), domain, "2-point", None, steps)
        slopes = to_dense(differences(x, values))
        # Differences that straddle a kink mix its two sides, and then predict no other direction.
        step = inside(problem, x - steps * irregular(x.size)) - x
        error = abs(values_at(problem, [x + step])[0] - values - slopes.dot(step))
        rounding = EPSILON * (x.size + 2) * (abs(values) + abs(slopes).dot(abs(x)))
        is_sound = error <= self._leeway * _STRAIGHT * abs(slopes).dot(steps) + 2 * rounding
        return Cut(x, values, slopes) if is_sound.all() else None
