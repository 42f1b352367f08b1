"""Finds the linear rows that a problem can do without, and the variables that they fix.

Every step is exact to rounding, so that a verdict on what is left holds for the whole. Where limits
conflict no bound moves: the verdict decides whether the conflict is within the tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, ROUND_OFF, Array, Indices, Mask, all_finite, irregular, largest
from .base import Problem
from .reduction import Entries, Forcing, Merger, Reduction

_MAX_PASSES = 16  # Each pass reads every entry, and a chain of rows would need one per link.
_ROUNDING = 4 * EPSILON  # This is the relative error in a row's sum, or in a multiple of an entry.
# An empty row may miss its limit by this much, since that limit may be a rounded sum of data.
_EMPTY_ROW_TOLERANCE = 1e-12
# An entry below this fraction of its row's 1-norm may be round-off, so the row sets no bound. Nor
# may a row narrow a variable's range to this fraction of its size or former range.
_NEGLIGIBLE = 1e-8


class _Conflict(Exception):
    """Some limits cannot all hold."""


class _Activity(NamedTuple):
    """How each row's least (or greatest) value within the bounds compares with its limits.

    The value `holds` if it satisfies the lower (upper) limit. It `is_tight` if it equals the
    opposite limit, and `fails` if it violates that one.
    """

    holds: Mask
    is_tight: Mask
    fails: Mask


def presolve(problem: Problem, entries: Entries) -> Reduction | None:
    """The reduction by the linear rows' `entries`, or None if no row can be removed."""
    if np.count_nonzero(problem.kept_rows) or not all_finite(entries.values):
        return None
    if np.count_nonzero(~(problem.row_upper - problem.row_lower >= 0)):
        return None
    search = _Search(problem, entries)
    try:
        for _ in range(_MAX_PASSES):
            if not search.remove_by_bounds():
                break
        search.merge_duplicates()
    except _Conflict:
        search = _Search(problem, entries)
        search.remove_redundant()
    is_removed = problem.linear_rows & ~search.is_remaining
    if not (np.count_nonzero(is_removed) and np.count_nonzero(search.is_free)):
        return None
    rows, removed = np.flatnonzero(~is_removed), entries.where(is_removed[entries.rows])
    return Reduction(search.lower, search.upper, rows, removed, tuple(search.steps))


class _Search:
    """The state of presolve: the rows' and then the variables' limits, and the rows remaining."""

    def __init__(self, problem: Problem, entries: Entries) -> None:
        self._entries, self._m = entries, entries.shape[0]
        self.lower, self.upper, *_ = Reduction.of(problem)
        self.is_remaining = problem.linear_rows.copy()
        self._tolerance = _EMPTY_ROW_TOLERANCE * (np.bincount(entries.rows, minlength=self._m) == 0)
        self.steps: list[Merger | Forcing] = []
        # A fixed variable's multiplier needs a derivative, which differences would not take and a
        # kink does not have. In a nonlinear row it would leave a constant of unknown rounding.
        is_smooth = not (problem.is_differenced or problem.lacks_objective_hessian)
        self._may_fix = is_smooth and bool(problem.linear_rows.all())

    @property
    def is_free(self) -> Mask:
        return self.lower[self._m :] < self.upper[self._m :]

    def remove_redundant(self) -> tuple[_Activity, _Activity]:
        """Remove the rows that always hold, and return each row's least and greatest activity."""
        below, above = self._activity(1.0), self._activity(-1.0)
        self.is_remaining &= ~(below.holds & above.holds)
        return below, above

    def remove_by_bounds(self) -> bool:
        """Remove redundant, singleton and forcing rows. True if a bound moved."""
        entries, (below, above) = self._entries, self.remove_redundant()
        is_live = self.is_remaining[entries.rows] & self.is_free[entries.columns]
        if np.count_nonzero(self.is_remaining & (below.fails | above.fails)):
            raise _Conflict
        is_single = entries.row_counts(is_live) == 1
        sides = 1.0 * below.is_tight - above.is_tight
        if not np.count_nonzero(self.is_remaining & (is_single | (sides != 0))):
            return False
        magnitudes = abs(entries.values)
        least = np.maximum(
            _NEGLIGIBLE * entries.row_sums(magnitudes), ROUND_OFF * largest(magnitudes)
        )
        is_round_off = is_live & (magnitudes < least[entries.rows])
        is_reliable = self.is_remaining & (entries.row_counts(is_round_off) == 0)
        if self._bound(is_reliable & is_single & (sides == 0), is_live):
            return True
        return self._may_fix and self._force(sides * is_reliable, is_live)

    def merge_duplicates(self) -> None:
        """Give the limits of rows that are multiples of each other to the largest of them."""
        if np.count_nonzero(self.is_remaining) > 1:
            own = self._entries
            own = own if self.is_remaining.all() else own.where(self.is_remaining[own.rows])
            sources, targets, ratios = _multiples(own)
            if sources.size:
                none = own.where(np.zeros(own.rows.size, bool))
                self._merge(sources, targets, ratios, none, np.zeros(sources.size))

    def _activity(self, side: float) -> _Activity:
        """How each row's least value (`side` 1) or its greatest (-1) compares with its limits."""
        entries, m = self._entries, self._m
        first, second = (self.lower, self.upper) if side > 0 else (self.upper, self.lower)
        columns, values = entries.columns, entries.values
        terms = values * np.where(values > 0, first[m:][columns], second[m:][columns])
        extreme = entries.row_sums(terms)
        rounding = _ROUNDING * entries.row_sums(abs(terms)) + self._tolerance
        beyond = side * (extreme - second[:m])
        holds = (side * first[:m] == -np.inf) | (side * (extreme - first[:m]) + rounding >= 0)
        return _Activity(holds, abs(beyond) - rounding <= 0, beyond > rounding)

    def _bound(self, is_single: Mask, is_live: Mask) -> bool:
        """Turn singleton rows into bounds. False if none could be."""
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
        # A tiny range between its bounds would be mistaken for the variable's size.
        span = np.minimum((self.upper - self.lower)[targets], np.maximum(sizes, 1.0))
        merges = np.where(is_closed, self._may_fix, gaps > _NEGLIGIBLE * span) | (targets < self._m)
        sets_lower = _first(targets, merges & (least == lower[targets]))
        sets_upper = _first(targets, merges & (most == upper[targets]))
        closed = targets[is_closed]
        lower[closed] = upper[closed] = np.minimum(lower[closed], self.upper[closed])
        moved = targets[merges]
        self.lower[moved], self.upper[moved] = lower[moved], upper[moved]
        self.is_remaining[sources[merges]] = False
        if moved.size:
            owners = sets_lower[merges], sets_upper[merges]
            self.steps.append(Merger(sources[merges], moved, ratios[merges], *owners, constants))
        return bool(moved.size)

    def _force(self, sides: Array, is_live: Mask) -> bool:
        """Fix the variables of the forcing rows, whose `sides` are nonzero. False if none are."""
        entries, is_own = self._entries, sides[self._entries.rows] != 0
        forced = entries.where(is_own & is_live)
        if not forced.rows.size:
            return False
        places, to_lower = self._m + forced.columns, sides[forced.rows] * forced.values > 0
        values = np.where(to_lower, self.lower[places], self.upper[places])
        self.lower[places] = self.upper[places] = values
        if np.count_nonzero(self.lower[places] != values):
            raise _Conflict
        self.is_remaining &= sides == 0
        self.steps.append(Forcing(sides, forced, entries.where(is_own)))
        return True


def _first(targets: Indices, is_candidate: Mask) -> Mask:
    """A mask of the first candidate for each distinct target."""
    candidates, is_first = np.flatnonzero(is_candidate), np.zeros(targets.size, bool)
    is_first[candidates[np.unique(targets[candidates], return_index=True)[1]]] = True
    return is_first


def _multiples(entries: Entries) -> tuple[Indices, Indices, Array]:
    """The rows that are multiples of others, the largest row parallel to each, and the ratios."""
    (m, n), rows, columns, values = entries
    counts = np.bincount(rows, minlength=m)
    starts, filled, leads = np.cumsum(counts) - counts, np.flatnonzero(counts), np.zeros(m)
    leads[filled] = values[starts[filled]]
    # Hash each row to a mean of irregular numbers, weighted by its entries. Multiples hash alike.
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
    ratios, matches = (
        leads / leads[partners],
        np.arange(rows.size) + (starts[partners] - starts)[rows],
    )
    differs = abs(values - ratios[rows] * values[matches]) > _ROUNDING * weights
    differs |= columns != columns[matches]
    sources = np.flatnonzero((partners != np.arange(m)) & (entries.row_counts(differs) == 0))
    return sources, partners[sources], ratios[sources]
