"""Spreads calls over processes or a user's `map`, so that a failure there never hangs the solve."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import contextmanager
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from .coerce import plain


class Miss(Enum):
    """Why a worker has no values for a point."""

    LATE = auto()
    UNSENDABLE = auto()  # the functions, or their exception, cannot cross between processes


class Task(NamedTuple):
    """The functions to call at a point, in order, with the caller's settings and wall-clock end."""

    functions: list[tuple[Callable[..., Any], tuple[Any, ...]]]
    settings: Any
    deadline: float
    domain_errors: tuple[type[Exception], ...]

    def __call__(self, x: Array) -> list[Any] | Exception | Miss:
        if time.time() > self.deadline:
            return Miss.LATE
        try:
            with np.errstate(**self.settings):
                return [self._value(function, args, x) for function, args in self.functions]
        except Exception as error:
            return error if _survives(error) else Miss.UNSENDABLE

    def _value(self, function: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
        """The value, or else the error that may mark the edge of the function's domain."""
        try:
            value = function(np.array(x), *args)
        except self.domain_errors as error:
            if _survives(error):
                return error
            raise
        return np.array(plain(value))


# Calls a task at each point. None means that the task cannot be sent.
Spread = Callable[[Task, list[Array]], Iterator[Any] | None]


@contextmanager
def spreading(workers: Any) -> Iterator[Spread | None]:
    """The way to spread calls for the option `workers`: None, a `map`, or a count of processes."""
    if workers is None or callable(workers):
        yield workers and partial(_through_map, workers)
        return
    executor = ProcessPoolExecutor(None if workers == -1 else workers)
    try:
        yield partial(_through_processes, executor)
    finally:
        executor.shutdown(cancel_futures=True)


def _through_map(
    mapper: Callable[..., Iterable[Any]], task: Task, points: list[Array]
) -> Iterator[Any] | None:
    try:
        return iter(list(mapper(task, points)))
    except Exception:
        if _pickled(task) is None:
            return None
        raise


def _through_processes(
    executor: ProcessPoolExecutor, task: Task, points: list[Array]
) -> Iterator[Any] | None:
    def results(payload: bytes) -> Iterator[Any]:
        try:
            yield from executor.map(partial(_unpack_and_call, payload), points)
        except BrokenExecutor as error:
            raise RuntimeError(
                "A process of the option 'workers' died. Try without that option, to see whether a "
                "function crashes; in a script, call minimize under `if __name__ == '__main__'`."
            ) from error

    return None if (payload := _pickled(task)) is None else results(payload)


def _unpack_and_call(payload: bytes, x: Array) -> Any:
    """Unpickling is done here, since in the executor's own code a failure kills the process."""
    try:
        task = pickle.loads(payload)
    except Exception:  # such as a function typed at the prompt, which a new process lacks
        return Miss.UNSENDABLE
    return task(x)


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value)
    except Exception:  # objects refuse with errors of every kind
        return None


def _survives(error: Exception) -> bool:
    """Whether the exception comes through pickling as it is."""
    try:
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    except Exception:
        return False
