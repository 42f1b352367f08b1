"""Runs a job in another process, where nothing that it does can reach the program.

A fork is a whole copy of the program, whatever its model holds. Where there is none to be had, the
job is pickled and sent to a new interpreter.
"""

from __future__ import annotations

import gc
import os
import pickle
import signal
import stat
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import IO, Any, NoReturn, TypeVar, cast

from threadpoolctl import ThreadpoolController

_SERVE = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_STANDARD_STREAMS = 0, 1, 2
T = TypeVar("T")


class NoCopy(Exception):
    """The job could not run in another process, for the reason given."""


def can_fork() -> bool:
    """Whether a fork is safe. It may hang another thread that is inside BLAS at that moment."""
    others = {*threading.enumerate()} - {threading.current_thread()}
    return hasattr(os, "fork") and all(thread.daemon for thread in others)


def in_fork(job: Callable[[], T]) -> T:
    """What the job returns in a fork of this process."""
    pools, (reader, writer) = _thread_pools(len(sys.modules)), os.pipe()
    with open(reader, "rb") as replies:
        try:
            if not (child := os.fork()):
                _be_the_fork(job, writer, pools)
        except OSError as error:
            raise NoCopy(f"the process cannot fork: {error}") from None
        finally:
            os.close(writer)
        try:
            return cast("T", _reply(replies))
        finally:
            with suppress(ChildProcessError, ProcessLookupError):  # The program may have reaped it.
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


class Interpreter:
    """A new Python process, which starts with the first job and serves all later ones."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, job: Callable[[], T]) -> T:
        """What a pickled copy of the job returns there."""
        import cloudpickle

        try:
            packed = cloudpickle.dumps(job)
        except Exception as error:  # Pickling can fail with any kind of error.
            raise NoCopy(f"it cannot be pickled: {error}") from None
        with self._lock:
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-c", _SERVE, *map(str, sys.path)],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
            )  # fmt: skip
            assert process.stdin is not None and process.stdout is not None
            try:
                with suppress(OSError):  # The missing reply shows that it has died.
                    pickle.dump((os.getcwd(), packed), process.stdin)
                    process.stdin.flush()
                return cast("T", _reply(process.stdout))
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        """End the process."""
        process, self._process = self._process, None
        if process is not None:
            with suppress(OSError), process:
                process.kill()


def give_up_after(seconds: float) -> None:
    """End this process unless the call is repeated within so many seconds. 0 lifts that."""
    if sys.platform != "win32":  # The hangs to fear are those of a fork.
        signal.setitimer(signal.ITIMER_REAL, seconds)


def serve() -> None:
    """Answer the jobs that `Interpreter` sends, until the program ends."""
    with open(os.dup(0), "rb") as jobs, open(os.dup(1), "wb") as replies:
        for descriptor in _STANDARD_STREAMS:
            _disconnect(descriptor)
        while True:
            folder, packed = pickle.load(jobs)
            os.chdir(folder)
            _answer(lambda: pickle.loads(packed)(), replies)  # noqa: B023


@lru_cache(1)
def _thread_pools(modules: int) -> Any:
    """The search takes longer than most tests, so it is repeated only after new imports."""
    return ThreadpoolController()


def _be_the_fork(job: Callable[[], Any], writer: int, pools: Any) -> NoReturn:
    try:
        gc.freeze()  # The program's garbage may have finalisers, which delete files for example.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        for descriptor in {*map(int, os.listdir("/dev/fd"))} - {writer}:
            with suppress(OSError):  # The listing's own descriptor is closed by now.
                _detach(descriptor)
        pools.limit(limits=1)  # A fork lacks the threads of OpenMP's pool, and would wait for them.
        with open(writer, "wb") as replies:
            _answer(job, replies)
    finally:
        os._exit(0)


def _detach(descriptor: int) -> None:
    """Let the fork read a file at a position of its own, and cut off all else that it shares."""
    import fcntl

    can_read = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_WRONLY
    kind = stat.S_IFMT(os.fstat(descriptor).st_mode)
    if kind == stat.S_IFREG and can_read and descriptor not in _STANDARD_STREAMS:
        with suppress(OSError), open(f"/proc/self/fd/{descriptor}", "rb", buffering=0) as own:
            own.seek(os.lseek(descriptor, 0, os.SEEK_CUR))
            os.dup2(own.fileno(), descriptor)
            return
    if kind in (stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK) or descriptor in _STANDARD_STREAMS:
        _disconnect(descriptor)


def _disconnect(descriptor: int) -> None:
    with open(os.devnull, "r+b") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


def _answer(job: Callable[[], Any], replies: IO[bytes]) -> None:
    try:
        reply = job()
    except Exception as error:
        reply = error if isinstance(error, NoCopy) else NoCopy(f"its copy raised {error!r}")
    give_up_after(0)
    pickle.dump(reply, replies)
    replies.flush()


def _reply(replies: IO[bytes]) -> Any:
    try:
        reply = pickle.load(replies)
    except (EOFError, pickle.UnpicklingError):
        raise NoCopy("its copy crashed or hung") from None
    if isinstance(reply, NoCopy):
        raise reply
    return reply
