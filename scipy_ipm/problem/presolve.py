"""Finds the linear rows that a problem can do without, and the variables that they fix.

Every step is exact to rounding, so that a verdict on what is left holds for the whole. Where limits
conflict no bound moves: whether the conflict is within the tolerance is the verdict's business.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, ROUND_OFF, Array, Indices, Mask, all_finite, irregular, largest
from .base import Problem
from .reduction import Entries, Forcing, Merger, Reduction

_PASSES = 16  # each reads every entry, and a chain of rows would take one for each link
_ROUNDING = 4 * EPSILON  # of a row's terms, or of an entry that is a multiple of another
_EMPTY = 1e-12  # a row with no terms has no rounding, but its limit may be a sum of data
_SOUND = 1e-8  # of its row's entries: a smaller one may be round-off, and must set no bound


class _Conflict(Exception):
    """Some limits cannot all hold."""


class _Room(NamedTuple):
    """For each row: whether its extreme keeps the limit on that side, meets or passes the other."""

    holds: Mask
    is_tight: Mask
    fails: Mask


def presolve(problem: Problem, entries: Entries) -> Reduction | None:
    """The reduction by the linear rows' `entries`, or None if there is none to be had."""
    if np.count_nonzero(problem.kept_rows) or not all_finite(entries.values):
        return None
    if np.count_nonzero(~(problem.row_upper - problem.row_lower >= 0)):
        return None
    search = _Search(problem, entries)
    try:
        for _ in range(_PASSES):
            if not search.remove_by_bounds():
                break
        search.merge_duplicates()
    except _Conflict:
        search = _Search(problem, entries)
        search.remove_redundant()
    is_removed = problem.linear_rows & ~search.is_open
    if not (np.count_nonzero(is_removed) and np.count_nonzero(search.is_free)):
        return None
    rows, removed = np.flatnonzero(~is_removed), entries.where(is_removed[entries.rows])
    return Reduction(search.lower, search.upper, rows, removed, tuple(search.steps))


class _Search:
    """The stacked limits so far, and the linear rows that are still open."""

    def __init__(self, problem: Problem, entries: Entries) -> None:
        self._entries, self._m = entries, entries.shape[0]
        self.lower, self.upper, *_ = Reduction.of(problem)
        self.is_open = problem.linear_rows.copy()
        self._leeway = _EMPTY * (np.bincount(entries.rows, minlength=self._m) == 0)
        self.steps: list[Merger | Forcing] = []
        # A fixed variable's multiplier needs a derivative, which differences would not take and a
        # kink does not have. In a nonlinear row it would leave a constant of unknown rounding.
        is_smooth = not (problem.is_differenced or problem.lacks_objective_hessian)
        self._may_fix = is_smooth and bool(problem.linear_rows.all())

    @property
    def is_free(self) -> Mask:
        return self.lower[self._m :] < self.upper[self._m :]

    def remove_redundant(self) -> tuple[_Room, _Room]:
        """Remove the rows that always hold, and hand on the room below and above each row."""
        below, above = self._room(1.0), self._room(-1.0)
        self.is_open &= ~(below.holds & above.holds)
        return below, above

    def remove_by_bounds(self) -> bool:
        """Remove those, and singleton or forcing rows. True if a bound moved."""
        entries, (below, above) = self._entries, self.remove_redundant()
        is_live = self.is_open[entries.rows] & self.is_free[entries.columns]
        if np.count_nonzero(self.is_open & (below.fails | above.fails)):
            raise _Conflict
        is_single = entries.row_counts(is_live) == 1
        sides = 1.0 * below.is_tight - above.is_tight
        if not np.count_nonzero(self.is_open & (is_single | (sides != 0))):
            return False
        magnitudes = abs(entries.values)
        least = np.maximum(_SOUND * entries.row_sums(magnitudes), ROUND_OFF * largest(magnitudes))
        is_round_off = is_live & (magnitudes < least[entries.rows])
        is_sound = self.is_open & (entries.row_counts(is_round_off) == 0)
        if self._bound(is_sound & is_single & (sides == 0), is_live):
            return True
        return self._may_fix and self._force(sides * is_sound, is_live)

    def merge_duplicates(self) -> None:
        """Give the limits of rows that are multiples of each other to the largest of them."""
        if np.count_nonzero(self.is_open) > 1:
            own = self._entries
            own = own if self.is_open.all() else own.where(self.is_open[own.rows])
            sources, targets, ratios = _multiples(own)
            if sources.size:
                none = own.where(np.zeros(own.rows.size, bool))
                self._merge(sources, targets, ratios, none, np.zeros(sources.size))

    def _room(self, side: float) -> _Room:
        """How each row's least value (`side` 1) or its greatest (-1) stands to its limits."""
        entries, m = self._entries, self._m
        first, second = (self.lower, self.upper) if side > 0 else (self.upper, self.lower)
        columns, values = entries.columns, entries.values
        terms = values * np.where(values > 0, first[m:][columns], second[m:][columns])
        extreme = entries.row_sums(terms)
        rounding = _ROUNDING * entries.row_sums(abs(terms)) + self._leeway
        beyond = side * (extreme - second[:m])
        holds = (side * first[:m] == -np.inf) | (side * (extreme - first[:m]) + rounding >= 0)
        return _Room(holds, abs(beyond) - rounding <= 0, beyond > rounding)

    def _bound(self, is_single: Mask, is_live: Mask) -> bool:
        """Turn these rows into bounds."""
        entries, m = self._entries, self._m
        is_own = is_single[entries.rows]
        _, rows, columns, values = entries.where(is_own & is_live)
        constants = entries.where(is_own & ~is_live)
        offsets = constants.row_sums(constants.values * self.lower[m + constants.columns])[rows]
        return self._merge(rows, m + columns, values, constants, offsets)

    def _merge(
        self, sources: Indices, targets: Indices, ratios: Array, constants: Entries, offsets: Array
    ) -> bool:
        """Move the sources' limits to their targets. False if none could be."""
        ends = (np.array((self.lower[sources], self.upper[sources])) - offsets) / ratios
        least, most = ends.min(axis=0), ends.max(axis=0)
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, targets, least)
        np.minimum.at(upper, targets, most)
        gaps, sizes = upper[targets] - lower[targets], np.fmin(abs(lower), abs(upper))[targets]
        is_closed = ~(gaps > ROUND_OFF * sizes) & (gaps < np.inf)
        if np.count_nonzero(~(gaps >= -ROUND_OFF * abs(lower[targets]))):
            raise _Conflict
        # A sliver between its bounds would pass for the variable's size.
        span = np.minimum((self.upper - self.lower)[targets], np.maximum(sizes, 1.0))
        goes = np.where(is_closed, self._may_fix, gaps > _SOUND * span) | (targets < self._m)
        sets_lower = _first(targets, goes & (least == lower[targets]))
        sets_upper = _first(targets, goes & (most == upper[targets]))
        closed = targets[is_closed]
        lower[closed] = upper[closed] = np.minimum(lower[closed], self.upper[closed])
        moved = targets[goes]
        self.lower[moved], self.upper[moved] = lower[moved], upper[moved]
        self.is_open[sources[goes]] = False
        if moved.size:
            owners = sets_lower[goes], sets_upper[goes]
            self.steps.append(Merger(sources[goes], moved, ratios[goes], *owners, constants))
        return bool(moved.size)

    def _force(self, sides: Array, is_live: Mask) -> bool:
        """Fix the variables of the rows that have a side."""
        entries, is_own = self._entries, sides[self._entries.rows] != 0
        forced = entries.where(is_own & is_live)
        if not forced.rows.size:
            return False
        places, to_lower = self._m + forced.columns, sides[forced.rows] * forced.values > 0
        values = np.where(to_lower, self.lower[places], self.upper[places])
        self.lower[places] = self.upper[places] = values
        if np.count_nonzero(self.lower[places] != values):
            raise _Conflict
        self.is_open &= sides == 0
        self.steps.append(Forcing(sides, forced, entries.where(is_own)))
        return True


def _first(targets: Indices, is_candidate: Mask) -> Mask:
    """One candidate for each target."""
    candidates, is_first = np.flatnonzero(is_candidate), np.zeros(targets.size, bool)
    is_first[candidates[np.unique(targets[candidates], return_index=True)[1]]] = True
    return is_first


def _multiples(entries: Entries) -> tuple[Indices, Indices, Array]:
    """The rows that are a multiple of one that is no smaller, that one, and their ratios."""
    (m, n), rows, columns, values = entries
    counts = np.bincount(rows, minlength=m)
    starts, filled, leads = np.cumsum(counts) - counts, np.flatnonzero(counts), np.zeros(m)
    leads[filled] = values[starts[filled]]
    # Multiples have the same mean of numbers with no pattern, weighted by their entries.
    weights = abs(values)
    marks = np.sqrt(irregular(n))[columns] * np.sign(values * leads[rows])
    keys = entries.row_sums(weights * marks)[filled] / entries.row_sums(weights)[filled]
    order = keys.argsort()
    is_new = np.append(True, np.diff(keys[order]) > ROUND_OFF)
    if is_new.all():
        return filled[:0], filled[:0], leads[:0]
    groups, sources = np.cumsum(is_new) - 1, filled[order]
    sources = sources[np.lexsort((sources, -abs(leads[sources]), groups))]
    partners = np.arange(m)
    partners[sources] = sources[is_new][groups]
    partners = np.where(counts[partners] == counts, partners, np.arange(m))
    ratios, twins = (
        leads / leads[partners],
        np.arange(rows.size) + (starts[partners] - starts)[rows],
    )
    differs = abs(values - ratios[rows] * values[twins]) > _ROUNDING * weights
    differs |= columns != columns[twins]
    sources = np.flatnonzero((partners != np.arange(m)) & (entries.row_counts(differs) == 0))
    return sources, partners[sources], ratios[sources]
