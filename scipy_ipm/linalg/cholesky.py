"""Chooses the library that factorises a sparse positive definite matrix."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

from ..arrays import dot, total
from .banded import banded_factor
from .cholmod import Cholmod, find_cholmod
from .factor import Factor
from .feral import FERAL_SLOWNESS, Feral, column_counts, find_feral
from .matrix import Pattern
from .qdldl import Qdldl

# From this many flops for each entry of the factor, dense blocks repay their bookkeeping.
_BLOCKS_PAY_FROM = 100.0


class SparseCholesky(NamedTuple):
    """A factorisation, its name in results, and the package whose BLAS it calls, if any."""

    factor: Factor
    name: str
    package: str | None


def sparse_cholesky(pattern: Pattern) -> SparseCholesky:
    """The fastest installed library for this upper triangle."""
    if find_cholmod():
        return SparseCholesky(Cholmod(pattern), "cholmod", "sksparse")
    counts = cache(partial(column_counts, pattern))

    def flops() -> float:
        return dot(counts(), counts())

    has_feral = find_feral() is not None
    if band := banded_factor(pattern, (lambda: FERAL_SLOWNESS * flops()) if has_feral else None):
        return SparseCholesky(band, "banded", "scipy")
    if has_feral and flops() > _BLOCKS_PAY_FROM * total(counts()):
        return SparseCholesky(Feral(pattern), "feral-condensed", None)
    return SparseCholesky(Qdldl(pattern), "qdldl-condensed", None)
