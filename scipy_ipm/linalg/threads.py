"""Holds the BLAS and OpenMP pools to one thread while the solver's linear algebra runs.

NumPy, SciPy and CHOLMOD each bring a pool whose idle threads spin, so that each library slows
the next. The BLAS limit is process-wide by nature, and so must be the count of solves under it.
"""

from __future__ import annotations

import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """The first solve to enter lowers the limits, and the last to leave restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._found: dict[str, tuple[Any, int]] = {}

    def acquire(self, pools: list[Any]) -> None:
        with self._lock:
            self._holders += 1
            for pool in pools:
                if pool.filepath not in self._found:
                    self._found[pool.filepath] = pool, pool.num_threads
                    pool.set_num_threads(1)

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for pool, threads in self._found.values():
                    pool.set_num_threads(threads)
                self._found.clear()


_BLAS_LIMIT = _BlasLimit()


class SingleThreaded:
    """A reusable context in which the libraries loaded so far run on the calling thread."""

    def __init__(self) -> None:
        pools = ThreadpoolController().lib_controllers
        self._blas = [pool for pool in pools if pool.user_api == "blas"]
        self._openmp = [
            pool.dynlib
            for pool in pools
            if pool.user_api == "openmp" and hasattr(pool.dynlib, "omp_set_max_active_levels")
        ]
        self._levels: list[list[int]] = []

    def __enter__(self) -> None:
        # CHOLMOD names its own team size, which only this per-thread setting overrides.
        self._levels.append([runtime.omp_get_max_active_levels() for runtime in self._openmp])
        for runtime in self._openmp:
            runtime.omp_set_max_active_levels(0)
        _BLAS_LIMIT.acquire(self._blas)

    def __exit__(self, *exception: object) -> None:
        _BLAS_LIMIT.release()
        for runtime, levels in zip(self._openmp, self._levels.pop(), strict=True):
            runtime.omp_set_max_active_levels(levels)
