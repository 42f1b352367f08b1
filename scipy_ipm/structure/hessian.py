"""A sparse Hessian from coloured differences of a supplied gradient."""

from __future__ import annotations

from collections.abc import Callable
from math import isqrt

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite, irregular, one_norm, scatter
from ..derivatives.differences import Domain
from ..derivatives.layout import GroupedLayout, group_columns, sampler_of
from ..derivatives.noise import inward_step
from ..linalg.matrix import Pattern, Sparse
from .patterns import square_pattern
from .probe_point import StructureMismatch, probe_point_near

Gradient = Callable[[Array], Array]

# Entries in a row, or half of √n, and the rows that have more: beyond, L-BFGS costs less.
_WIDEST, _MOST_WIDE = 30, 10
_TRIED = 3  # variables, of which one at least must leave most of the gradient as it is
_THIN, _SAMPLES = 0.25, 10  # the widest row meets a sample by this chance, and all by its power
_STEP = 1e-7  # in sizes; a little over √ε, as a gradient's terms often cancel
_ROUNDING = 100 * EPSILON  # of those terms
_SAME, _WRONG = 1e-4, 0.1  # of a product's terms: the Hessian is kept, or its pattern is doubted


class ColouredHessian:
    """The columns of `is_wide` rows are differenced alone, and give those rows by symmetry."""

    def __init__(self, keys: Indices, is_wide: Mask, domain: Domain) -> None:
        n, wide = is_wide.size, np.flatnonzero(is_wide)
        self.keys, self.is_wide, self._domain = keys, is_wide, domain
        row, column = np.divmod(keys, n)
        is_narrow = ~(is_wide[row] | is_wide[column])
        narrow = np.union1d(keys[is_narrow], (column * n + row)[is_narrow])
        colours = group_columns(Pattern.from_keys((n, n), narrow))
        colours[wide] = colours.max() + 1 + np.arange(wide.size)
        measured = np.union1d(narrow, (np.arange(n)[:, None] * n + wide).ravel())
        self.layout = GroupedLayout(Pattern.from_keys((n, n), measured), colours)
        row, column = np.divmod(measured, n)
        self._shares = np.where(is_wide[row] == is_wide[column], 0.5, 1.0)
        both = np.concatenate((measured, column * n + row))
        self._pattern, self._places = Pattern.merging((n, n), both)
        self._last: Sparse | None = None

    def at(self, gradient: Gradient, x: Array) -> Sparse:
        """The Hessian: the last one, if that passes the test. Raises `StructureMismatch`."""
        domain, layout, here = self._domain, self.layout, gradient(x)
        length = _STEP * domain.scales(x)
        step = inward_step(x, length * irregular(x.size), domain.lower, domain.upper)
        change = gradient(x + step) - here

        def errors(hessian: Sparse) -> tuple[Array, Array]:
            sizes = Sparse(hessian.pattern, abs(hessian.data))
            rounding = _ROUNDING * (abs(here) + sizes.dot(abs(x)))
            error = np.maximum(abs(change - hessian.dot(step)) - rounding, 0.0)
            return error * length, sizes.dot(abs(step)) * length

        if self._last is not None:
            error, terms = errors(self._last)
            if np.all(error <= _SAME * terms):
                return self._last
        moved = x + inward_step(x, length, domain.lower, domain.upper)
        free = np.flatnonzero(moved != x)
        changes = layout.sample(sampler_of(gradient), x, moved, free) - layout.of_rows(here)
        halves = np.nan_to_num(
            self._shares * changes / layout.of_columns(moved - x), False, 0, 0, 0
        )
        data = scatter(self._places, np.concatenate((halves, halves)), self._pattern.columns.size)
        self._last = Sparse(self._pattern, data)
        error, terms = errors(self._last)
        if one_norm(error) > _WRONG * one_norm(terms):
            raise StructureMismatch(x, np.zeros(0, np.intp))
        return self._last


def coloured_hessian(
    gradient: Gradient, x: Array, domain: Domain, earlier: ColouredHessian | None
) -> ColouredHessian | None:
    """Find the pattern near `x`, and add the `earlier` one. None if it is not sparse."""
    base, n = probe_point_near(x, domain), x.size
    if not all_finite(here := gradient(base.x)):
        return None

    def responds(moves: Mask) -> Mask:
        is_changed: Mask = gradient(base.x + moves * base.steps) != here
        return is_changed

    widest = min(max(_WIDEST, isqrt(n) // 2), n // 4)
    if _looks_dense(responds, np.flatnonzero(base.steps), n, widest):
        return None
    if (found := square_pattern(responds, n, widest, _MOST_WIDE)) is None:
        return None
    keys, is_wide = found[0].keys(), found[1]
    if earlier is not None:
        keys, is_wide = np.union1d(keys, earlier.keys), is_wide | earlier.is_wide
    return ColouredHessian(keys, is_wide, domain)


def _looks_dense(responds: Callable[[Mask], Mask], free: Indices, n: int, widest: int) -> bool:
    """Whether a few calls show that a search would meet too many rows above the `widest`."""
    random, every = np.random.default_rng(0), np.arange(n)
    tried = random.choice(free, _TRIED, replace=False)
    if all(np.count_nonzero(responds(every == j)) > widest for j in tried):
        return True
    # Only a far wider row responds to each of several thin samples of the variables.
    is_wide, count = np.ones(n, bool), max(int(_THIN * n / widest), 1)
    for _ in range(_SAMPLES):
        is_wide &= responds(np.isin(every, random.choice(free, count)))
        if np.count_nonzero(is_wide) <= _MOST_WIDE:
            return False
    return True
