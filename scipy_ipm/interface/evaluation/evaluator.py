"""Evaluates the user's functions for the rest of the solver.

Some frameworks run a simulation (the user's model) in `fun`, and the other functions only read its
state. So at each point `fun` comes first and then the constraints; and a supplied derivative is
asked for only while the model is at its point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import isfinite

import numpy as np

from ...arrays import Array, Indices
from .block import Block
from .budget import EvaluationBudget
from .functions import Function, Objective
from .group import FunctionGroup
from .misfit import Misfit
from .workers import Workers


class Evaluator:
    """Gives the objective and then all rows at a point. The last two points are cached.

    It is made just after the functions were called at `start`, where they gave `values`.

    Attributes
    ----------
    blocks : list of Block
        The constraints that have at least one row.
    functions : list of Function
        The objective, and the constraints that are not declared linear.
    guard : callable or None
        Says whether the `keep_feasible` rows allow a call of the objective at a point.
    places : dict
        Where each function's values stand in `stacked`.
    """

    def __init__(
        self, cost: Objective, blocks: list[Block], start: Array, values: Array,
        budget: EvaluationBudget, workers: Workers | None,
    ) -> None:  # fmt: skip
        self.cost, self.blocks = cost, [block for block in blocks if block.lower.size]
        self.functions: list[Function] = [cost]
        self.places: dict[Function, slice] = {cost: slice(0, 1)}
        for block in self.blocks:
            if block.function is not None:
                self.functions.append(block.function)
                self.places[block.function] = slice(block.rows.start + 1, block.rows.stop + 1)
        self._budget, self._workers, self._size = budget, workers, values.size
        self._values, self._key, self._visited = values, start.tobytes(), budget.points
        self._misfit = cost if isinstance(cost, Misfit) else None
        self._residuals = self._misfit.residuals if self._misfit else values
        self._previous = b"", values, values
        budget.domain_errors.note_good(self._key)
        kept = [block for block in self.blocks if np.count_nonzero(block.kept)]
        self.guard = (lambda x: all(block.keeps(x) for block in kept)) if kept else None
        self._linear = [block for block in self.blocks if block.function is None]
        self._group = FunctionGroup(self.functions, budget, workers, self.guard)
        self._called = self.positions(self.functions)
        if workers is not None:
            known = [values[place] for place in self.places.values()]
            workers.adopt(
                self.functions, start, [self._residuals, *known[1:]] if self._misfit else known
            )

    @property
    def objective_was_skipped(self) -> bool:
        """Whether `keep_feasible` rows kept the objective from being called at the last point."""
        return bool(self._values[0] == np.inf)

    def group(self, functions: list[Function]) -> FunctionGroup:
        """A group that evaluates only these functions, through the workers if there are any."""
        return FunctionGroup(functions, self._budget, self._workers, self.guard)

    def positions(self, functions: list[Function]) -> Indices:
        """The indices of these functions' values in `stacked`. Residuals would follow it."""
        if len(functions) > len(self.blocks) and functions[0] is self.cost:
            return np.arange(self._size)
        places = (self.places.get(f, slice(self._size, self._size + f.size)) for f in functions)
        return np.concatenate([np.arange(place.start, place.stop) for place in places])

    def stacked(self, x: Array) -> Array:
        """The objective and then the rows at `x`, in one vector."""
        if (key := x.tobytes()) == self._key:
            return self._values
        if key == self._previous[0]:
            return self._previous[1]  # a line search often prefers its last trial but one
        budget, called = self._budget, np.empty((1, self._group.size))
        count = budget.domain_errors.count
        if self._key:  # `visit` clears it to force a call.
            self._previous = self._key, self._values, self._residuals
        budget.timed(self._group.fill, (x,), called)
        values = self._with_linear_rows(x, called[0]) if self._linear else called[0]
        self._values, self._key, self._visited = values, key, budget.points
        if self._misfit:
            last = self._misfit.residuals
            self._residuals = last if isfinite(values[0]) else np.full(last.size, np.nan)
        if budget.domain_errors.count == count and isfinite(values[0]):
            budget.domain_errors.note_good(key)
        return values

    def residuals(self, x: Array) -> Array:
        """The residuals of a sum of squares at `x`; all NaN where their cost is not finite."""
        return self._residuals if self.stacked(x) is self._values else self._previous[2]

    def visit(self, x: Array) -> None:
        """Call the functions at `x`, so that the user's model is there, unless it is already."""
        if (key := x.tobytes()) == self._key:
            if self._visited == self._budget.points:
                return
            self._key = b""
        if key == self._previous[0]:
            self._previous = b"", self._values, self._values
        self.stacked(x)

    def keeping_at(self, x: Array) -> Callable[[], None]:
        """A function that visits `x`, but only if the model has been called since it last did."""
        seen = -1

        def stay() -> None:
            nonlocal seen
            if seen != self._budget.points:
                self.visit(x)
                seen = self._budget.points

        return stay

    def sample(self, points: Iterable[Array], values: Array) -> None:
        """Write `stacked` at each point into a row of `values`, through the workers if any."""
        if len(values) == 1:  # A derivative may follow, which needs the model at this point.
            values[0] = self.stacked(*points)
            return
        if not self._linear:
            return self._group.sample(points, values)
        points, called = list(points), np.empty((len(values), self._group.size))
        self._group.sample(points, called)
        for row, point in enumerate(points):
            values[row] = self._with_linear_rows(point, called[row])

    def sample_residuals(self, points: list[Array], values: Array | None) -> Array:
        """The residuals at each point. The rows, but not the cost, are written into `values`."""
        assert self._misfit is not None
        functions = [self._misfit.vector, *self.functions[1:] * (values is not None)]
        group, count = self.group(functions), functions[0].size
        group.sample(points, table := np.empty((len(points), group.size)))
        if values is not None and self._size > 1:
            for row, point in enumerate(points):
                values[row] = self._with_linear_rows(point, table[row, count - 1 :])
        return table[:, :count]

    def _with_linear_rows(self, x: Array, called: Array) -> Array:
        """The functions' values, with those of the linear rows between them."""
        values = np.empty(self._size)
        values[self._called] = called
        for block in self._linear:
            values[1:][block.rows] = block.matrix @ x
        return values
