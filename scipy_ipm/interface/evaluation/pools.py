"""Where `workers` runs its calls: in our own processes, or through a user's `map`.

Neither waits beyond the deadline of `max_time`. A call that is not back by then counts as late.
"""

from __future__ import annotations

import io
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from contextvars import copy_context
from typing import Any

from ...arrays import Array
from .task import Miss, Task

_MAX_WINDOWS_PROCESSES = 61  # Windows cannot wait for more processes than this.
# In each of our worker processes, this holds the model that the process received at its start.
_worker_task = Task(b"", [])


class Processes:
    """Fresh processes that hold the `packed` model. Forking would hang one that has used OpenMP."""

    def __init__(self, count: int, packed: bytes) -> None:
        import loky

        count = loky.cpu_count() if count == -1 else count
        count = min(count, _MAX_WINDOWS_PROCESSES) if sys.platform == "win32" else count
        # The system closes our end of this pipe however the program ends, which tells the workers.
        self._pipe = multiprocessing.Pipe(duplex=False)
        self._executor = loky.ProcessPoolExecutor(
            count, initializer=_start, initargs=(packed, self._pipe[0])
        )
        self._calls: list[Any] = []

    def map(self, wanted: list[int], points: list[Array], deadline: float) -> Iterator[Any]:
        """The result of a `Task` of the `wanted` functions at each point."""
        try:
            self._calls = [self._executor.submit(_call, wanted, x) for x in points]
            for call in self._calls:
                yield call.result(_seconds_until(deadline))
        except TimeoutError:
            yield Miss(is_late=True)
        except BrokenExecutor as error:
            raise RuntimeError(
                "A process of the option 'workers' died. Try without that option, to see whether a "
                "function crashes."
            ) from error

    def close(self) -> None:
        """End the processes. Idle ones exit as usual, and so write out their buffers."""
        self._executor.shutdown(kill_workers=not all(call.done() for call in self._calls))
        for end in self._pipe:
            end.close()


def mapped(mapper: Callable[..., Any], task: Task, points: list[Array]) -> list[Any]:
    """The results of the user's `map`. It cannot be interrupted, so a thread waits for it."""
    if _seconds_until(task.deadline) is None or mapper is map:  # Python's own has no workers.
        return list(mapper(task, points))
    results: Future[list[Any]] = Future()

    def wait() -> None:
        try:
            results.set_result(list(mapper(task, points)))
        except BaseException as error:
            results.set_exception(error)

    (thread := threading.Thread(target=copy_context().run, args=(wait,), daemon=True)).start()
    thread.join(_seconds_until(task.deadline))
    return results.result() if results.done() else [Miss(is_late=True)]


def _seconds_until(deadline: float) -> float | None:
    seconds = max(deadline - time.time(), 0.0)
    return seconds if seconds < threading.TIMEOUT_MAX else None


def _start(packed: bytes, program: Any) -> None:
    _worker_task.model = packed
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Whole lines neither mix, nor are lost in a kill.
            stream.reconfigure(line_buffering=True, write_through=False)
    threading.Thread(target=_end_with, args=(program,), daemon=True).start()


def _end_with(program: Any) -> None:
    with suppress(EOFError, OSError):
        program.recv_bytes()
    os._exit(1)


def _call(wanted: list[int], x: Array) -> Any:
    _worker_task.wanted = wanted
    return _worker_task(x)
