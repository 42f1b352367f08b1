"""Estimates what an iteration costs in each formulation, in flops of LAPACK's dense algebra.

A sparse factor is priced by the fill that the counts of entries already imply. Further fill needs
an ordering to find, and at worst makes a Cholesky factor as costly as a dense one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.feral import FERAL_SLOWNESS
from ..linalg.matrix import Matrix, Sparse, entries
from .sparse_condensed import is_dense_line
from .sparse_normal import is_diagonal

_PER_DENSE_ENTRY = 100.0  # Copies and solves cost this much for each entry of a dense matrix.
_PER_SPARSE_ENTRY = 1e3  # An entry of a sparse matrix costs this much, and so does a pair in Jᵀ J.
_PIVOTING = 3.0  # Entries cost this many times as much in a sparse factorisation that pivots.
_CONDENSING_OVERHEAD = 1e6  # These two are the costs of Python's calls, whatever the size.
_SPARSE_OVERHEAD = 5e6


class _Lines(NamedTuple):
    """The rows of a matrix, or its columns. Condensing one takes a product for each pair in it."""

    length: int  # of each line, and so the order of the condensed matrix
    dense: int  # the number of dense lines
    sparse_pairs: float  # the pairs of entries within the other lines
    pairs: float  # within all lines


def path_costs(
    hessian: Matrix | None, jacobian: Matrix, equalities: int, is_convex: bool
) -> dict[str, float]:
    """The cost of each formulation, by name. Those that could not be cheapest may be left out."""
    m, n = jacobian.shape
    if (whole := _dense_cost(n + m)) < _CONDENSING_OVERHEAD:
        return {"dense": whole}
    rows, columns = _lines(jacobian)
    curvatures = 0 if hessian is None else entries(hessian).size
    stored = entries(jacobian).size + curvatures
    if isinstance(jacobian, Sparse):
        product = _SPARSE_OVERHEAD + _PER_SPARSE_ENTRY * rows.pairs
    else:
        product = rows.pairs + _PER_DENSE_ENTRY * m * n
    # About half of the inequalities that could be active are kept beside the equalities.
    kept = equalities + min(m - equalities, n) // 2
    # Dense rows form a dense block in the factor of the augmented system.
    flops = max(_factor_flops(stored / 2, n + m), min(rows.dense, n) ** 3 / 3)
    augmented = _PIVOTING * _PER_SPARSE_ENTRY * (stored + min(rows.pairs, columns.pairs))
    costs = {
        "dense": whole,
        "dense-condensed": _CONDENSING_OVERHEAD + product + _dense_cost(n + kept),
        "condensed": _cholesky_cost(rows, stored, curvatures / 2),
        "augmented": _SPARSE_OVERHEAD + augmented + FERAL_SLOWNESS * flops,
    }
    if is_convex and isinstance(jacobian, Sparse) and is_diagonal(hessian):
        costs["normal"] = _cholesky_cost(columns, stored, 0.0)
    return costs


def _dense_cost(order: int) -> float:
    return order**3 / 3 + _PER_DENSE_ENTRY * order**2


def _factor_flops(factor_entries: float, order: int) -> float:
    """The least flops for a factor with so many entries, which is when its columns are alike."""
    return factor_entries**2 / max(order, 1)


def _cholesky_cost(lines: _Lines, stored: int, upper_entries: float) -> float:
    """The cost of condensing the sparse lines, with a Schur complement for the dense ones."""
    order, aside = lines.length, lines.dense
    factor_entries = min(upper_entries + lines.sparse_pairs, order**2 / 2)
    schur = aside * (4 * factor_entries + 2 * aside * order + _PER_DENSE_ENTRY * order)
    sparse = _SPARSE_OVERHEAD + _PER_SPARSE_ENTRY * (stored + lines.sparse_pairs)
    return sparse + _factor_flops(factor_entries, order) + schur + _dense_cost(aside)


def _lines(jacobian: Matrix) -> tuple[_Lines, _Lines]:
    """The rows and the columns. Those of an array are taken to be full."""
    m, n = jacobian.shape
    if not isinstance(jacobian, Sparse):
        return _Lines(n, m, 0.0, m * n * n / 2), _Lines(m, n, 0.0, n * m * m / 2)
    pattern, found = jacobian.pattern, []
    for counts, length in ((pattern.counts, n), (np.bincount(pattern.columns), m)):
        is_dense, pairs = is_dense_line(counts, length), counts * (counts + 1.0) / 2
        dense = int(np.count_nonzero(is_dense))
        found.append(_Lines(length, dense, float(pairs[~is_dense].sum()), float(pairs.sum())))
    return found[0], found[1]
