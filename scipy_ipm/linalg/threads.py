"""Holds the BLAS and OpenMP pools to one thread while the solver's linear algebra runs.

NumPy, SciPy and CHOLMOD each bring a pool whose idle threads spin, so that each library slows
the next.
"""

from __future__ import annotations

import threading
from typing import Any

from threadpoolctl import ThreadpoolController

# BLAS limits may be process-wide. If two threads changed them, the second would find, and later
# restore, the first one's limit. So only the holder of this lock does.
_BLAS_OWNER = threading.Lock()


class SingleThreaded:
    """A context, reusable but not nestable, for the libraries that are loaded by now."""

    def __init__(self) -> None:
        controller = ThreadpoolController()
        self._blas = controller.select(user_api="blas")
        runtimes = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
        self._openmp = [lib for lib in runtimes if hasattr(lib, "omp_set_max_active_levels")]
        self._limiter: Any = None

    def __enter__(self) -> None:
        # CHOLMOD names its own team size, which only this per-thread setting overrides.
        self._levels = [runtime.omp_get_max_active_levels() for runtime in self._openmp]
        for runtime in self._openmp:
            runtime.omp_set_max_active_levels(0)
        if _BLAS_OWNER.acquire(blocking=False):
            self._limiter = self._blas.limit(limits=1).__enter__()

    def __exit__(self, *exception: object) -> None:
        if self._limiter is not None:
            limiter, self._limiter = self._limiter, None
            limiter.__exit__(None, None, None)
            _BLAS_OWNER.release()
        for runtime, levels in zip(self._openmp, self._levels, strict=True):
            runtime.omp_set_max_active_levels(levels)
