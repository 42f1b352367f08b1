"""The structure of rows that are known by their values alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask, all_finite
from ..derivatives.layout import responses
from ..derivatives.precision import Precision
from ..linalg.matrix import Pattern, Sparse
from .colour_group import ColourGroup
from .linearity import LINEAR, LinearityTest
from .patterns import MAX_PAIRS_PER_VARIABLE, all_pairs, interactions
from .probe_point import Source

_NARROW_ROW = 16  # In a row of up to this many variables, every pair is tested for interaction.


class Structure(NamedTuple):
    """The detected sparsity and degree (linear, quadratic or general) of a source's rows.

    Attributes
    ----------
    tolerance : Array
        The change in each row that rounding explains.
    entries : Indices
        `row n + j` for each variable j that a row reads.
    secants : Array
        The slope at each entry over the probe's step, which is exact in a linear row.
    pairs : Indices or None
        `(row n + i) n + j` for each mixed second derivative with i < j; None if there are many.
    """

    rows: Indices
    degrees: Indices
    tolerance: Array
    entries: Indices
    secants: Array
    pairs: Indices | None

    def is_narrow(self, n: int) -> Mask:
        """Which of the source's rows read few variables."""
        return np.bincount(self.entries // n, minlength=self.degrees.size) <= _NARROW_ROW

    def part(self, chosen: Mask, n: int) -> tuple[Indices, Sparse]:
        """The `chosen` rows, and their secants."""
        rows = self.rows[chosen[self.rows]]
        row, column = np.divmod(self.entries, n)
        own = chosen[row]
        keys = np.searchsorted(rows, row[own]) * n + column[own]
        return rows, Sparse(Pattern.from_keys((rows.size, n), keys), self.secants[own])

    def group(self, chosen: Mask, source: Source, precision: Precision) -> ColourGroup:
        """The `chosen` rows, ready to be differenced."""
        n = precision.lower.size
        rows, secants = self.part(chosen, n)
        pairs = self.entries[:0] if self.pairs is None else self.pairs[chosen[self.pairs // n**2]]
        keys, (one, column) = self.entries[chosen[self.entries // n]], np.divmod(pairs, n)
        places = np.searchsorted(keys, one), np.searchsorted(keys, one - one % n + column)
        return ColourGroup(source, rows, secants.pattern, places, precision)


def detect_structure(
    source: Source, rows: Indices, seen: LinearityTest, precision: Precision,
    earlier: Structure | None, wants_pairs: bool,
) -> Structure | None:  # fmt: skip
    """The structure of these `rows`, merged with the `earlier` one. None if they are not finite."""
    base, n = seen.base, seen.base.x.size
    changes = responses(source.sampler(rows), base.x, seen.value[rows], base.x + base.steps)
    if not all_finite(changes.data):
        return None
    columns = changes.pattern.columns
    entries = rows[changes.pattern.rows] * n + columns
    secants = changes.data / base.steps[columns]
    found = Structure(rows, seen.degrees, seen.tolerance, entries, secants, None)
    if earlier is not None:
        known = np.union1d(entries, earlier.entries[np.isin(earlier.entries // n, rows)])
        secants = np.zeros(known.size)
        secants[np.searchsorted(known, entries)] = found.secants
        degrees = np.maximum(seen.degrees, earlier.degrees)
        found = found._replace(degrees=degrees, entries=known, secants=secants)
    if not wants_pairs or (pairs := _pairs(source, found, seen, precision)) is None:
        return found
    if earlier is not None and earlier.pairs is not None:
        pairs = np.union1d(pairs, earlier.pairs[np.isin(earlier.pairs // n**2, rows)])
    return found._replace(pairs=pairs)


def _pairs(
    source: Source, found: Structure, seen: LinearityTest, precision: Precision
) -> Indices | None:
    base, n = seen.base, seen.base.x.size
    is_curved, is_narrow, keys = found.degrees > LINEAR, found.is_narrow(n), [found.entries[:0]]
    rows, secants = found.part(is_curved & ~is_narrow, n)
    if rows.size:
        changes = Sparse(secants.pattern, secants.data * base.steps[secants.pattern.columns])
        values = seen.value[rows], seen.tolerance[rows]
        if (wide := interactions(source.sampler(rows), base, *values, changes)) is None:
            return None
        keys.append((rows[wide[0]] * n + wide[1]) * n + wide[2])
    rows, secants = found.part(is_curved & is_narrow, n)
    if rows.size:
        pattern, (one, other) = secants.pattern, all_pairs(secants.pattern)
        group, steps = ColourGroup(source, rows, pattern, (one, other), precision), abs(base.steps)
        if not source.is_divisible(rows) and group.joint_probes > MAX_PAIRS_PER_VARIABLE * n:
            return None
        mixed = group.expansion(base.x, seen.value[rows], steps).mixed
        row, i, j = rows[pattern.rows[one]], pattern.columns[one], pattern.columns[other]
        keys.append(((row * n + i) * n + j)[abs(mixed) * steps[i] * steps[j] > seen.tolerance[row]])
    pairs = np.sort(np.concatenate(keys))
    one, other = pairs // n, pairs // n**2 * n + pairs % n
    return pairs[np.isin(one, found.entries) & np.isin(other, found.entries)]
