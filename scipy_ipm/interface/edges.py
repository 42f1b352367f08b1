"""Finds the limits on single variables beyond which the user's functions raise.

Tables and logarithms have such limits. A shorter step along the same line cannot get past one, but
a method that knows it as a bound can slide along it.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..arrays import Array, Indices
from ..problem.base import Problem
from ..problem.reduced import Reduced
from .model import UserProblem

_MAX_NEW_BOUNDS = 30  # One search finds at most this many. Each costs about a line search.
_BISECTIONS = 8  # This many place a bound to within 0.4% of the step that crossed it.


class HiddenBounds:
    """Finds undeclared bounds in `user`, of which `problem` is the part that the solver sees."""

    def __init__(self, user: UserProblem, problem: Problem) -> None:
        self._user, self._problem, self._errors = user, problem, user.cost.fun.budget.domain_errors
        self._lower, self._upper = user.lower, user.upper

    def hidden_bounds(self) -> tuple[Array, Array] | None:
        """The bounds, narrowed to exclude the points that raised in the last steps.

        None if none did. If no new bound explains them, this raises the user's exception.
        """
        user, problem = self._user, self._problem
        if (obstacle := self._errors.obstacle) is None:
            return None
        error, refused, good = obstacle
        is_new = np.where(refused < good, self._lower == user.lower, self._upper == user.upper)
        moved = np.flatnonzero(is_new & (refused != good))
        if not (
            offending := list(islice(self._offending_variables(refused, moved), _MAX_NEW_BOUNDS))
        ):
            raise error
        self._lower, self._upper = self._lower.copy(), self._upper.copy()
        for j in offending:
            side = self._lower if refused[j] < good[j] else self._upper
            side[j] = self._bisect(j, good[j], refused[j])
        if np.count_nonzero((self._lower >= self._upper) & (user.lower < user.upper)):
            raise error
        self._errors.forget_obstacle()
        free = problem.free if isinstance(problem, Reduced) else slice(None)
        return (
            np.maximum(self._lower[free] - problem.precision.offset, problem.lower),
            np.minimum(self._upper[free] - problem.precision.offset, problem.upper),
        )

    def _offending_variables(self, refused: Array, group: Indices) -> Iterator[int]:
        """The variables that cause an exception when moved alone from the start to `refused`.

        They are found by group testing: a group that raises is halved.
        """
        if group.size and self._raises(group, refused[group]):
            if group.size == 1:
                yield group.item()
                return
            for half in np.array_split(group, 2):
                yield from self._offending_variables(refused, half)

    def _bisect(self, j: int, inside: float, outside: float) -> float:
        for _ in range(_BISECTIONS):
            middle = 0.5 * (inside + outside)
            inside, outside = (inside, middle) if self._raises(j, middle) else (middle, outside)
        return inside

    def _raises(self, variables: Indices | int, values: Array | float) -> bool:
        x, count = self._user.start.copy(), self._errors.count
        x[variables] = values
        self._user.evaluator.visit(x)
        return self._errors.count > count
