"""A sparse Hessian from coloured differences of a supplied gradient."""

from __future__ import annotations

from collections.abc import Callable
from math import isqrt

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite, one_norm, scatter
from ..derivatives.layout import GroupedLayout, group_columns, sampler_of
from ..derivatives.precision import Precision
from ..linalg.matrix import Pattern, Sparse
from ..tolerances import HESSIAN_ERROR
from .patterns import square_pattern
from .probe_point import StructureMismatch, probe_point_near

Gradient = Callable[[Array], Array]

_WIDE_ROW = 30  # A row is wide with more entries than both this and √n / 2, or than n / 4.
_MAX_WIDE_ROWS = 10  # With more wide rows than this, L-BFGS costs less.
_TRIAL_COLUMNS = 3  # The Hessian counts as dense if this many random columns are all wide.
# A row that is only just wide responds to a random sample of the variables with about this
# probability. So it is unlikely to respond to all of this many samples.
_HIT_CHANCE, _SAMPLES = 0.25, 10
# The difference step, relative to a variable's size, is a little over √ε, since a gradient's terms
# often cancel.
_STEP = 1e-7
_ROUNDING = 100 * EPSILON  # Errors below this fraction of the gradient's terms are round-off.
_MISMATCH_ERROR = 0.1  # A larger relative error in a new Hessian's product refutes the pattern.


class ColouredHessian:
    """A Hessian with the entries `keys` (`i n + j`), differenced by colours.

    The columns of `is_wide` rows are differenced alone, and give those rows by symmetry.
    """

    def __init__(self, keys: Indices, is_wide: Mask, precision: Precision) -> None:
        n, wide = is_wide.size, np.flatnonzero(is_wide)
        self.keys, self.is_wide, self._precision = keys, is_wide, precision
        row, column = np.divmod(keys, n)
        is_narrow = ~(is_wide[row] | is_wide[column])
        narrow = _union(keys[is_narrow], (column * n + row)[is_narrow])
        colours = group_columns(Pattern.from_keys((n, n), narrow))
        colours[wide] = colours.max() + 1 + np.arange(wide.size)
        measured = _union(narrow, (np.arange(n)[:, None] * n + wide).ravel())
        self.layout = GroupedLayout(Pattern.from_keys((n, n), measured), colours)
        row, column = np.divmod(measured, n)
        self._shares = np.where(is_wide[row] == is_wide[column], 0.5, 1.0)
        both = np.concatenate((measured, column * n + row))
        self._pattern, self._places = Pattern.merging((n, n), both)
        self._last: Sparse | None = None

    def at(self, gradient: Gradient, x: Array) -> Sparse:
        """The Hessian at `x`, which is the last one if that still predicts a gradient difference.

        Raises `StructureMismatch` if a new one does not.
        """
        precision, layout, here = self._precision, self.layout, gradient(x)
        length = _STEP * precision.scales(x)
        step = precision.generic_step(x, length)
        change = gradient(x + step) - here

        def errors(hessian: Sparse) -> tuple[Array, Array]:
            sizes = Sparse(hessian.pattern, abs(hessian.data))
            rounding = _ROUNDING * (abs(here) + sizes.dot(abs(x)))
            error = np.maximum(abs(change - hessian.dot(step)) - rounding, 0.0)
            return error * length, sizes.dot(abs(step)) * length

        if self._last is not None:
            error, terms = errors(self._last)
            if np.all(error <= HESSIAN_ERROR * terms):
                return self._last
        moved = x + precision.inward(x, length)
        free = np.flatnonzero(moved != x)
        changes = layout.sample(sampler_of(gradient), x, moved, free) - layout.of_rows(here)
        halves = np.nan_to_num(
            self._shares * changes / layout.of_columns(moved - x), False, 0, 0, 0
        )
        data = scatter(self._places, np.concatenate((halves, halves)), self._pattern.columns.size)
        self._last = Sparse(self._pattern, data)
        error, terms = errors(self._last)
        if one_norm(error) > _MISMATCH_ERROR * one_norm(terms):
            raise StructureMismatch(x, np.zeros(0, np.intp))
        return self._last


def coloured_hessian(
    gradient: Gradient, x: Array, precision: Precision, earlier: ColouredHessian | None
) -> ColouredHessian | None:
    """Find the pattern near `x`, and add the `earlier` one. None if it is not sparse."""
    base, n = probe_point_near(x, precision), x.size
    if not all_finite(here := gradient(base.x)):
        return None

    def responds(moves: Mask) -> Mask:
        is_changed: Mask = gradient(base.x + moves * base.steps) != here
        return is_changed

    widest = min(max(_WIDE_ROW, isqrt(n) // 2), n // 4)
    if _looks_dense(responds, np.flatnonzero(base.steps), n, widest):
        return None
    if (found := square_pattern(responds, n, widest, _MAX_WIDE_ROWS)) is None:
        return None
    keys, is_wide = found[0].keys(), found[1]
    if earlier is not None:
        keys, is_wide = _union(keys, earlier.keys), is_wide | earlier.is_wide
    return ColouredHessian(keys, is_wide, precision)


def _union(left: Indices, right: Indices) -> Indices:
    """As `np.union1d`, whose hashing takes many times as long on keys that are nearly sorted."""
    keys = np.sort(np.concatenate((left, right)), kind="stable")
    return keys[np.diff(keys, prepend=-1) > 0]


def _looks_dense(responds: Callable[[Mask], Mask], free: Indices, n: int, widest: int) -> bool:
    """Whether a few calls show that a search would meet too many rows of over `widest` entries."""
    random, every = np.random.default_rng(0), np.arange(n)
    tried = random.choice(free, _TRIAL_COLUMNS, replace=False)
    if all(np.count_nonzero(responds(every == j)) > widest for j in tried):
        return True
    # Only a far wider row responds to each of several small samples of the variables.
    is_wide, count = np.ones(n, bool), max(int(_HIT_CHANCE * n / widest), 1)
    for _ in range(_SAMPLES):
        is_wide &= responds(np.isin(every, random.choice(free, count)))
        if np.count_nonzero(is_wide) <= _MAX_WIDE_ROWS:
            return False
    return True
