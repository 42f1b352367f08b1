"""Where `workers` runs its calls: in our own processes, or through a user's `map`.

Neither waits beyond the deadline of `max_time`. A call that is not back by then counts as late.
"""

from __future__ import annotations

import io
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from contextvars import copy_context
from pathlib import Path
from tempfile import mkstemp
from typing import Any, NamedTuple

from .task import Miss, Task

_MAX_WINDOWS_PROCESSES = 61  # Windows cannot wait for more processes than this.
_IDLE_SECONDS = 300  # A process ends after so long without work, as joblib's do.


class _Pool(NamedTuple):
    """Processes, the `settings` with which they began, and the pipe whose closing ends them."""

    executor: Any
    settings: Any
    pipe: Any


_idle: list[_Pool] = []  # This holds the last solve's processes for the next.
_held: dict[str, Task] = {}  # In each of those processes, this holds the last model, by its file.


class Processes:
    """Processes that are given the `packed` model. Forking would hang one that has used OpenMP.

    Attributes
    ----------
    is_reused : bool
        Whether they have served an earlier solve, and so may hold modules as they were then.
    """

    def __init__(self, count: int, packed: bytes, is_fresh: bool = False) -> None:
        import loky

        count = loky.cpu_count() if count == -1 else count
        count = min(count, _MAX_WINDOWS_PROCESSES) if sys.platform == "win32" else count
        settings = os.getpid(), count, os.getcwd(), dict(os.environ), list(sys.path)
        pool = None
        with suppress(IndexError):
            pool = _idle.pop()
        if pool is not None and (is_fresh or pool.settings != settings or not _answers(pool)):
            if pool.settings[0] == os.getpid():  # A forked program has only a copy.
                _end(pool, False)
            pool = None
        self.is_reused = pool is not None
        if pool is None:
            # The system closes our end of this pipe however the program ends, which tells them.
            pipe = multiprocessing.Pipe(duplex=False)
            executor = loky.ProcessPoolExecutor(
                count, timeout=_IDLE_SECONDS, initializer=_start, initargs=(pipe[0],)
            )
            pool = _Pool(executor, settings, pipe)
        # Each process reads the model once from a file, since it may hold much data.
        descriptor, self._path = mkstemp(prefix="scipy_ipm_")
        with open(descriptor, "wb") as file:
            file.write(packed)
        self._pool, self._is_broken = pool, False
        self._calls: list[Any] = []

    def map(
        self, wanted: list[int] | None, points: Sequence[Any], deadline: float
    ) -> Iterator[Any]:
        """The result of a `Task` of the `wanted` functions at each point."""
        try:
            submit = self._pool.executor.submit
            self._calls = [submit(_call, self._path, wanted, x) for x in points]
            for call in self._calls:
                yield call.result(_seconds_until(deadline))
        except TimeoutError:
            yield Miss(is_late=True)
        except BrokenExecutor as error:
            self._is_broken = True
            raise RuntimeError(
                "A process of the option 'workers' died. Try without that option, to see whether a "
                "function crashes."
            ) from error

    def close(self) -> None:
        """Keep the processes for the next solve, unless they are still busy with this one."""
        is_busy = not all(call.done() for call in self._calls)
        if is_busy or self._is_broken or _idle:
            _end(self._pool, is_busy)
        else:
            _idle.append(self._pool)
        Path(self._path).unlink(missing_ok=True)


def end_idle_processes() -> None:
    """End the processes that wait for the next solve, and with them the thread that serves them."""
    with suppress(IndexError):
        if (pool := _idle.pop()).settings[0] == os.getpid():
            _end(pool, False)


def _answers(pool: _Pool) -> bool:
    """Whether the processes are still there."""
    with suppress(BrokenExecutor):
        return bool(pool.executor.submit(os.getpid).result())
    return False


def _end(pool: _Pool, is_busy: bool) -> None:
    pool.executor.shutdown(kill_workers=is_busy)
    for end in pool.pipe:
        end.close()


def mapped(mapper: Callable[..., Any], task: Task, points: Sequence[Any]) -> list[Any]:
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


def _start(program: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the program's to handle.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Whole lines neither mix, nor are lost in a kill.
            stream.reconfigure(line_buffering=True, write_through=False)
    threading.Thread(target=_end_with, args=(program,), daemon=True).start()


def _end_with(program: Any) -> None:
    with suppress(EOFError, OSError):
        program.recv_bytes()
    for path in list(_held):  # A program that was killed has left it behind.
        Path(path).unlink(missing_ok=True)
    os._exit(1)


def _call(path: str, wanted: list[int] | None, x: Any) -> Any:
    if path not in _held:
        _held.clear()
        _held[path] = Task(Path(path).read_bytes(), wanted)
    _held[path].wanted = wanted
    return _held[path](x)
