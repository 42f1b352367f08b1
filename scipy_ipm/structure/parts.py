"""Derivatives of linear, quadratic and general rows, and tests of their detected structure."""

from __future__ import annotations

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite, irregular, largest, scatter
from ..derivatives.precision import Precision
from ..linalg.matrix import Sparse, absolute
from .colour_group import ColourGroup, Expansion
from .linearity import LinearityTest
from .probe_point import RADIUS, StructureMismatch, table

_ROUNDING = 40 * EPSILON  # Errors below this fraction of a row's terms are round-off.
# A quadratic is differenced again once a variable has moved this many difference steps, since the
# errors of its differences would then show.
_REFRESH_DISTANCE = 1e4
# General rows are tested with this step, relative to a variable's size. It is near the step of the
# differences, so that both have similar errors.
_TEST_STEP = 1e-6
_SLOPE_ERROR = 1e-3  # A slope may have this relative error, which is more than differences make.
# Forward differences add this many rounding errors to the change predicted over the test's step.
_NOISE_OF_SLOPES = 100.0


class Part:
    """Linear rows, whose slopes are known.

    Attributes
    ----------
    rows, columns : Indices
        The source's row and the variable of each entry of the Jacobian.
    second : Indices
        Shape (3, k): the source's row and both variables of each entry that `curvatures` gives.
    """

    def __init__(self, rows: Indices, secants: Sparse, seen: LinearityTest) -> None:
        self._own, self._secants, self._pattern = rows, secants, secants.pattern
        self._base, self._value, self._tolerance = seen.base, seen.value[rows], seen.tolerance[rows]
        self.rows, self.columns = rows[self._pattern.rows], self._pattern.columns
        self.second: Indices = np.zeros((3, 0), np.intp)

    def slopes(self, x: Array, values: Array) -> Array:
        """The Jacobian's entries. Raises `StructureMismatch` if the `values` contradict them."""
        predicted = self._value + self._secants.dot(x - self._base.x)
        error_growth = self._distances(x, self._base.x, self._base.steps)
        self._compare(x, values[self._own] - predicted, self._secants, error_growth)
        return self._secants.data

    def curvatures(self, x: Array, values: Array) -> Array:
        """The second derivatives."""
        return np.zeros(0)

    def _distances(self, x: Array, centre: Array, steps: Array) -> Array:
        """How many steps each row's variables have moved, in all."""
        moves = abs(x - centre)[self.columns] / abs(steps)[self.columns]
        return scatter(self._pattern.rows, moves, self._own.size)

    def _compare(self, x: Array, error: Array, slopes: Sparse, error_growth: Array) -> None:
        allowed = self._tolerance * (1 + error_growth) + _ROUNDING * absolute(slopes).dot(abs(x))
        self._reject(x, abs(error) > allowed)

    def _reject(self, x: Array, is_wrong: Mask) -> None:
        if np.count_nonzero(is_wrong):
            raise StructureMismatch(x, self._own[is_wrong])


class _Curved(Part):
    def __init__(self, group: ColourGroup, seen: LinearityTest, precision: Precision) -> None:
        super().__init__(group.rows, group.matrix(np.zeros(group.pattern.columns.size)), seen)
        self.group, self._precision = group, precision
        every, (one, other) = np.arange(self.rows.size), group.pairs
        left, right = np.concatenate((every, one, other)), np.concatenate((every, other, one))
        self.second = np.array((self.rows[left], self.columns[left], self.columns[right]))
        self._known: Expansion | None = None

    def curvatures(self, x: Array, values: Array) -> Array:
        known = self._expansion(x, values[self._own])
        return np.concatenate((known.curvatures, known.mixed, known.mixed))

    def _expansion(self, x: Array, value: Array) -> Expansion:
        raise NotImplementedError


class Quadratic(_Curved):
    """Quadratic rows, differenced once, and again only if the variables move far from there.

    Attributes
    ----------
    earlier : Array or None
        The `seconds` of an earlier solve, which save over half the calls if they still hold.
    """

    earlier: Array | None = None

    @property
    def seconds(self) -> Array:
        """The unmixed and then the mixed second derivatives, or zeros if none were measured."""
        if (known := self._known) is None:
            return np.zeros(self.rows.size + self.group.pairs[0].size)
        return np.concatenate((known.curvatures, known.mixed))

    def slopes(self, x: Array, values: Array) -> Array:
        known, value = self._expansion(x, values[self._own]), values[self._own]
        predicted, slopes = self.group.extrapolated(known, x)
        moves, (one, other) = (
            abs(x - known.x)[self.columns] / known.steps[self.columns],
            self.group.pairs,
        )
        error_growth = scatter(self._pattern.rows, moves * (1 + moves), value.size)
        error_growth += scatter(self._pattern.rows[one], moves[one] * moves[other], value.size)
        self._compare(x, value - predicted, self.group.matrix(slopes), error_growth)
        if largest(moves) > _REFRESH_DISTANCE:
            steps = RADIUS * self._precision.scales(x)
            self._known = self.group.expansion(x, value, steps)
            slopes = self._known.slopes
            terms = abs(value) + self.group.matrix(abs(slopes)).dot(abs(x))
            self._tolerance = np.maximum(self._tolerance, _ROUNDING * terms)
        return slopes

    def _expansion(self, x: Array, value: Array) -> Expansion:
        if self._known is None and self.earlier is not None:
            self._known = self.group.reexpansion(
                self._base, self._value, self.earlier, self._tolerance
            )
        if self._known is None:
            self._known = self.group.expansion(self._base.x, self._value, abs(self._base.steps))
        return self._known


class General(_Curved):
    """Rows that are differenced by colours at each iterate, and tested along one direction."""

    def slopes(self, x: Array, values: Array) -> Array:
        value, precision = values[self._own], self._precision
        slopes = self.group.slopes(x, value)
        length = _TEST_STEP * precision.scales(x) * irregular(x.size)
        step = 0.5 * precision.inward(x, 2 * length)
        near, far = table(self.group.sampler, (x + step, x + 2 * step), 2, value.size) - value
        if all_finite(slopes):
            sizes, curvature = self.group.matrix(abs(slopes)), far - 2 * near
            rounding = self._tolerance + _ROUNDING * (abs(value) + sizes.dot(abs(x)))
            allowed = (
                _SLOPE_ERROR * sizes.dot(abs(step)) + abs(curvature) + _NOISE_OF_SLOPES * rounding
            )
            self._reject(
                x, abs(near - 0.5 * curvature - self.group.matrix(slopes).dot(step)) > allowed
            )
        return slopes

    def _expansion(self, x: Array, value: Array) -> Expansion:
        if self._known is None or not np.array_equal(self._known.x, x):
            self._known = self.group.expansion(x, value, None, self._known)
        return self._known
