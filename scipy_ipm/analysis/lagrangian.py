"""Accurate derivatives of `weights · (f, c)`: supplied, or by extrapolated central differences."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, triu

from ..arrays import EPSILON, Array, Indices, scatter
from ..derivatives.noise import inward_step, noise_level
from ..interface.differentiation.detector import SparsityDetector
from ..interface.differentiation.structured import weighted_gradient
from ..interface.model import UserProblem
from ..options import Options
from ..structure.hessian import coloured_hessian
from ..structure.site import Misled

FITTED_UP_TO = 500  # variables, at several calls each; more share one step, and their colours
_ALL_PAIRS_UP_TO = 60  # variables; with more, a search for the pairs that interact costs less
_FIRST, _SHORTEST, _LONGEST = 1e-4, 1e-7, 1e-2  # steps, of the variable or the user's unit
_CLEAR, _AUDIBLE = 1e9, 30.0  # noise levels: the aim for a second difference, and the least
_ROUNDS, _MOST_CHANGE, _NEAR_ENOUGH = 6, 100.0, 3.0  # of the search for such a step


def _extrapolated(estimate: Callable[[float], Any]) -> Any:
    """Richardson's limit of an estimate whose error goes as the square of its argument."""
    return (4 * estimate(0.5) - estimate(1.0)) / 3


def first_steps(x: Array) -> Array:
    """Steps that suit variables which are neither far larger nor far smaller than their bends."""
    steps: Array = _FIRST * np.maximum(abs(x), 1.0)
    return steps


def noise_at(user: UserProblem, x: Array) -> Array:
    """The rounding error in the objective and in each row."""
    values, sizes = user.evaluator.stacked(x), np.where(x != 0, abs(x), 1.0)
    noise = noise_level(user.sample, x, values.size, sizes, user.lower, user.upper)
    floored: Array = np.maximum(noise, EPSILON * abs(values))
    return floored


def fitted_steps(user: UserProblem, x: Array, noise: Array) -> Array:
    """For each variable, the step at which some function's bend stands clear of its noise."""
    values, steps = user.evaluator.stacked(x), _FIRST * np.where(x != 0, abs(x), 1.0)
    shortest, longest = _SHORTEST / _FIRST * steps, _LONGEST * np.maximum(abs(x), 1.0)
    for j in np.flatnonzero(user.lower < user.upper):
        for _ in range(_ROUNDS):
            step = (
                0.5 * inward_step(x, 2 * steps, user.lower, user.upper) * (np.arange(x.size) == j)
            )
            bends = abs(
                user.evaluator.stacked(x + 2 * step) - 2 * user.evaluator.stacked(x + step) + values
            )
            level = np.max(np.where(bends == 0, 0.0, bends / noise))
            change = np.clip(np.nan_to_num((_CLEAR / level) ** 0.5), 1 / _MOST_CHANGE, _MOST_CHANGE)
            old, steps[j] = steps[j], np.clip(steps[j] * change, shortest[j], longest[j])
            if 1 / _NEAR_ENOUGH < steps[j] / old < _NEAR_ENOUGH:
                break
    return steps


class Lagrangian:
    """Its derivatives in the variables whose step is not zero, from samples within the bounds."""

    def __init__(self, user: UserProblem, weights: Array, steps: Array) -> None:
        self._user, self._weights = user, weights
        self._steps = np.minimum(steps, 0.25 * (user.upper - user.lower))
        self._columns = np.flatnonzero(self._steps)
        self._valued = [f for f in user.functions if f.spec]
        self._graded = [f for f in user.functions if f.jac and not f.hess]
        self._own = np.zeros(weights.size)
        for function in self._valued:
            self._own[user.evaluator.places[function]] = weights[user.evaluator.places[function]]

    def gradient(self, x: Array) -> Array:
        """The gradient at `x`."""
        user, total = self._user, np.zeros(x.size)
        if self._own.any():
            total[self._columns] = _extrapolated(partial(self._slopes, self._value, x))
        total += weighted_gradient(user, user.functions, self._weights, x)
        for block in user.blocks:
            if block.function is None and block.lower.size:
                total += block.matrix.T @ self._weights[1:][block.rows]
        return total

    def hessian(self, x: Array, noise: Array) -> Any:
        """The Hessian at `x`, as a CSR array. `noise` is that of the objective and the rows."""
        user, total = self._user, csr_array((x.size, x.size))
        for function in user.functions:
            if function.hess and function.jac:
                user.evaluator.visit(x)
                total += csr_array(
                    function.hessian(x, self._weights[user.evaluator.places[function]])
                )
        if self._graded and self._columns.size:
            total += self._from_gradients(x)
        if self._own.any() and self._columns.size:
            total += self._from_values(x, _AUDIBLE * abs(self._own).dot(noise))
        return total

    def _value(self, x: Array) -> float:
        return float(self._own.dot(self._user.evaluator.stacked(x)))

    def _centre(self, x: Array) -> Array:
        """`x`, moved inside where a step would leave the bounds."""
        return np.clip(x, self._user.lower + self._steps, self._user.upper - self._steps)

    def _at(self, centre: Array, columns: Any, part: float) -> Array:
        point = centre.copy()
        point[columns] += part * self._steps[columns]
        np.clip(point, self._user.lower, self._user.upper, out=point)
        return point

    def _slopes(self, function: Callable[[Array], Any], x: Array, part: float) -> Array:
        centre = self._centre(x)
        changes = [
            (function(self._at(centre, j, part)) - function(self._at(centre, j, -part)))
            / (2 * part * self._steps[j])
            for j in self._columns
        ]
        return np.array(changes)

    def _from_gradients(self, x: Array) -> Any:
        user = self._user
        gradient = partial(weighted_gradient, user, self._graded, self._weights)
        if self._columns.size > FITTED_UP_TO:
            if (coloured := coloured_hessian(gradient, x, user.domain, None)) is not None:
                with suppress(Misled):
                    return coloured.at(gradient, x).csr
        square = np.zeros((x.size, x.size))
        square[self._columns] = _extrapolated(partial(self._slopes, gradient, x))
        return csr_array(0.5 * (square + square.T))

    def _from_values(self, x: Array, least: float) -> Any:
        centre, (first, second) = self._centre(x), self._pairs(x)
        rows, columns = np.append(self._columns, first), np.append(self._columns, second)
        middle, count = self._value(centre), self._columns.size

        def bends(part: float) -> Array:
            moves = (sorted({i, j}) for i, j in zip(rows, columns, strict=True))
            sums: Array = np.array([
                (self._value(self._at(centre, move, part)) - middle)
                + (self._value(self._at(centre, move, -part)) - middle)
                for move in moves
            ])  # fmt: skip
            alone = scatter(self._columns, sums[:count], x.size)
            sums[count:] = 0.5 * (sums[count:] - alone[first] - alone[second])
            sums /= part**2
            return sums

        sums = _extrapolated(bends)
        entries = np.where(abs(sums) <= least, 0.0, sums) / (
            self._steps[rows] * self._steps[columns]
        )
        upper = coo_array((entries, (rows, columns)), (x.size, x.size)).tocsr()
        return upper + triu(upper, 1).T

    def _pairs(self, x: Array) -> tuple[Indices, Indices]:
        """The pairs of variables that may interact."""
        user, columns = self._user, self._columns
        if columns.size > _ALL_PAIRS_UP_TO and (pairs := _found_pairs(user, x)) is not None:
            is_moved = (self._steps[pairs[0]] > 0) & (self._steps[pairs[1]] > 0)
            return pairs[0][is_moved], pairs[1][is_moved]
        first, second = np.triu_indices(columns.size, 1)
        return columns[first], columns[second]


def _found_pairs(user: UserProblem, x: Array) -> tuple[Indices, Indices] | None:
    """Those that a search for structure finds, if they explain the values at `x` itself."""
    detector, sizes = SparsityDetector(user, user, Options()), user.differences.sizes
    problem = detector.find(x)
    user.differences.resize(sizes)
    if problem is None or detector.structure is None or detector.structure.pairs is None:
        return None
    try:
        problem.slopes(x)
    except Misled:
        return None
    first, second = np.divmod(np.unique(detector.structure.pairs % x.size**2), x.size)
    return first, second
