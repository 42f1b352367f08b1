"""Quadratic models of noisy functions, measured along a frame: one direction for each variable.

The directions are conjugate under the last model, and the Lagrangian rises alike along each. So
every difference has the same small relative error, which is the noise over that rise.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..arrays import (
    TINY,
    Array,
    Indices,
    Mask,
    all_finite,
    dot,
    largest,
    max_norm,
    power_of_two,
    scatter,
)
from ..linalg.matrix import to_dense
from ..problem.base import Problem, Values
from ..problem.probing import inside, values_at
from .local_model import random_signs
from .steps import BY_VALUES_UP_TO
from .tolerance import DecreaseTolerance

_SINGULAR = 1e-13  # No eigenvalue is left below this fraction of the largest.
# A direction is shortened if it makes this many rises, by at most the second factor at a time. The
# third shortens one that leaves the functions' domain.
_TOO_LONG, _MOST_SHORTENING, _RETREAT = 10.0, 0.03, 0.25
_SHORTENINGS, _RETREATS = 3, 8  # It is shortened so often for either reason.
_STRETCH, _STRETCHES = 30.0, 7  # A variable of unknown size may matter only nine decades further.
_NOISE_LINE = 0.3  # Noise is what a cubic leaves unexplained within this fraction of the frame.
_SMOOTH = 0.1  # What a quintic reduces to this fraction is no noise.
_ONE_WAY = 0.9  # Nor are bends whose sum is this fraction of their magnitudes' sum.
_POSITIONS = np.linspace(0.0, 1.0, 9)
# A model that is not complete has the Hessian's products with so many directions: if it may be the
# last, and otherwise. With so few variables, all cross terms cost little more.
_PRODUCTS, _FEW_PRODUCTS, _ALWAYS_COMPLETE = 8, 4, 16
_LEAST_SHARE = 0.05  # It grants each direction a curvature of this many rises.
_GRADIENTS_FROM = 5  # With fewer variables, values give the cross terms as cheaply as gradients.
_AGREEMENT = 0.5  # Gradients may miss the curvatures that values show by this many rises.


class Frame(NamedTuple):
    """The `directions`, as rows. One that is not central is only probed forwards."""

    directions: Array
    is_central: Mask

    def room(self, problem: Problem, x: Array) -> Array:
        """The longest multiple of each direction with which its probes keep the bounds."""
        behind = np.where(self.is_central, _room(problem, x, -self.directions), inf)
        return np.minimum(_room(problem, x, self.directions), behind)


class FrameModel(NamedTuple):
    """The functions near the `centre`, in the coordinates u of the point `x + u · directions`.

    Attributes
    ----------
    slopes : Array
        A row for each direction, of the objective's slope and then the rows'.
    hessian : Array
        That of the Lagrangian.
    checked : int or None
        The number of directions whose cross terms were measured, unless all were.
    is_cut : bool
        Whether some direction had to be shortened, after it rose far too much.
    points, table : Array
        The probes, and the objective and the rows at each.
    """

    centre: Values
    frame: Frame
    slopes: Array
    hessian: Array
    checked: int | None
    is_cut: bool
    points: Array
    table: Array


class Finding(NamedTuple):
    """What one `model` has shown, for the verdict to judge.

    Attributes
    ----------
    curvature : Array
        Its Hessian, stiffened across the active limits.
    rise, width : float
        The change that its probes have aimed at, and the Lagrangian's standard deviation.
    longest : Array
        How far a probe was allowed to move each variable.
    gain : float
        The decrease that it promises, beyond what noise would make it promise.
    is_refuted : bool
        Whether a probe was clearly lower than both its centre and its step.
    """

    model: FrameModel
    curvature: Array
    tolerance: DecreaseTolerance
    rise: float
    width: float
    longest: Array
    gain: float
    is_refuted: bool


def convex(matrix: Array, floor: float = 0.0) -> Array:
    """The matrix with each eigenvalue replaced by its magnitude, or by the `floor`."""
    values, vectors = np.linalg.eigh(matrix)
    raised = np.maximum(abs(values), max(floor, _SINGULAR * max_norm(values)))
    definite: Array = (vectors * raised).dot(vectors.T)
    return definite


def along_the_axes(problem: Problem, x: Array, lengths: Array) -> Frame:
    """The frame that moves each variable alone."""
    return Frame(np.diag(lengths * _inwards(problem, x)), _gaps(problem, x) > 2 * lengths)


def visible_lengths(problem: Problem, centre: Values, lengths: Array, least: float) -> Array:
    """The `lengths`, stretched until each changes the objective by the `least`, if it ever does."""
    x, found, pending = centre.x, lengths.copy(), np.flatnonzero(lengths)
    for power in range(_STRETCHES):
        moves = problem.precision.inward(x, lengths * _STRETCH**power)
        changes = abs(values_at(problem, x + np.diag(moves)[pending])[:, 0] - centre.objective)
        is_visible = changes > least
        found[pending[is_visible]] = abs(moves[pending[is_visible]])
        pending = pending[~is_visible & (abs(moves) == lengths * _STRETCH**power)[pending]]
    return found


def principal_axes(problem: Problem, x: Array, matrix: Array, rise: float) -> Frame:
    """Conjugate directions p with `pᵀM p / 2 = rise`. A variable by a bound is in only one."""
    units = abs(matrix.diagonal()) ** -0.5
    matrix, gaps = convex(matrix * units * units[:, None]), _gaps(problem, x) / units
    is_free: Mask = gaps > 0
    while True:
        directions, block = np.zeros(matrix.shape), np.ix_(is_free, is_free)
        values, vectors = np.linalg.eigh(matrix[block])
        directions[block] = (vectors * np.sqrt(2 * rise / values)).T
        crowding = 2 * abs(directions).max(axis=0) / (gaps + TINY)
        if not crowding.max() > 1:
            break
        is_free &= crowding < max(crowding.max() / 2, 1.0)
    own = np.diag(_inwards(problem, x))[~is_free]
    own[:, is_free] = -own.dot(matrix[:, is_free]).dot(vectors / values).dot(vectors.T)
    rises = np.einsum("ij,jk,ik->i", own, matrix, own, optimize=True) / 2
    directions[~is_free] = own * np.sqrt(rise / rises)[:, None]
    return Frame(directions * units, is_free)


def measure_model(
    problem: Problem, centre: Values, frame: Frame, y: Array, rise: float, longest: Array,
    stiffness: Array, is_held: Mask, is_final: bool,
) -> FrameModel:  # fmt: skip
    """The model along the `frame`, whose directions are shortened to suit.

    None may make far more than the `rise` in the Lagrangian with the multipliers `y` and the added
    `stiffness`, or move a variable by more than its `longest`. The direction of a variable that
    `is_held` on a bound gets no cross terms. With many variables, only a model that `is_final`
    gets all the others.
    """
    x, directions, weights = centre.x, frame.directions, np.append(1.0, y)
    has_room = Frame(directions, np.ones(x.size, bool)).room(problem, x) >= 2
    frame = frame._replace(is_central=frame.is_central | has_room)
    fits = np.minimum(frame.room(problem, x) / 2, 1 / abs(directions / longest).max(axis=1))
    directions = directions * np.minimum(fits, 1.0)[:, None]
    points: list[Array] = []
    tables: list[Array] = []

    def changes(moves: Array) -> Array:
        points.append(inside(problem, x + moves))
        tables.append(table := values_at(problem, points[-1]))
        return np.where(np.isfinite(table), table - _stacked(centre), np.nan)

    ahead, second = np.empty((2, x.size, weights.size))
    pending = np.arange(x.size)
    for attempt in range(_RETREATS):
        own = directions[pending] = problem.precision.on_grid(x, directions[pending])
        is_central = frame.is_central[pending, None]
        near, far = np.split(changes(np.vstack((own, np.where(is_central, -own, 2 * own)))), 2)
        ahead[pending], second[pending] = near, far + np.where(is_central, near, -2 * near)
        rises = (abs(second[pending].dot(weights)) + (own.dot(stiffness) * own).sum(axis=1)) / 2
        is_kept = rises <= (_TOO_LONG * rise if attempt < _SHORTENINGS else inf)
        if not (pending := pending[~is_kept]).size:
            break
        factors = np.maximum(np.sqrt(rise / rises[~is_kept]), _MOST_SHORTENING)
        directions[pending] *= np.nan_to_num(factors, nan=_RETREAT)[:, None]
    frame, slopes = Frame(directions, frame.is_central), ahead - second / 2
    near, curvatures = ahead.dot(weights), second.dot(weights)
    is_used = frame.is_central | ~is_held

    def products(moves: Array, rises: Array, columns: Indices) -> Array:
        """The Hessian between each move, which makes one of the `rises`, and a direction."""
        # With mixed signs, the noise in the values that many terms share does not add up.
        signs = np.where(frame.is_central[columns], random_signs(1, columns.size + 1)[0, 1:], 1.0)
        sums = changes(moves + signs[:, None] * directions[columns]).dot(weights)
        alone = np.where(signs > 0, near[columns], (curvatures - near)[columns])
        terms: Array = np.nan_to_num(signs * (sums - rises - alone))
        return terms

    hessian = _by_gradients(problem, x, directions, y, curvatures, rise)
    most = BY_VALUES_UP_TO if is_final else _ALWAYS_COMPLETE
    is_complete = hessian is not None or np.count_nonzero(is_used) <= most
    checked = None if is_complete else _PRODUCTS if is_final else _FEW_PRODUCTS
    if hessian is None and checked is None:
        one, other = np.nonzero(np.triu(is_used & is_used[:, None], 1))
        hessian = np.diag(curvatures)
        hessian[one, other] = hessian[other, one] = products(directions[one], near[one], other)
    elif checked is not None:
        used, aim = np.flatnonzero(is_used), min(rise, largest(abs(curvatures)))

        def product(vector: Array) -> Array:
            move, part = vector.dot(directions), 1.0
            room = _room(problem, x, np.array((move, -move))).min() / 2
            most = min(room, 1 / max_norm(move / longest))
            for _ in range(2):  # The second probe has the length that the first calls for.
                part = min(part, most)
                ends = changes(part * np.array((move, -move))).dot(weights)
                tried, part = part, part * np.sqrt(2 * aim / abs(ends.sum()))
            return scatter(used, products(tried * move, ends[0], used), x.size) / tried

        gradient = slopes.dot(weights) * frame.is_central
        hessian = _by_conjugate_gradients(
            product, gradient, curvatures, aim, frame.is_central, checked
        )
    assert hessian is not None
    return FrameModel(
        centre, frame, slopes, hessian, checked, attempt > 0, *map(np.vstack, (points, tables))
    )


def noise_within(
    problem: Problem, centre: Values, frame: Frame, random: np.random.Generator
) -> Array:
    """The standard deviation of the objective and of each row, at the scale of the frame."""
    x, is_central = centre.x, frame.is_central
    weights = random.uniform(0.5, 1, x.size)
    if np.count_nonzero(is_central):
        weights *= random.choice((-1.0, 1.0), x.size) * is_central
    line = _NOISE_LINE * weights.dot(frame.directions) / sqrt(np.count_nonzero(weights))
    for _ in range(_SHORTENINGS + 1):
        ahead, behind = _room(problem, x, np.array((line, -line)))
        behind = min(behind, 1.0)
        positions = (min(ahead, 2 - behind) + behind) * _POSITIONS - behind
        others = np.delete(positions, abs(positions).argmin())  # The centre takes that one's place.
        table = values_at(problem, x + others[:, None] * line) - _stacked(centre)
        if all_finite(table) and np.count_nonzero(others):
            order = np.argsort(positions := np.append(others, 0.0) / max_norm(others))
            return _deviations(positions[order], np.vstack((table, 0 * table[0]))[order])
        line = _RETREAT * line
    return np.zeros(centre.constraints.size + 1)


def _deviations(positions: Array, table: Array) -> Array:
    """Each column's standard deviation about a cubic, unless that comes from its shape."""
    table = table / (units := power_of_two(abs(table).max(axis=0) + TINY))  # Squares may overflow.
    cubic, quintic = (
        np.sqrt(np.polyfit(positions, table, degree, full=True)[1] / (positions.size - degree - 1))
        for degree in (3, 5)
    )
    # Noise bends the values both ways, and a kink only one.
    bends = np.diff(np.diff(table, axis=0) / np.diff(positions)[:, None], axis=0)
    bends -= np.median(bends, axis=0)
    is_kink = abs(bends.sum(axis=0)) > _ONE_WAY * abs(bends).sum(axis=0)
    return np.where(is_kink, 0.0, units * np.where(quintic < _SMOOTH * cubic, quintic, cubic))


def _by_gradients(
    problem: Problem, x: Array, directions: Array, y: Array, curvatures: Array, rise: float
) -> Array | None:
    """The Hessian from supplied gradients, if there are any and they agree with the values."""
    if problem.is_differenced or x.size < _GRADIENTS_FROM or not all_finite(curvatures):
        return None
    slopes = map(problem.slopes, inside(problem, np.vstack((x, x + directions))))
    gradients = np.array([gradient + y.dot(to_dense(jacobian)) for gradient, jacobian in slopes])
    products = (gradients[1:] - gradients[0]).dot(directions.T)
    errors = np.append(products - products.T, products.diagonal() - curvatures)
    symmetric: Array = 0.5 * (products + products.T)
    return symmetric if max_norm(errors) <= _AGREEMENT * rise else None


def _by_conjugate_gradients(
    product: Callable[[Array], Array],
    gradient: Array,
    curvatures: Array,
    rise: float,
    is_free: Mask,
    count: int,
) -> Array:
    """The diagonal Hessian, with BFGS updates along the first directions of conjugate gradients."""
    diagonal = np.maximum(abs(curvatures), _LEAST_SHARE * rise)
    hessian, residual, direction, last = np.diag(diagonal), gradient, 0 * gradient, inf
    for _ in range(count):
        if not (size := dot(residual, residual / diagonal)) > 0:
            break
        direction, last = size / last * direction - residual / diagonal, size
        unit = direction * np.sqrt(2 * rise / dot(direction, diagonal * direction))
        if not (all_finite(unit) and (along := dot(unit, image := product(unit))) > 0):
            break
        expected = hessian.dot(unit)
        hessian += np.outer(image, image / along)
        hessian -= np.outer(expected, expected / dot(unit, expected))
        residual = residual - dot(residual, unit) / along * image * is_free
    return hessian


def _stacked(values: Values) -> Array:
    return np.append(values.objective, values.constraints)


def _gaps(problem: Problem, x: Array) -> Array:
    gaps: Array = np.minimum(x - problem.lower, problem.upper - x)
    return gaps


def _inwards(problem: Problem, x: Array) -> Array:
    return np.where(problem.upper - x >= x - problem.lower, 1.0, -1.0)


def _room(problem: Problem, x: Array, moves: Array) -> Array:
    """The longest multiple of each move that keeps the bounds."""
    gaps = np.where(moves > 0, problem.upper - x, x - problem.lower)
    room: Array = np.where(moves != 0, gaps / abs(moves), inf).min(axis=1)
    return room
