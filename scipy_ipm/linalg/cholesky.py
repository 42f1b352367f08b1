"""Chooses the library that factorises a sparse positive definite matrix."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from .banded import banded_factor
from .cholmod import Cholmod, find_cholmod
from .factor import Factor
from .feral import Feral, feral_cost, find_feral
from .matrix import Pattern


class SparseCholesky(NamedTuple):
    """A factorisation, its name in results, and the package whose BLAS it calls, if any."""

    factor: Factor
    name: str
    package: str | None


def sparse_cholesky(pattern: Pattern) -> SparseCholesky | None:
    """The fastest installed library for this upper triangle. None if none suits it."""
    if find_cholmod():
        return SparseCholesky(Cholmod(pattern), "cholmod", "sksparse")
    has_feral = find_feral() is not None
    band = banded_factor(pattern, partial(feral_cost, pattern) if has_feral else None)
    if band is not None:
        return SparseCholesky(band, "banded", "scipy")
    return SparseCholesky(Feral(pattern), "feral-condensed", None) if has_feral else None
