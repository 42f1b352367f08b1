"""Finds which variables each row reads, and which of them interact, by moving them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Indices, Mask
from ..derivatives.layout import Sampler, group_columns
from ..linalg.matrix import Pattern, Sparse
from .probe_point import ProbePoint, table

# With more interacting pairs than this for each variable, a Hessian costs as much as BFGS saves.
MAX_PAIRS_PER_VARIABLE = 4
# A block is split into this many parts. Two would need twice the levels and no fewer calls.
_BRANCHES = 4


def interactions(
    sampler: Sampler, base: ProbePoint, value: Array, tolerance: Array, changes: Sparse
) -> tuple[Indices, Indices, Indices] | None:
    """The row and the two variables of each mixed second derivative; None if there are many.

    `changes` are the responses to each variable alone. Blocks of variables are halved for as long
    as `F(A ∪ B) - F(A) - F(B)` shows that they interact, or their parts may.
    """
    columns, rows, none = np.unique(changes.pattern.columns), value.size, np.zeros(0, np.intp)
    together = table(sampler, [base.moved(columns)], 1, rows)[0] - value
    allowed = tolerance * np.sqrt(changes.pattern.counts + 1)
    if np.all(abs(together - changes.dot(np.ones(base.x.size))) <= allowed):
        return none, none, none
    first, second, found = none, none, np.zeros((0, rows), bool)
    for level in reversed(range(int(columns.size - 1).bit_length())):
        blocks = np.split(columns, range(2**level, columns.size, 2**level))
        halves = np.arange(0, len(blocks), 2)
        first = np.concatenate((halves, (2 * first[:, None] + (0, 0, 1, 1)).ravel()))
        second = np.concatenate((halves + 1, (2 * second[:, None] + (0, 1, 0, 1)).ravel()))
        first, second = first[second < len(blocks)], second[second < len(blocks)]
        if level:
            alone = table(sampler, map(base.moved, blocks), len(blocks), rows) - value
        else:
            alone = changes.csr[:, columns].toarray().T
        both = (np.concatenate((blocks[a], blocks[b])) for a, b in zip(first, second, strict=True))
        mixed = table(sampler, map(base.moved, both), first.size, rows) - value
        found = ~(abs(mixed - alone[first] - alone[second]) <= tolerance)
        kept = found.any(axis=1)
        first, second, found = first[kept], second[kept], found[kept]
        if first.size > MAX_PAIRS_PER_VARIABLE * columns.size:
            return None
    pair, row = found.nonzero()
    return row, columns[first[pair]], columns[second[pair]]


def all_pairs(pattern: Pattern) -> tuple[Indices, Indices]:
    """The two entries of every pair that shares a row."""
    parts = [np.zeros((2, 0), np.intp)]
    for gap in range(1, int(pattern.counts.max(initial=0))):
        first = np.flatnonzero(pattern.rows[gap:] == pattern.rows[:-gap])
        parts.append(np.array((first, first + gap)))
    first, second = np.concatenate(parts, axis=1)
    return first, second


def square_pattern(
    responds: Callable[[Mask], Mask], n: int, widest: int, most_wide: int
) -> tuple[Pattern, Mask] | None:
    """The pattern of a square Jacobian, in a number of calls that grows as log n.

    `responds` gives the rows that change when some variables move. Blocks of variables that share
    no row are split together. Rows with more than `widest` entries are left empty, and marked;
    the result is None if there are more than `most_wide` such rows, or too many colours.
    """
    width, columns = _BRANCHES ** ((int(n - 1).bit_length() + 1) // 2), np.arange(n)
    pattern, is_wide = Pattern.from_keys((n, 1), columns), np.zeros(n, bool)
    while width > 1:
        colours, width = group_columns(pattern), width // _BRANCHES
        if (count := int(colours.max()) + 1) > 2 * widest:
            return None
        blocks, shape = columns // width, (n, -(-n // width))
        probe_of = colours[blocks // _BRANCHES] * _BRANCHES + blocks % _BRANCHES
        seen = np.zeros((count * _BRANCHES, n), bool)
        for probe in np.flatnonzero(np.bincount(probe_of)):
            seen[probe] = responds(probe_of == probe)
        rows = np.repeat(pattern.rows.astype(np.int64), _BRANCHES)
        parts = (_BRANCHES * pattern.columns[:, None] + np.arange(_BRANCHES)).ravel()
        kept = seen[colours[parts // _BRANCHES] * _BRANCHES + parts % _BRANCHES, rows]
        kept &= parts < shape[1]
        is_wide |= np.bincount(rows[kept], minlength=n) > widest
        if np.count_nonzero(is_wide) > most_wide:
            return None
        kept &= ~is_wide[rows]
        pattern = Pattern.from_keys(shape, rows[kept] * shape[1] + parts[kept])
    return pattern, is_wide
