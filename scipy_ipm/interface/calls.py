"""Calls the user's functions: counted, timed, within the limits, and perhaps in parallel."""

from __future__ import annotations

import multiprocessing
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from itertools import islice
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from ..arrays import Array
from ..linalg.threads import ThreadLimit
from ..options import Options
from ..status import Status, Stop

_BATCH_ENTRIES = 2**22  # how many numbers the points of one parallel batch may hold
_HAS_CONTEXT_SETTINGS = int(np.__version__.partition(".")[0]) >= 2


def _with_current_settings() -> Callable[..., Any]:
    """`run(function, *arguments)`, under the floating-point settings that are in force now."""
    if _HAS_CONTEXT_SETTINGS:  # much cheaper than `errstate`
        return copy_context().run
    settings: Any = np.geterr()
    return lambda function, *arguments: np.errstate(**settings)(function)(*arguments)


class Meter:
    """The clock of one solve, with the limits that are checked at each call."""

    def __init__(self, options: Options) -> None:
        self.start = perf_counter()
        self.deadline, self.maxfun = self.start + options.max_time, options.maxfun
        self.seconds = 0.0
        self.has_objective = False  # limits wait for one value, so that there is a point to return
        self.map: Callable[..., Iterable[Any]] | None = None
        self.threads = ThreadLimit()
        self.with_user_settings = _with_current_settings()

    def as_user(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call under the user's floating-point settings and thread pools, not the solver's."""
        with self.threads.lifted():
            return self.with_user_settings(function, *arguments)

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
        self.name, self.count, self.as_user = name, 0, meter.as_user
        self._function, self._args, self._meter = function, args, meter
        self._is_budgeted = is_budgeted
        self._is_portable = True

    def __call__(self, *arguments: Any) -> Any:
        """Call with arrays that the function may keep or overwrite."""
        meter, start = self._meter, perf_counter()
        if meter.has_objective and (
            start > meter.deadline or (self._is_budgeted and self.count >= meter.maxfun)
        ):
            raise Stop(Status.TIME_LIMIT if start > meter.deadline else Status.EVALUATION_LIMIT)
        self.count += 1
        run = meter.as_user if meter.threads.is_held else meter.with_user_settings
        value = run(self._function, *arguments, *self._args)
        meter.seconds += perf_counter() - start
        meter.has_objective |= self._is_budgeted
        return value

    def sample(self, points: Iterable[Array], store: Callable[[int, Any], None]) -> None:
        """Call at each point, and `store` each value under its position."""
        if self._meter.threads.is_held:
            with self._meter.threads.lifted():  # once, which is cheaper than for each call
                return self.sample(points, store)
        points, done = iter(points), 0
        while self._meter.map is not None and self._is_portable:
            if not (batch := list(islice(points, 1))):
                return
            batch += islice(points, _BATCH_ENTRIES // batch[0].size)
            for value in self._in_parallel(batch):
                store(done, value)
                done += 1
        for position, point in enumerate(points, done):
            store(position, self(point))

    def _in_parallel(self, batch: list[Array]) -> list[Any]:
        meter, start = self._meter, perf_counter()
        assert meter.map is not None
        if start > meter.deadline:
            raise Stop(Status.TIME_LIMIT)
        allowed = (
            int(min(len(batch), meter.maxfun - self.count)) if self._is_budgeted else len(batch)
        )
        task = partial(_apply, self._function, self._args)
        try:
            values = list(meter.map(task, batch[:allowed]))
        except (pickle.PicklingError, AttributeError, TypeError):
            if _can_pickle(task):
                raise
            # A lambda cannot be sent to another process. If the fault is its own, it recurs here.
            self._is_portable = False
            return [np.array(self(point)) for point in batch]
        self.count += allowed
        meter.seconds += perf_counter() - start
        if allowed < len(batch):
            raise Stop(Status.EVALUATION_LIMIT)
        return values
