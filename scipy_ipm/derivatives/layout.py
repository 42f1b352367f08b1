"""Which variables a difference moves together, and where the results go in the Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Protocol

import numpy as np

from ..arrays import Array, Indices
from ..linalg.matrix import Matrix, Pattern, Sparse

TABLE_ENTRIES = 2**18  # At most about this many sampled values are stored at once.
# `group_columns` records a row's groups in a bit mask with this many bits for each of its entries.
# Higher groups go into a set, where each member takes about as many bits.
_BITS_PER_ENTRY = 512

# Writes a function's values at the points into the rows of its second argument.
Sampler = Callable[[Iterable[Array], Array], None]


def sampler_of(function: Callable[[Array], Array]) -> Sampler:
    """The sampler that calls `function` at one point after another."""

    def sampler(points: Iterable[Array], values: Array) -> None:
        for row, point in enumerate(points):
            values[row] = function(point)

    return sampler


class Layout(Protocol):
    """Stores a Jacobian's entries in an array, so that dense and sparse share their arithmetic."""

    def sample(self, sampler: Sampler, x: Array, moved: Array, columns: Indices) -> Array:
        """Each entry's function value with its variable moved; NaN outside `columns`."""

    def of_rows(self, values: Array) -> Array:
        """A value for each row, spread over the entries."""

    def of_columns(self, values: Array) -> Array:
        """A value for each column, spread over the entries."""

    def column_maxima(self, entries: Array) -> Array:
        """The largest of each column's non-negative entries, or NaN if one is."""

    def matrix(self, entries: Array) -> Matrix:
        """The Jacobian with these entries."""


def _moved(x: Array, columns: Indices, values: Array) -> Array:
    point = x.copy()
    point[columns] = values[columns]
    return point


def _moved_singly(x: Array, columns: Indices, values: Array) -> Iterator[Array]:
    """Tables of points, in each of which one of the `columns` has moved to its value."""
    height = max(TABLE_ENTRIES // x.size, 1)
    for first in range(0, columns.size, height):
        part = columns[first : first + height]
        points = x[None].repeat(part.size, axis=0)
        points[np.arange(part.size), part] = values[part]
        yield points


class DenseLayout:
    """One variable at a time. Entries are the transposed Jacobian."""

    def __init__(self, rows: int) -> None:
        self._rows = rows

    def sample(self, sampler: Sampler, x: Array, moved: Array, columns: Indices) -> Array:
        values = np.empty((columns.size, self._rows), moved.dtype)
        sampler(chain.from_iterable(_moved_singly(x, columns, moved)), values)
        if columns.size == x.size:
            return values
        entries = np.full((x.size, self._rows), np.nan, moved.dtype)
        entries[columns] = values
        return entries

    def of_rows(self, values: Array) -> Array:
        return values

    def of_columns(self, values: Array) -> Array:
        return values[:, None]

    def column_maxima(self, entries: Array) -> Array:
        maxima: Array = np.maximum.reduce(entries, axis=1, initial=0.0)
        return maxima

    def matrix(self, entries: Array) -> Matrix:
        return entries.T


class GroupedLayout:
    """Variables that share no row move together (Curtis, Powell and Reid)."""

    def __init__(self, pattern: Pattern, colours: Indices | None = None) -> None:
        self._pattern = pattern
        self.colours = group_columns(pattern) if colours is None else colours

    def sample(self, sampler: Sampler, x: Array, moved: Array, columns: Indices) -> Array:
        pattern, wanted = self._pattern, self.colours[columns]
        order = np.argsort(wanted, kind="stable")
        groups, starts = np.unique(wanted[order], return_index=True)
        members = np.split(columns[order], starts[1:])
        source = np.full(x.size, -1)
        source[columns] = np.searchsorted(groups, wanted)
        source, entries = (
            source[pattern.columns],
            np.full(pattern.columns.size, np.nan, moved.dtype),
        )
        # One dense row gives each variable a group, and a table of them all would be n x m.
        height = max(TABLE_ENTRIES // pattern.shape[0], 1)
        for first in range(0, groups.size, height):
            part = members[first : first + height]
            values = np.empty((len(part), pattern.shape[0]), moved.dtype)
            sampler((_moved(x, group, moved) for group in part), values)
            own = np.flatnonzero((first <= source) & (source < first + height))
            entries[own] = values[source[own] - first, pattern.rows[own]]
        return entries

    def of_rows(self, values: Array) -> Array:
        return values[self._pattern.rows]

    def of_columns(self, values: Array) -> Array:
        return values[self._pattern.columns]

    def column_maxima(self, entries: Array) -> Array:
        maxima = np.zeros(self._pattern.shape[1])
        np.maximum.at(maxima, self._pattern.columns, entries)
        return maxima

    def matrix(self, entries: Array) -> Matrix:
        return Sparse(self._pattern, entries)


def responses(sampler: Sampler, x: Array, value: Array, moved: Array) -> Sparse:
    """The change in each row as each variable alone is moved, without storing the zeros."""
    columns, height = np.flatnonzero(moved != x), max(TABLE_ENTRIES // value.size, 1)
    keys, changes = [np.zeros(0, np.intp)], [np.zeros(0)]
    for part in np.split(columns, range(height, columns.size, height)):
        values = np.empty((part.size, value.size))
        sampler(chain.from_iterable(_moved_singly(x, part, moved)), values)
        which, row = np.nonzero(values != value)
        keys.append(row * x.size + part[which])
        changes.append(values[which, row] - value[row])
    order = np.argsort(found := np.concatenate(keys))
    pattern = Pattern.from_keys((value.size, x.size), found[order])
    return Sparse(pattern, np.concatenate(changes)[order])


def _full_band(pattern: Pattern) -> int | None:
    """The number of entries in the fullest row, if no row's entries span more columns."""
    starts, ends = pattern.indptr[:-1], pattern.indptr[1:]
    if not (is_filled := ends > starts).any():
        return None
    spans = pattern.columns[ends[is_filled] - 1] - pattern.columns[starts[is_filled]]
    return width if spans.max() < (width := int(pattern.counts.max())) else None


def group_columns(pattern: Pattern) -> Indices:
    """Give each column in turn the first group that none of its rows uses yet."""
    if pattern.colours is not None:
        return pattern.colours
    if (width := _full_band(pattern)) is not None:
        pattern.colours = np.arange(pattern.shape[1]) % width
        return pattern.colours
    by_column = Sparse(pattern, np.ones(pattern.columns.size)).csr.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    used = [0] * pattern.shape[0]  # each row's groups, as bits
    # With one dense row there are n groups, so uncapped masks would take n bits for every row.
    capacity = (_BITS_PER_ENTRY * pattern.counts.astype(np.int64)).tolist()
    overflow: set[tuple[int, int]] = set()  # the (row, group) pairs that the masks cannot hold
    groups = np.empty(pattern.shape[1], np.intp)
    for column in range(pattern.shape[1]):
        own_rows, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own_rows:
            taken |= used[row]
        while True:
            bit = ~taken & (taken + 1)
            groups[column] = group = bit.bit_length() - 1
            if group < _BITS_PER_ENTRY or overflow.isdisjoint((row, group) for row in own_rows):
                break
            taken |= bit
        for row in own_rows:
            if group < capacity[row]:
                used[row] |= bit
            else:
                overflow.add((row, group))
    pattern.colours = groups
    return groups
