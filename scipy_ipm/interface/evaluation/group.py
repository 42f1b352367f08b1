"""Several of the user's functions as one, so that each point is visited once for all of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, islice
from math import inf, isfinite, nan

import numpy as np
from scipy.linalg.blas import dasum

from ...arrays import Array
from ...status import Status, Stop
from .budget import EvaluationBudget
from .functions import Function
from .task import Miss
from .workers import Workers

_BATCH_ENTRIES = 2**22  # The points of one parallel batch hold about this many numbers at most.


# BLAS tests a shorter point for overflow. On a long one it would wake its threads.
_BLAS_UP_TO = 1000


def _is_finite(point: Array) -> bool:
    """Like `all_finite`, but free of overflow, which the user's `np.errstate` may make an error."""
    return bool(np.isfinite(point).all())


class FunctionGroup:
    """Calls the `functions` in their order, and joins their values.

    Attributes
    ----------
    places : list of slice
        Where each function's values stand.
    guard : callable or None
        Says whether the objective may be called at a point. Elsewhere it counts as infinite.
    """

    def __init__(
        self,
        functions: Sequence[Function],
        budget: EvaluationBudget,
        workers: Workers | None = None,
        guard: Callable[[Array], bool] | None = None,
    ) -> None:
        self.functions, self._budget, self._workers = functions, budget, workers
        ends = list(accumulate((function.size for function in functions), initial=0))
        self.places, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        self._cost = int(bool(functions) and functions[0].is_objective)
        self.guard = guard if self._cost else None
        self._members = [
            (f.fun, place, None, None, f)
            if f.returns_vector
            else (f.fun, place, place.start if f.size == 1 else None, (f.size,), f)
            for f, place in zip(functions, self.places, strict=True)
        ]

    def sample(self, points: Iterable[Array], values: Array) -> None:
        """Write the values at each point into a row of `values`."""
        points, done = iter(points), 0
        while (
            self._workers is not None
            and self._workers.is_usable
            and (batch := list(islice(points, 1)))
        ):
            batch += islice(points, _BATCH_ENTRIES // batch[0].size)
            self._budget.timed(self._fill_in_parallel, batch, values[done:])
            done += len(batch)
        self._budget.timed(self.fill, points, values[done:] if done else values)

    def fill(self, points: Iterable[Array], values: Array) -> None:
        """Call the functions at each point in this process. Run it through `budget.timed`."""
        budget, is_complex = self._budget, values.dtype.kind == "c"
        for point, row in zip(points, values, strict=False):
            members, cost = self._members, self._cost
            if budget.is_limited:
                budget.admit(cost)
            budget.points += 1
            is_plain = point.size <= _BLAS_UP_TO and not is_complex and isfinite(dasum(point))
            if not (is_plain or _is_finite(point)):  # a step has overflowed
                row[:] = nan
                continue
            if self.guard is not None and not self.guard(point.real):
                members, cost, row[self.places[0]] = members[1:], 0, inf
            budget.calls += cost
            for call, place, index, shape, function in members:
                call.count += 1
                try:
                    value = call.function(point.copy(), *call.args)
                except budget.domain_errors.types as error:
                    self._absorb(error, call.name, point)
                    row[place] = nan
                    continue
                if index is not None and isinstance(value, float):
                    row[index] = value
                elif type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
                    row[place] = value
                else:
                    read = function.read_complex if is_complex else function.read_value
                    row[place] = read(value)

    def _absorb(self, error: Exception, name: str, point: Array) -> None:
        errors, unused = self._budget.domain_errors, np.empty((1, self.size), point.dtype)
        errors.absorb(error, name, point, errors.good, lambda at: self.fill((at,), unused))

    def _fill_in_parallel(self, batch: list[Array], values: Array) -> None:
        budget, guard, is_complex = self._budget, self.guard, values.dtype.kind == "c"
        assert self._workers is not None
        budget.admit(self._cost)
        budget.points += len(batch)
        sent = [
            row
            for row, point in enumerate(batch)
            if _is_finite(point) and (guard is None or guard(point.real))
        ]
        sent = sent[: budget.allowed(len(sent))] if self._cost else sent
        pending, is_late, undefined = set(range(len(batch))), False, []
        results = self._workers.map(self.functions, [batch[row] for row in sent])
        for row, result in zip(sent, results, strict=False):
            if isinstance(result, Exception):
                raise result
            if isinstance(result, Miss):  # Unless time is up, the point is evaluated here, below.
                is_late |= result.is_late
                continue
            pending.remove(row)
            budget.calls += self._cost
            if others := self.functions[len(result.parts) :]:  # The map gives only `fun`.
                rest = values[row : row + 1, self.places[len(result.parts)].start :]
                FunctionGroup(others, budget).fill((batch[row],), rest)
                budget.points -= 1  # It was counted with its batch.
            for (call, place, _, _, function), value in zip(
                self._members, result.parts, strict=False
            ):
                call.count += 1
                if isinstance(value, Exception):
                    values[row, place] = nan
                    undefined.append((value, call.name, batch[row]))
                else:
                    read = function.read_complex if is_complex else function.read_value
                    values[row, place] = read(value)
        for error, name, point in undefined:  # after all the calls above have been counted
            self._absorb(error, name, point)
        if is_late:
            raise Stop(Status.TIME_LIMIT)
        budget.points -= len(pending)
        for row in sorted(pending):
            self.fill((batch[row],), values[row : row + 1])
