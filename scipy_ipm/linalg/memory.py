"""The guard against matrices that the machine cannot hold."""

from __future__ import annotations

import os
from contextlib import suppress
from math import inf
from pathlib import Path

_ASSUMED_BYTES = 16 * 2**30  # This much memory is assumed where the system does not say.
_COPIES = 8  # A solve is assumed to hold this many matrices of the same shape at once.
# Fewer bytes than this are assumed to fit, since asking the system costs more than a small solve.
ALWAYS_FITS = 2**24
_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# Maps a controller named in /proc/self/cgroup to the folder and the file of its memory limit.
_GROUP_LIMITS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def fits_in_memory(rows: int, columns: int) -> bool:
    """Whether a dense matrix of this shape takes at most an eighth of the available memory."""
    needed = 8 * rows * columns
    if needed < ALWAYS_FITS:
        return True
    return needed * _COPIES <= available_memory()


def available_memory() -> float:
    """The bytes that this process may use."""
    return min(_physical(), _container_limit(), _address_space_left())


def _physical() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES


def _container_limit() -> float:
    """The least limit of this process's control groups and their parents."""
    least = inf
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_bytes().splitlines():
            _, controllers, path = os.fsdecode(line).split(":", 2)
            for folder, name in filter(None, map(_GROUP_LIMITS.get, controllers.split(","))):
                own = Path(path.lstrip("/"))
                for group in (own, *own.parents):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        least = min(least, int((_GROUPS / folder / group / name).read_bytes()))
    return least


def _address_space_left() -> float:
    """The bytes of address space that remain under `ulimit -v`."""
    try:
        import resource
    except ImportError:
        return inf
    limit, used = resource.getrlimit(resource.RLIMIT_AS)[0], 0
    with suppress(OSError, ValueError):
        used = int((_PROCESS / "statm").read_bytes().split()[0]) * resource.getpagesize()
    return inf if limit == resource.RLIM_INFINITY else limit - used


class TooLarge(MemoryError, ValueError):
    """The input, as given, asks for more memory than there is."""


def require_memory(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a dense matrix that does not fit, before it is allocated."""
    if not fits_in_memory(rows, columns):
        raise TooLarge(
            f"{what} would be a dense {rows} x {columns} matrix of "
            f"{8 * rows * columns / 2**30:.1f} GiB, more than an eighth of the memory "
            f"that this process may use. {remedy}"
        )
