"""Counts the entries of a sparse factor before it is allocated, and refuses one that cannot fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from ..arrays import Indices
from .banded import band_order, reordered_entries
from .matrix import Pattern
from .memory import ALWAYS_FITS, TooLarge, available_memory


def require_room_for_factor(
    pattern: Pattern, bytes_per_entry: int, ordering: Callable[[], Indices]
) -> None:
    """Raise `TooLarge` if the factor of this upper triangle would not fit in memory.

    `ordering` gives the library's order of elimination. That and the exact count take time, so they
    are asked for only if two quick upper bounds are too large.
    """
    n = pattern.shape[0]
    banded = bytes_per_entry * n * pattern.bandwidth
    if banded < ALWAYS_FITS or banded <= (available := available_memory()):
        return
    if bytes_per_entry * _envelope(pattern) <= available:
        return
    if (needed := bytes_per_entry * factor_entries(pattern, ordering())) > available:
        raise factor_too_large(n, needed)


def factor_too_large(order: int, needed: int) -> TooLarge:
    """The error for a system of this order whose factor needs so many bytes."""
    return TooLarge(
        f"The sparse Newton system of order {order} fills in to a factor of about "
        f"{needed / 2**30:.1f} GiB, which is more than this process can allocate. Fill comes from "
        "constraints or Hessian entries that link variables far across the model. Use fewer such "
        "links, or split the problem. If `hess` is the cause, leave it out and pass the option "
        "quasi_newton='lbfgs'."
    )


def factor_entries(pattern: Pattern, order: Indices) -> int:
    """The number of entries in the Cholesky factor, when the unknowns are eliminated in `order`.

    Row i of the factor is the union of the paths in the elimination tree from that row's entries up
    to i. Taken in preorder, each entry adds the path up to its common ancestor with the one before
    (Gilbert, Ng and Peyton 1994). The pattern holds the diagonal.
    """
    n, (earlier, later) = pattern.shape[0], reordered_entries(pattern, order)
    ranks, depths = _preorder(_elimination_tree(earlier, later, n))
    rows, members = np.divmod(np.sort(later * (n + 1) + ranks[earlier]), n + 1)
    follows = rows[1:] == rows[:-1]
    before, after = members[:-1][follows], members[1:][follows]
    # Of the preorder ranks in (before, after], the shallowest is a child of their common ancestor.
    return n + int((depths[after] - _range_minima(depths, before + 1, after + 1) + 1).sum())


def _envelope(pattern: Pattern) -> int:
    """The entries from each row's first to its diagonal, in the order that narrows the band."""
    earlier, later = reordered_entries(pattern, band_order(pattern)[0])
    widths = np.zeros(pattern.shape[0], np.int64)
    np.maximum.at(widths, later, later - earlier + 1)
    return int(widths.sum())


def _elimination_tree(earlier: Indices, later: Indices, n: int) -> list[int]:
    """Each node's parent, or n for a root (Liu 1986).

    A spanning tree whose edges weigh as much as their later end has the same elimination tree as
    the whole graph, and far fewer edges to loop over.
    """
    ends = later.astype(np.int32), earlier.astype(np.int32)
    tree = minimum_spanning_tree(csr_array((later + 1.0, ends), (n, n))).tocoo()
    high, low = np.maximum(tree.row, tree.col), np.minimum(tree.row, tree.col)
    parents, ancestors, order = [n] * n, [n] * n, np.argsort(high)
    for row, node in zip(high[order].tolist(), low[order].tolist(), strict=True):
        while (above := ancestors[node]) != n:
            ancestors[node], node = row, above
        parents[node] = ancestors[node] = row
    return parents


def _preorder(parents: list[int]) -> tuple[Indices, Indices]:
    """Each node's rank in a preorder of the tree, and the depth of the node of each rank."""
    n = len(parents)
    sizes, ranks, next_free, depths = [1] * (n + 1), [0] * (n + 1), [1] * (n + 1), [0] * (n + 1)
    for node, parent in enumerate(parents):
        sizes[parent] += sizes[node]
    for node in reversed(range(n)):
        parent = parents[node]
        rank = ranks[node] = next_free[parent]
        next_free[parent], next_free[node] = rank + sizes[node], rank + 1
        depths[rank] = depths[ranks[parent]] + 1
    return np.array(ranks), np.array(depths)


def _range_minima(values: Indices, starts: Indices, stops: Indices) -> Indices:
    """The least of `values[start:stop]` for each range, from two windows that cover it."""
    minima, width = np.zeros(starts.size, np.int64), 1
    while (own := np.flatnonzero(stops - starts >= width)).size:
        minima[own] = np.minimum(values[starts[own]], values[stops[own] - width])
        values, width = np.minimum(values[:-width], values[width:]), 2 * width
    return minima
