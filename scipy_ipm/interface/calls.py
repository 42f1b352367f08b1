"""Calls the user's functions: counted, timed, within the limits, and perhaps in parallel."""

from __future__ import annotations

import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from ..arrays import Array
from ..options import Options
from ..status import Status, Stop

_BATCH_ENTRIES = 2**22  # how many numbers the points of one parallel batch may hold


class Meter:
    """The clock of one solve, with the limits that are checked at each call."""

    def __init__(self, options: Options) -> None:
        self.start = perf_counter()
        self.deadline, self.maxfun = self.start + options.max_time, options.maxfun
        self.seconds = 0.0
        self.has_objective = False  # limits wait for one value, so that there is a point to return
        self.map: Callable[..., Iterable[Any]] | None = None
        self.error_handling: Any = np.geterr()

    def as_user(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function under the user's floating-point settings, which the solver turns off."""
        return np.errstate(**self.error_handling)(function)

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """Allow the calls that checking and reporting need."""
        limits, self.deadline, self.maxfun = (self.deadline, self.maxfun), inf, inf
        yield
        (self.deadline, self.maxfun), self.has_objective = limits, False

    @contextmanager
    def using(self, workers: Any) -> Iterator[None]:
        """Spread differences over `workers`: None, a map-like callable, or a count of processes."""
        if workers is None or callable(workers):
            self.map = workers
            yield
            return
        with multiprocessing.Pool(None if workers == -1 else workers) as pool:
            self.map = partial(pool.map, chunksize=1)
            yield


def _apply(function: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return np.array(function(np.array(x), *args))


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class Call:
    """One of the user's callables, under the name by which messages refer to it."""

    def __init__(
        self,
        name: str,
        function: Any,
        args: tuple[Any, ...],
        meter: Meter,
        is_budgeted: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}.")
        self.name, self.count = name, 0
        self._function, self._args, self._meter = meter.as_user(function), args, meter
        self._bare, self._task = function, partial(_apply, function, args)
        self._is_budgeted = is_budgeted
        self._is_portable = True

    def __call__(self, *arguments: Any) -> Any:
        """Call with arrays that the function may keep or overwrite."""
        return self._metered(self._function, arguments)

    def _metered(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        meter, start = self._meter, perf_counter()
        if meter.has_objective and (
            start > meter.deadline or (self._is_budgeted and self.count >= meter.maxfun)
        ):
            raise Stop(Status.TIME_LIMIT if start > meter.deadline else Status.EVALUATION_LIMIT)
        self.count += 1
        value = function(*arguments + self._args)
        meter.seconds += perf_counter() - start
        meter.has_objective |= self._is_budgeted
        return value

    def sample(self, points: Iterable[Array], store: Callable[[int, Any], None]) -> None:
        """Call at each point, and `store` each value under its position."""
        points, done = iter(points), 0
        while self._meter.map is not None and self._is_portable:
            if not (batch := list(islice(points, 1))):
                return
            batch += islice(points, _BATCH_ENTRIES // batch[0].size)
            for value in self._in_parallel(batch):
                store(done, value)
                done += 1
        with np.errstate(**self._meter.error_handling):  # once, which is cheaper than for each call
            for position, point in enumerate(points, done):
                store(position, self._metered(self._bare, (point,)))

    def _in_parallel(self, batch: list[Array]) -> list[Any]:
        meter, start = self._meter, perf_counter()
        assert meter.map is not None
        if start > meter.deadline:
            raise Stop(Status.TIME_LIMIT)
        allowed = (
            int(min(len(batch), meter.maxfun - self.count)) if self._is_budgeted else len(batch)
        )
        try:
            values = list(meter.map(self._task, batch[:allowed]))
        except (pickle.PicklingError, AttributeError, TypeError):
            if _can_pickle(self._task):
                raise
            # A lambda cannot be sent to another process. If the fault is its own, it recurs here.
            self._is_portable = False
            return [np.array(self(point)) for point in batch]
        self.count += allowed
        meter.seconds += perf_counter() - start
        if allowed < len(batch):
            raise Stop(Status.EVALUATION_LIMIT)
        return values
