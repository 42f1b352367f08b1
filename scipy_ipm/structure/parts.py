"""Rows of one kind: how their derivatives are had, and how their structure is tested."""

from __future__ import annotations

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite, irregular, largest, scatter
from ..derivatives.differences import Domain
from ..derivatives.noise import inward_step
from ..linalg.matrix import Sparse, absolute
from .colour_group import ColourGroup, Expansion
from .linearity import LinearityTest
from .probe_point import RADIUS, StructureMismatch, table

_ROUNDING = 40 * EPSILON  # of a row's terms
_OUTGROWN = 1e4  # steps; further away, the errors of a quadratic's differences would show
_TEST_STEP = 1e-6  # in sizes: about that of the differences, which then err alike
_WRONG = 1e-3  # of a slope's terms; differences are better than this
_NOISE_OF_SLOPES = 100.0  # roundings, which forward differences carry over the test's step


class Part:
    """Linear rows, whose slopes are known.

    Attributes
    ----------
    rows, columns : Indices
        Of each entry of the Jacobian, in the source.
    second : Indices
        Three rows: the source's row and both variables of each entry that `curvatures` gives.
    """

    def __init__(self, rows: Indices, secants: Sparse, seen: LinearityTest) -> None:
        self._own, self._secants, self._pattern = rows, secants, secants.pattern
        self._base, self._value, self._tolerance = seen.base, seen.value[rows], seen.tolerance[rows]
        self.rows, self.columns = rows[self._pattern.rows], self._pattern.columns
        self.second: Indices = np.zeros((3, 0), np.intp)

    def slopes(self, x: Array, values: Array) -> Array:
        """The Jacobian's entries. Raises `StructureMismatch` if the `values` contradict them."""
        predicted = self._value + self._secants.dot(x - self._base.x)
        doubt = self._distances(x, self._base.x, self._base.steps)
        self._compare(x, values[self._own] - predicted, self._secants, doubt)
        return self._secants.data

    def curvatures(self, x: Array, values: Array) -> Array:
        """The second derivatives."""
        return np.zeros(0)

    def _distances(self, x: Array, centre: Array, steps: Array) -> Array:
        """How many steps each row's variables have moved, in all."""
        moves = abs(x - centre)[self.columns] / abs(steps)[self.columns]
        return scatter(self._pattern.rows, moves, self._own.size)

    def _compare(self, x: Array, error: Array, slopes: Sparse, doubt: Array) -> None:
        allowed = self._tolerance * (1 + doubt) + _ROUNDING * absolute(slopes).dot(abs(x))
        self._blame(x, abs(error) > allowed)

    def _blame(self, x: Array, is_wrong: Mask) -> None:
        if np.count_nonzero(is_wrong):
            raise StructureMismatch(x, self._own[is_wrong])


class _Curved(Part):
    def __init__(self, group: ColourGroup, seen: LinearityTest, domain: Domain) -> None:
        super().__init__(group.rows, group.matrix(np.zeros(group.pattern.columns.size)), seen)
        self.group, self._domain = group, domain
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
    """Rows that are differenced once, and again only if the variables outgrow those steps."""

    def slopes(self, x: Array, values: Array) -> Array:
        known, value = self._expansion(x, values[self._own]), values[self._own]
        predicted, slopes = self.group.extrapolated(known, x)
        moves, (one, other) = (
            abs(x - known.x)[self.columns] / known.steps[self.columns],
            self.group.pairs,
        )
        doubt = scatter(self._pattern.rows, moves * (1 + moves), value.size)
        doubt += scatter(self._pattern.rows[one], moves[one] * moves[other], value.size)
        self._compare(x, value - predicted, self.group.matrix(slopes), doubt)
        if largest(moves) > _OUTGROWN:
            steps = RADIUS * self._domain.scales(x)
            self._known = self.group.expansion(x, value, steps)
            slopes = self._known.slopes
            terms = abs(value) + self.group.matrix(abs(slopes)).dot(abs(x))
            self._tolerance = np.maximum(self._tolerance, _ROUNDING * terms)
        return slopes

    def _expansion(self, x: Array, value: Array) -> Expansion:
        if self._known is None:
            self._known = self.group.expansion(self._base.x, self._value, abs(self._base.steps))
        return self._known


class General(_Curved):
    """Rows that are differenced by colours at each iterate, and tested along one direction."""

    def slopes(self, x: Array, values: Array) -> Array:
        value, domain = values[self._own], self._domain
        slopes = self.group.slopes(x, value)
        length = _TEST_STEP * domain.scales(x) * irregular(x.size)
        step = 0.5 * inward_step(x, 2 * length, domain.lower, domain.upper)
        near, far = table(self.group.sampler, (x + step, x + 2 * step), 2, value.size) - value
        if all_finite(slopes):
            sizes, bend = self.group.matrix(abs(slopes)), far - 2 * near
            rounding = self._tolerance + _ROUNDING * (abs(value) + sizes.dot(abs(x)))
            allowed = _WRONG * sizes.dot(abs(step)) + abs(bend) + _NOISE_OF_SLOPES * rounding
            self._blame(x, abs(near - 0.5 * bend - self.group.matrix(slopes).dot(step)) > allowed)
        return slopes

    def _expansion(self, x: Array, value: Array) -> Expansion:
        if self._known is None or not np.array_equal(self._known.x, x):
            self._known = self.group.expansion(x, value, None, self._known)
        return self._known
