"""What is left out of a problem, and how multipliers pass between the full and reduced problems.

Limits and multipliers are stacked here: those of the rows, and then those of the variables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask, scatter
from .base import Problem


class Entries(NamedTuple):
    """The nonzero coefficients of the linear rows, in the order of a CSR matrix."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices
    values: Array

    def where(self, is_wanted: Mask) -> Entries:
        """The entries that the mask selects."""
        kept = np.flatnonzero(is_wanted)
        return Entries(self.shape, self.rows[kept], self.columns[kept], self.values[kept])

    def row_counts(self, is_counted: Mask) -> Indices:
        """How many of each row's entries are marked."""
        return np.bincount(self.rows[is_counted], minlength=self.shape[0])

    def row_sums(self, terms: Array) -> Array:
        """The sum of each row's `terms`, of which there is one for each entry."""
        return scatter(self.rows, terms, self.shape[0])

    def transposed_dot(self, y: Array) -> Array:
        """`Aᵀy`."""
        return scatter(self.columns, self.values * y[self.rows], self.shape[1])


class Merger(NamedTuple):
    """Each row in `sources` is a multiple of its target, a variable or a row, plus a constant.

    Attributes
    ----------
    sets_lower, sets_upper : Mask
        Whether this source set the target's lower limit, or its upper limit.
    constants : Entries
        The sources' entries in fixed variables.
    """

    sources: Indices
    targets: Indices
    ratios: Array
    sets_lower: Mask
    sets_upper: Mask
    constants: Entries

    def lifted(self, multipliers: Array) -> Array:
        """Move each target's multiplier to the source that set its active limit."""
        held, change = multipliers[self.targets], np.zeros(multipliers.size)
        takes = np.where(held > 0, self.sets_upper, self.sets_lower)
        change[self.sources[takes]] = (held / self.ratios)[takes]
        change[self.constants.shape[0] :] = -self.constants.transposed_dot(change)
        lifted = multipliers + change
        lifted[self.targets[takes]] = 0.0
        return lifted

    def projected(self, multipliers: Array) -> Array:
        """Add the sources' multipliers, times their ratios, to their targets'."""
        moved = self.ratios * multipliers[self.sources]
        return multipliers + scatter(self.targets, moved, multipliers.size)


class Forcing(NamedTuple):
    """Rows that reach a limit only with all their variables on a bound.

    Attributes
    ----------
    sides : Array
        For each row, 1 if it reaches its upper limit, -1 if its lower, and 0 if it forces nothing.
    forced, whole : Entries
        These rows' entries in the variables that they have fixed, and in all variables.
    """

    sides: Array
    forced: Entries
    whole: Entries

    def lifted(self, multipliers: Array) -> Array:
        """Give each row the least multiplier that leaves its bound multipliers valid in sign."""
        ((m, _), rows, columns, values), y = self.forced, np.zeros(self.sides.size)
        np.fmax.at(y, rows, self.sides[rows] * multipliers[m + columns] / values)
        y *= self.sides
        lifted: Array = multipliers + np.concatenate((y, -self.whole.transposed_dot(y)))
        places = m + columns
        # Any wrong sign that remains is due to rounding.
        lifted[places[self.sides[rows] * values * lifted[places] > 0]] = 0.0
        return lifted

    def projected(self, multipliers: Array) -> Array:
        """Fixed variables need no multipliers, so nothing moves."""
        return multipliers


class Reduction(NamedTuple):
    """The rows that stay, with tighter limits; a variable stays if its bounds differ.

    Attributes
    ----------
    removed : Entries or None
        The entries of the removed rows, if there are any.
    steps : tuple
        The presolve steps, in the order in which they were taken.
    constants, constant_terms
        As in `Problem`, for the rows that stay.
    origin : Array or None
        The offset that is subtracted from each variable, or None if there are no offsets.
    """

    lower: Array
    upper: Array
    rows: Indices
    removed: Entries | None = None
    steps: tuple[Merger | Forcing, ...] = ()
    constants: float | Array = 0.0
    constant_terms: float | Array = 0.0
    origin: Array | None = None

    @classmethod
    def of(cls, problem: Problem) -> Reduction:
        """The reduction that keeps all rows and limits."""
        lower = np.concatenate((problem.row_lower, problem.lower))
        upper = np.concatenate((problem.row_upper, problem.upper))
        return cls(lower, upper, np.arange(problem.row_lower.size))

    def with_constants(self, entries: Entries) -> Reduction:
        """A copy that records what the fixed variables and the origin add to the linear rows."""
        lower, upper = self.lower[entries.shape[0] :], self.upper[entries.shape[0] :]
        values = np.where(lower == upper, lower, 0.0 if self.origin is None else self.origin)
        fixed = entries.where(values[entries.columns] != 0)
        if not fixed.rows.size:
            return self
        terms = fixed.values * values[fixed.columns]
        sums, sizes = fixed.row_sums(terms)[self.rows], fixed.row_sums(abs(terms))[self.rows]
        return self._replace(constants=sums, constant_terms=sizes)
