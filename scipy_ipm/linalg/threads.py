"""Holds the BLAS and OpenMP pools to one thread while the solver's own code runs.

NumPy, SciPy and CHOLMOD each bring a pool whose idle threads spin, so that each library slows
the next.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, cast

from threadpoolctl import ThreadpoolController

# Work that alternates between NumPy's and SciPy's pools needs the limit from this many variables.
POOLS_CLASH_FROM = 100
# A limit may be process-wide. If two solves changed it, the second would find, and later restore,
# the first one's. So only the solve stored here changes it. Unlike a lock, `setdefault` acquires
# and records the owner in one step, so an interrupt cannot come between the two.
_OWNER: dict[None, ThreadLimit] = {}
WARNING_FILTERS = threading.Lock()  # `catch_warnings` is not safe in two threads at once.


@cache  # the search takes milliseconds, and an imported package never changes its libraries
def _pools(packages: frozenset[str]) -> tuple[list[Any], list[Any]]:
    """The packages' BLAS libraries, and the OpenMP runtimes."""
    controller = ThreadpoolController()
    runtimes = [pool.dynlib for pool in controller.select(user_api="openmp").lib_controllers]
    return (
        _pools_of(packages, controller.select(user_api="blas").lib_controllers),
        [lib for lib in runtimes if hasattr(lib, "omp_set_max_active_levels")],
    )


def _pools_of(packages: frozenset[str], pools: list[Any]) -> list[Any]:
    """The pools that the packages use: one that a wheel bundles, or else the system's.

    The others are left alone, as after a fork even setting a limit starts a pool spinning.
    """
    used = []
    for package in packages:
        folder = os.path.realpath(sys.modules[package].__path__[0])
        bundled = [pool for pool in pools if pool.filepath.startswith(folder)]  # or folder.libs
        used += bundled or [pool for pool in pools if "site-packages" not in pool.filepath]
    return list(dict.fromkeys(used))


@cache
def _setter(pool: Any) -> Callable[[int], Any]:
    """The function that sets the pool's size.

    From version 3.8, threadpoolctl gives the first thread that calls its setter the sole control of
    OpenBLAS. The library's own function leaves that control where it is.
    """
    if pool.internal_api == "openblas" and pool.threading_layer != "openmp":
        for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
            if own := getattr(pool.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None):
                return cast("Callable[[int], Any]", own)
    return cast("Callable[[int], Any]", pool.set_num_threads)


class ThreadLimit:
    """One solve's limit on the pools, which starts with `hold` and ends with the `with` block."""

    def __init__(self) -> None:
        self.is_held = False
        self._packages: frozenset[str] = frozenset()
        self._found: list[tuple[Callable[[int], Any], int]] = []  # each setter, and its old value

    def __enter__(self) -> ThreadLimit:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._restore()
        finally:
            self._restore()  # in case an interrupt has cut the first short

    def hold(self, *packages: str) -> None:
        """Limit OpenMP, and the BLAS libraries of these imported packages too."""
        if self.is_held and self._packages.issuperset(packages):
            return
        self._packages = self._packages.union(packages)
        self._blas, self._openmp = _pools(self._packages)
        self._limit()

    def lifted(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the user's code with the pools restored to their original sizes."""
        self._restore()
        try:
            return function(*arguments)
        finally:
            self._limit()

    def _limit(self) -> None:
        self.is_held = True
        if _OWNER.setdefault(None, self) is not self:
            return
        # CHOLMOD names its own team size, which only the number of active levels overrides.
        for runtime in self._openmp:
            self._change(runtime.omp_set_max_active_levels, runtime.omp_get_max_active_levels(), 0)
        for pool in self._blas:
            self._change(_setter(pool), pool.get_num_threads(), 1)

    def _change(self, setter: Callable[[int], Any], old: int, new: int) -> None:
        if old != new:
            self._found.append((setter, old))
            setter(new)

    def _restore(self) -> None:
        while self._found:
            setter, old = self._found[-1]
            setter(old)
            self._found.pop()
        if _OWNER.get(None) is self:
            del _OWNER[None]
        self.is_held = False
