"""The one rule by which a loop gives up: too long since its last record."""

from __future__ import annotations

from math import inf


class Patience:
    """Counts the steps since any measure of progress last beat its record by its factor.

    Attributes
    ----------
    waited : int
        That count.
    """

    def __init__(self, limit: float, *factors: float) -> None:
        self._limit, self._factors = limit, factors
        self._records = [inf] * len(factors)
        self.waited = 0

    @property
    def is_over(self) -> bool:
        """Whether more than `limit` steps running have set no record."""
        return self.waited > self._limit

    def see(self, *measures: float) -> None:
        """Count a step, which has led to these positive measures."""
        self.waited += 1
        for index, measure in enumerate(measures):
            if measure < self._factors[index] * self._records[index]:
                self._records[index], self.waited = measure, 0
