"""The one rule by which a loop gives up: too many steps since it last made progress."""

from __future__ import annotations

from math import inf


class Patience:
    """Counts the steps since any measure last improved on its record by its given fraction.

    Attributes
    ----------
    waited : int
        The number of steps since the last such improvement.
    """

    def __init__(self, limit: float, *fractions: float) -> None:
        self._limit, self._fractions = limit, fractions
        self._targets = [inf] * len(fractions)
        self.waited = 0

    @property
    def is_over(self) -> bool:
        """Whether more than `limit` consecutive steps have made no progress."""
        return self.waited > self._limit

    def see(self, *measures: float) -> None:
        """Count a step, which has led to these measures."""
        self.waited += 1
        for i, measure in enumerate(measures):
            if measure < self._targets[i]:
                self._targets[i], self.waited = measure - self._fractions[i] * abs(measure), 0
