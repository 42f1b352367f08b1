"""The user's differenced functions, as rows that can be sampled a few at a time."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

import numpy as np

from ...arrays import Array, Indices
from ...derivatives.layout import TABLE_ENTRIES, Sampler
from ..evaluation.functions import Function
from ..model import UserProblem

# With fewer functions than this, choosing which ones to call costs more than it saves.
_DIVISIBLE_FROM = 4


class Rows:
    """The values of the `functions`, one after another.

    Attributes
    ----------
    owners : Indices
        Each row's function, as an index.
    positions : Indices
        Where each row stands among the objective and then all rows.
    """

    def __init__(self, user: UserProblem, functions: list[Function], is_parallel: bool) -> None:
        self._user, self.functions, self._is_parallel = user, functions, is_parallel
        self.owners = np.repeat(np.arange(len(functions)), [f.size for f in functions])
        self.positions = user.evaluator.positions(functions) if functions else self.owners
        self._samplers: dict[bytes, Sampler] = {}

    def is_divisible(self, rows: Indices) -> bool:
        return not self._is_parallel and np.unique(self.owners[rows]).size >= _DIVISIBLE_FROM

    def sampler(self, rows: Indices) -> Sampler:
        if (key := rows.tobytes()) not in self._samplers:
            self._samplers[key] = self._new_sampler(rows)
        return self._samplers[key]

    def _new_sampler(self, rows: Indices) -> Sampler:
        is_called = np.zeros(len(self.functions), bool)
        is_called[self.owners[rows]] = True
        group = self._user.evaluator.group([self.functions[i] for i in np.flatnonzero(is_called)])
        wanted = np.cumsum(is_called[self.owners])[rows] - 1
        if np.array_equal(wanted, np.arange(group.size)):
            return group.sample
        height = max(TABLE_ENTRIES // group.size, 1)

        def sample(points: Iterable[Array], values: Array) -> None:
            points = iter(points)
            for first in range(0, len(values), height):
                whole = np.empty((min(height, len(values) - first), group.size))
                group.sample(islice(points, len(whole)), whole)
                values[first : first + height] = whole[:, wanted]

        return sample
