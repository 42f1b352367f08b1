"""Holds the BLAS and OpenMP pools to one thread while the solver's own code runs.

NumPy, SciPy and CHOLMOD each bring a pool whose idle threads spin, so that each library slows
the next.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

# BLAS limits may be process-wide. If two threads changed them, the second would find, and later
# restore, the first one's limit. So only the holder of this lock does.
_BLAS_OWNER = threading.Lock()


def _pools_of(packages: tuple[str, ...], pools: list[Any]) -> list[Any]:
    """The pools that the packages use: one that a wheel bundles, or else the system's.

    The others are left alone, as after a fork even setting a limit starts a pool spinning.
    """
    used = []
    for package in packages:
        folder = os.path.realpath(sys.modules[package].__path__[0])
        bundled = [pool for pool in pools if pool.filepath.startswith(folder)]  # or folder.libs
        used += bundled or [pool for pool in pools if "site-packages" not in pool.filepath]
    return list(dict.fromkeys(used))


class ThreadLimit:
    """One solve's hold on the pools, which starts with `hold` and ends with the `with` block."""

    def __init__(self) -> None:
        self.is_held = False
        self._counts: list[int] | None = None

    def __enter__(self) -> ThreadLimit:
        return self

    def __exit__(self, *exception: object) -> None:
        if self.is_held:
            self._restore()

    def hold(self, *packages: str) -> None:
        """Limit OpenMP, and the BLAS libraries of these imported packages."""
        if self.is_held:
            return
        controller = ThreadpoolController()
        self._blas = _pools_of(packages, controller.select(user_api="blas").lib_controllers)
        runtimes = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
        self._openmp = [lib for lib in runtimes if hasattr(lib, "omp_set_max_active_levels")]
        self._limit()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """The pools as they were found, for the user's code."""
        if not self.is_held:
            yield
            return
        self._restore()
        try:
            yield
        finally:
            self._limit()

    def _limit(self) -> None:
        # CHOLMOD names its own team size, which only this per-thread setting overrides.
        self._levels = [runtime.omp_get_max_active_levels() for runtime in self._openmp]
        self.is_held = True
        for runtime in self._openmp:
            runtime.omp_set_max_active_levels(0)
        if _BLAS_OWNER.acquire(blocking=False):
            self._counts = [pool.get_num_threads() for pool in self._blas]
            for pool in self._blas:
                pool.set_num_threads(1)

    def _restore(self) -> None:
        if self._counts is not None:
            for pool, count in zip(self._blas, self._counts, strict=True):
                pool.set_num_threads(count)
            self._counts = None
            _BLAS_OWNER.release()
        for runtime, levels in zip(self._openmp, self._levels, strict=True):
            runtime.omp_set_max_active_levels(levels)
        self.is_held = False
