"""First and second differences of rows that share one colouring."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Indices, all_finite, scatter
from ..derivatives.differences import Differences
from ..derivatives.layout import GroupedLayout
from ..derivatives.precision import Precision
from ..linalg.matrix import Pattern, Sparse, absolute, entries
from .probe_point import ProbePoint, Source, table

_ROUNDING = 2 * EPSILON  # A second difference below this fraction of a row's terms counts as zero.


class Expansion(NamedTuple):
    """The second-order Taylor expansion of some rows around `x`.

    Attributes
    ----------
    slopes, curvatures : Array
        The first and the unmixed second derivative at each entry of the pattern.
    mixed : Array
        The mixed second derivative for each pair of entries.
    """

    x: Array
    value: Array
    slopes: Array
    curvatures: Array
    mixed: Array
    steps: Array


class ColourGroup:
    """Some `rows` of a source, their `pattern`, and the `pairs` of its entries that interact."""

    def __init__(
        self, source: Source, rows: Indices, pattern: Pattern, pairs: tuple[Indices, Indices],
        precision: Precision,
    ) -> None:  # fmt: skip
        self.rows, self.pattern, self.pairs = rows, pattern, pairs
        self._source, self._precision, self.layout = source, precision, GroupedLayout(pattern)
        self._is_divisible, self.sampler = source.is_divisible(rows), source.sampler(rows)
        self._centre: tuple[Array, Array] = np.zeros(0), np.zeros(0)
        self.differences = Differences(self._sample, self.layout, precision, "auto")

    @property
    def joint_probes(self) -> int:
        """The calls that the mixed second differences take."""
        return self._colour_pairs[0].size

    @cached_property
    def _colour_pairs(self) -> tuple[Indices, Indices]:
        """The keys `a n + b` of colours a <= b that move together, and which one each pair has."""
        ends = np.sort(self.layout.colours[self.pattern.columns[np.array(self.pairs)]], axis=0)
        return np.unique(ends[0] * self.pattern.shape[1] + ends[1], return_inverse=True)

    def slopes(self, x: Array, value: Array) -> Array:
        """The entries of the Jacobian."""
        self._centre = x, value
        return entries(self.differences(x, value))

    def expansion(
        self, x: Array, value: Array, steps: Array | None = None, last: Expansion | None = None
    ) -> Expansion:
        """The expansion at `x`, by differences with these `steps` or else with the slopes' steps.

        If the slopes reused the curvature of the `last` expansion, its second derivatives are kept.
        """
        self._centre, differences, precision = (x, value), self.differences, self._precision
        if steps is not None:
            differences = Differences(self._sample, self.layout, precision, "3-point", None, steps)
        first, second, steps = differences.stencil(x, value, None)
        slopes, curvatures, columns = entries(first), entries(second), self.pattern.columns
        terms = abs(value) + absolute(first).dot(abs(x))
        rounding = _ROUNDING * terms[self.pattern.rows]
        significant = np.where(abs(curvatures) * steps[columns] ** 2 > rounding, curvatures, 0.0)
        if last is not None and steps is last.steps:
            return last._replace(x=x, value=value, slopes=slopes)
        moved = x + precision.inward(x, steps)
        spans, (one, other) = (moved - x)[columns], self.pairs
        alone = spans * (slopes + 0.5 * spans * curvatures)
        mixed = self._joint_changes(x, value, moved) - alone[one] - alone[other]
        mixed = np.where(abs(mixed) > rounding[one], mixed / (spans[one] * spans[other]), 0.0)
        return Expansion(x, value, slopes, significant, mixed, steps)

    def reexpansion(
        self, base: ProbePoint, value: Array, seconds: Array, tolerance: Array
    ) -> Expansion | None:
        """The expansion of quadratic rows by one-sided differences, if their `seconds` still hold.

        Those are an earlier expansion's curvatures, and then its mixed derivatives.
        """
        (x, steps), columns = base, self.pattern.columns
        if seconds.size != columns.size + self.pairs[0].size:
            return None
        curvatures, mixed = np.split(seconds, [columns.size])
        known = Expansion(x, value, 0 * curvatures, curvatures, mixed, abs(steps))
        mean = table(self.sampler, (x + steps, x - steps), 2, value.size).mean(axis=0)
        errors = mean - self.extrapolated(known, x + steps)[0]
        if not np.all(abs(errors) <= tolerance * np.sqrt(1 + self.pattern.counts)):
            return None
        self._centre, spans = (x, value), steps[columns]
        moved = self.layout.sample(self._sample, x, x + steps, np.unique(columns))
        slopes = (moved - value[self.pattern.rows]) / spans - 0.5 * spans * curvatures
        return known._replace(slopes=slopes) if all_finite(slopes) else None

    def extrapolated(self, known: Expansion, x: Array) -> tuple[Array, Array]:
        """The values and the Jacobian's entries at `x`, if the rows are quadratic."""
        step, (one, other) = (x - known.x)[self.pattern.columns], self.pairs
        slopes = known.slopes + known.curvatures * step
        if one.size:
            slopes += scatter(one, known.mixed * step[other], step.size)
            slopes += scatter(other, known.mixed * step[one], step.size)
        change = scatter(self.pattern.rows, 0.5 * (known.slopes + slopes) * step, self.rows.size)
        return known.value + change, slopes

    def matrix(self, values: Array) -> Sparse:
        """The sparse matrix with these values on the group's pattern."""
        return Sparse(self.pattern, values)

    def _joint_changes(self, x: Array, value: Array, moved: Array) -> Array:
        """The change in each pair's row when the colours of both its variables move."""
        colours, one, (keys, probe_of) = self.layout.colours, self.pairs[0], self._colour_pairs
        points = (
            np.where((colours == a) | (colours == b), moved, x)
            for a, b in zip(*np.divmod(keys, x.size), strict=True)
        )
        rows = self.pattern.rows[one]
        sampled: Array = np.empty(one.size)
        if not self._is_divisible:
            sampled = table(self.sampler, points, keys.size, value.size)[probe_of, rows]
        else:
            for probe, point in enumerate(points):
                own = np.flatnonzero(probe_of == probe)
                sampled[own] = self._values(point, rows[own])
        changes: Array = sampled - value[rows]
        return changes

    def _sample(self, points: Iterable[Array], values: Array) -> None:
        """Sample, without the functions that read none of the variables that have moved."""
        if not self._is_divisible:
            return self.sampler(points, values)
        x, value = self._centre
        for point, row in zip(points, values, strict=False):
            row[:], reading = (
                value,
                np.unique(self.pattern.rows[(point != x)[self.pattern.columns]]),
            )
            row[reading] = self._values(point, reading)

    def _values(self, x: Array, rows: Indices) -> Array:
        if not rows.size:
            return np.zeros(0)
        return table(self._source.sampler(self.rows[rows]), [x], 1, rows.size).ravel()
