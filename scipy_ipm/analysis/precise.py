"""The local model again, to several digits and with an error for each direction's curvature.

A straight probe along a curved valley climbs its wall with the fourth power of its length, and
Richardson's extrapolation removes that term. The curvature along such a valley also changes fast
across it, so Newton's steps first bring the point down to its floor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import ROUND_OFF, TINY, Array, Indices, Mask, irregular, largest, max_norm
from ..model.active_set import ActiveSet
from ..model.lagrangian import Lagrangian
from ..model.local_model import LocalModel, in_steps, random_signs, room_along

_GOAL = 1e-3  # Each source of error should stay below this fraction of a curvature.
_SETTLED = 1e-5  # A model that predicts sums of its directions this well is not measured again.
_ROUNDS = 7  # The model is measured at most this often.
_BOLD_ROUNDS = 1, 2  # After these it steps along valleys too, since it has not settled without.
_LENGTHS, _FACTOR = 12, 3.0  # A direction is tried at up to so many lengths, this factor apart.
_NOISE_GAIN = 30.0  # An extrapolated second difference has at most this many times the noise.
_SLOPE_NOISE = 0.1  # An extrapolated slope has this fraction of that.
_MIXTURES = 4  # So many sums of all the directions test that they are conjugate.
_MAX_GROWTH = 30.0  # A direction that has lost its curvature to others grows by at most this.
USABLE = 0.3  # A curvature with a larger relative error is only known to be small.


class PreciseModel(NamedTuple):
    """Conjugate directions at the point of an active set, with the curvature along each."""

    active: ActiveSet
    basis: Array
    curvatures: Array
    errors: Array


def precise_model(
    active: ActiveSet, model: LocalModel, moved: Callable[[Array], ActiveSet]
) -> PreciseModel:
    """Refine a rough `model`, until a fresh measurement bears the last one out.

    `moved` gives the active set at another point.
    """
    basis = _principal_axes(active, model)
    expected, coupling = np.full(len(basis), np.inf), np.inf
    for count in range(_ROUNDS):
        lines = _Lines(Lagrangian(active), basis)
        curvatures, errors = lines.curvatures, lines.errors + lines.off_the_floor
        drift = abs(curvatures - expected * lines.factors**2)
        is_usable = errors < USABLE * curvatures
        misfit = lines.misfit(is_usable) if count else np.inf
        doubts = np.maximum(drift / 3, lines.off_the_floor)
        is_steady = not np.count_nonzero(doubts > _GOAL * abs(curvatures) + 3 * lines.errors)
        # No mixture tests a direction without curvature, so its cross terms must have settled.
        is_conjugate = misfit <= _GOAL + largest((errors / curvatures)[is_usable])
        is_conjugate &= bool(is_usable.all()) or coupling <= 1
        if (is_steady and is_conjugate) or count == _ROUNDS - 1:
            break
        basis, moves, expected, coupling = _conjugated(lines, count in _BOLD_ROUNDS)
        active = moved(active.point.x + moves.dot(basis))
        if lines.has_gradients and (error := _error_in_sums(active, basis, expected)) < _SETTLED:
            return PreciseModel(active, basis, expected, error * expected)
    errors = np.maximum(errors, drift) + misfit * abs(curvatures)
    return PreciseModel(active, lines.basis, curvatures, errors)


def _error_in_sums(active: ActiveSet, basis: Array, curvatures: Array) -> float:
    """A model's relative error, from a few sums of all its directions.

    The errors of all its entries add up in each sum, and so do the walls of any valley.
    """
    if not np.all(curvatures > 0):
        return np.inf
    lagrangian, count = Lagrangian(active), len(basis)
    units = basis * np.sqrt(lagrangian.rise / count / curvatures)[:, None]
    lines = _Lines(lagrangian, (weights := _mixtures(count)).dot(units))
    level, gain = lagrangian.rise / count, (basis.dot(active.residual) ** 2 / curvatures).sum()
    errors = abs(lines.curvatures - level * lines.factors**2 * (weights**2).sum(axis=1))
    errors += lines.errors + 2 * np.sqrt(lines.walls * gain)
    return largest(errors / lines.factors**2) / level


def _mixtures(count: int) -> Array:
    """The weights of a few sums of so many directions."""
    return random_signs(_MIXTURES, count) * irregular(_MIXTURES * count).reshape(-1, count)


def _principal_axes(active: ActiveSet, model: LocalModel) -> Array:
    """The model's directions, with the curved ones orthogonal in steps as well as conjugate.

    Any rotation of equal curvatures is conjugate. This one keeps a valley apart from its walls.
    """
    curved, basis = ~model.is_flat & (model.curvatures > 0), model.basis.copy()
    units = (
        np.sqrt(active.probes.tolerance.rise / model.curvatures[curved])[:, None] * basis[curved]
    )
    basis[curved] = np.linalg.svd(units / active.probes.steps, full_matrices=False)[0].T.dot(units)
    return basis


class _Lines:
    """Measures each direction alone, at the length that gives its curvature the least error.

    Attributes
    ----------
    basis, factors : Array
        The directions at those lengths, and the multiples that they are of the given ones.
    slopes, curvatures, errors : Array
        Along each direction of the `basis`.
    walls : Array
        The part of each second difference that is of fourth order.
    """

    def __init__(self, lagrangian: Lagrangian, given: Array) -> None:
        self.lagrangian, count = lagrangian, len(given)
        self.has_gradients = not lagrangian.active.context.problem.is_differenced
        self._noise = _NOISE_GAIN * lagrangian.active.probes.tolerance.noise
        room = room_along(lagrangian, given)
        self.factors, self.basis = np.minimum(room, 1.0), given.copy()
        self.slopes, self.curvatures, self.walls = np.zeros((3, count))
        self.errors = np.full(count, np.inf)
        self._hessian_times = np.zeros(given.shape)  # each direction, if there are gradients
        tried, ratios, searching = self.factors.copy(), np.ones(count), np.arange(count)
        for attempt in range(_LENGTHS):
            basis = 4 * lagrangian.on_grid(0.25 * given[searching] * tried[searching, None])
            slopes, curvatures, walls, errors, products = self._extrapolated(basis)
            is_better = (
                2 * errors * self.factors[searching] ** 2 < (self.errors * tried**2)[searching]
            )
            better = searching[is_better]
            self.basis[better], self.factors[better] = basis[is_better], tried[better]
            self.slopes[better], self.curvatures[better] = slopes[is_better], curvatures[is_better]
            self.walls[better], self.errors[better] = walls[is_better], errors[is_better]
            self._hessian_times[better] = products[is_better]
            # The search begins with longer lines if noise is in the way, and turns back only once.
            is_done = self.errors <= _GOAL * abs(self.curvatures)
            if not attempt:
                is_noise = (self.errors < 3 * self._noise) & (room > 1)
                ratios = np.where(is_noise, _FACTOR, 1 / _FACTOR)
            is_stuck = ~is_better & np.isfinite(self.errors[searching])
            ratios[searching[is_stuck]] **= -1
            is_done[searching[is_stuck]] |= attempt > 1
            last = np.where(np.isfinite(self.errors), self.factors, tried)
            is_done |= (ratios > 1) & (last >= room)
            tried = np.minimum(last * ratios, room)
            if not (searching := searching[~is_done[searching]]).size:
                break

    @property
    def off_the_floor(self) -> Array:
        """The error in each curvature from the slopes that are left along the other directions.

        For `f = (δ + b t² / 2)² / 2`, the second difference is `δ b t² + b² t⁴ / 4`.
        """
        gains = np.where(
            self.errors < USABLE * self.curvatures, self.slopes**2 / self.curvatures, 0
        )
        errors: Array = 2 * np.sqrt(self.walls * (gains.sum() - gains))
        return errors

    def matrix(self) -> Array:
        """The Hessian in the `basis`."""
        basis, diagonal = self.basis, self.curvatures
        if self.has_gradients:
            matrix = self._hessian_times.dot(basis.T)
            # Along a long direction the higher terms are large, so the shorter one counts.
            lengths = in_steps(self.lagrangian, basis)
            matrix = np.where(lengths[:, None] < lengths, matrix, matrix.T)
            matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T
        else:
            matrix = np.zeros((diagonal.size, diagonal.size))
            for one in range(1, diagonal.size):
                sums = self._by_values(basis[one] + basis[:one]) - diagonal[one] - diagonal[:one]
                matrix[one, :one] = matrix[:one, one] = 0.5 * sums
        whole_matrix: Array = np.nan_to_num(matrix) + np.diag(diagonal)
        return whole_matrix

    def misfit(self, is_used: Mask) -> float:
        """The estimated norm of the cross terms among these directions, over their curvatures."""
        if not (count := int(np.count_nonzero(is_used))):
            return 0.0
        curvatures = self.curvatures[is_used]
        level = max(float(np.median(curvatures)), self.lagrangian.rise)
        weights = _mixtures(count) * np.minimum(np.sqrt(level / curvatures), 1.0)
        found = self._by_values(self.lagrangian.on_grid(weights.dot(self.basis[is_used])))
        errors = np.maximum(abs(found - (weights**2).dot(curvatures)) - self._noise, 0.0)
        misfit = np.sqrt(np.mean(errors**2) / count) / min(level, float(np.median(curvatures)))
        return float(np.nan_to_num(misfit, nan=1.0))

    def _by_values(self, directions: Array) -> Array:
        both = self.lagrangian.second_differences(np.concatenate((directions, 0.5 * directions)))
        return (16 * both[len(directions) :] - both[: len(directions)]) / 3

    def _products(self, directions: Array) -> Array:
        """The Hessian times each direction, by central differences of the gradient."""
        product = self.lagrangian.product
        ahead, behind = (
            np.array([product(sign * row, True) for row in directions]) for sign in (1, -1)
        )
        products: Array = 0.5 * (ahead - behind)
        return products

    def _extrapolated(self, directions: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Slopes, curvatures, walls and any products from two lengths, and errors from a third."""
        parts = np.array([1.0, 0.5, 0.25])[:, None]
        moves = np.concatenate([part * directions for part in parts])
        if self.has_gradients:
            curvatures = np.einsum("ij,ij->i", products := self._products(moves), moves)
            slopes = moves.dot(self.lagrangian.active.residual)
        else:
            slopes, curvatures = self.lagrangian.differences(moves)
            products = np.zeros(moves.shape)
        whole, half, _ = np.split(products, 3)
        slopes, curvatures = slopes.reshape(3, -1) / parts, curvatures.reshape(3, -1) / parts**2
        coarse, fine = (4 * curvatures[1:] - curvatures[:-1]) / 3
        rise, walls = self.lagrangian.rise, abs(curvatures[0] - coarse)
        errors = abs(coarse - fine) + ROUND_OFF * rise * in_steps(self.lagrangian, directions) ** 2
        if not self.has_gradients:  # Noise also hides how far the point lies from the floor.
            errors += self._noise * (1 + _SLOPE_NOISE * np.sqrt(walls / rise))
        errors[np.isnan(errors)] = np.inf
        return (4 * slopes[1] - slopes[0]) / 3, coarse, walls, errors, (8 * half - whole) / 3


def _conjugated(lines: _Lines, is_bold: bool) -> tuple[Array, Array, Array, float]:
    """New directions, Newton's step and the curvature along each, and the coupling.

    This is Gram and Schmidt's method, from the stiffest direction to the softest. It keeps a
    valley apart from the other directions, where eigenvectors would mix them. The coupling is the
    most that a direction has lost to the others, over its own error.
    """
    matrix, errors, count = lines.matrix(), lines.errors + lines.off_the_floor, lines.errors.size
    change, is_pivot = np.eye(count), np.zeros(count, bool)
    squares = in_steps(lines.lagrangian, lines.basis) ** 2
    left: Indices = np.arange(count)
    while left.size:
        pivot = left[np.argmax((matrix.diagonal() - errors / USABLE)[left] / squares[left])]
        if not errors[pivot] < USABLE * matrix[pivot, pivot]:
            break
        left, is_pivot[pivot] = left[left != pivot], True
        factors = matrix[left, pivot] / matrix[pivot, pivot]
        change[left] -= factors[:, None] * change[pivot]
        errors[left] += factors**2 * errors[pivot]
        matrix[np.ix_(left, left)] -= np.outer(factors, matrix[pivot, left])
    curvatures = matrix.diagonal()
    coupling = max_norm(((lines.curvatures - curvatures) / (lines.errors + TINY))[~is_pivot])
    moves = -change.dot(lines.slopes) / curvatures
    # A step along a valley leaves its floor, and so needs further rounds to come back.
    is_safe = (2 * lines.walls * moves**2 < _GOAL * curvatures) | is_bold & (abs(moves) < 1)
    # New lengths make the next measurement independent of this one.
    factors = np.sqrt(abs(lines.curvatures) / np.maximum(abs(curvatures), errors))
    factors = 0.8 * np.clip(np.nan_to_num(factors), 1.0, _MAX_GROWTH)
    basis = factors[:, None] * change.dot(lines.basis)
    return (
        basis,
        np.where(is_pivot & is_safe, moves / factors, 0),
        curvatures * factors**2,
        coupling,
    )
