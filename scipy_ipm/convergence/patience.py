"""The one rule by which a loop gives up: too long since its last record."""

from __future__ import annotations

from math import inf


class Patience:
    """Counts the steps since any measure of progress last fell below its record by its part.

    Attributes
    ----------
    waited : int
        That count.
    """

    def __init__(self, limit: float, *parts: float) -> None:
        self._limit, self._parts = limit, parts
        self._marks = [inf] * len(parts)
        self.waited = 0

    @property
    def is_over(self) -> bool:
        """Whether more than `limit` steps running have set no record."""
        return self.waited > self._limit

    def see(self, *measures: float) -> None:
        """Count a step, which has led to these measures."""
        self.waited += 1
        for index, measure in enumerate(measures):
            if measure < self._marks[index]:
                self._marks[index], self.waited = measure - self._parts[index] * abs(measure), 0
