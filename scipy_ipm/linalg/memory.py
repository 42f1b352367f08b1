"""The guard against dense matrices that the machine cannot hold."""

from __future__ import annotations

import os

_ASSUMED_BYTES = 16 * 2**30  # where the system does not say
_COPIES = 8  # a solve holds several matrices of the same shape at once
_ALWAYS_FITS = 2**24


def fits_in_memory(rows: int, columns: int) -> bool:
    """Whether a dense matrix of this shape takes at most an eighth of physical memory."""
    needed = 8 * rows * columns
    if needed < _ALWAYS_FITS:
        return True
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        available = _ASSUMED_BYTES
    return needed * _COPIES <= available


class DenseMatrixTooLarge(MemoryError, ValueError):
    """The input, as given, asks for more memory than there is."""


def require_memory(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a dense matrix that does not fit, before it is allocated."""
    if not fits_in_memory(rows, columns):
        raise DenseMatrixTooLarge(
            f"{what} would be a dense {rows} x {columns} matrix of "
            f"{8 * rows * columns / 2**30:.1f} GiB, more than an eighth of this machine's "
            f"memory. {remedy}"
        )
