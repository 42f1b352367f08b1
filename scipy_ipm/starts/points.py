"""Where the solves start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, Mask

_DECADES = 100.0  # A range of one sign is spread by logarithms if its ends differ by this factor.
# Bounds are taken to stand for none beyond this many sizes, and for zero within its inverse.
_PLAUSIBLE = 1e4
_SPREAD = 2.0  # Without a bound, starts lie within this many sizes of x0.
_FACTOR = 10.0  # A variable that is only kept from changing its sign varies by up to this factor.
_TRIES, _PULL = 24, 0.7  # A start has so many spares. The later half close in on x0 at this rate.
_MAX_DIMENSION = 20_000  # Sobol's sequence has about so many dimensions. More variables reuse them.
_AHEAD = 2  # Points are drawn for this many further doublings of the index.


class StartPoints:
    """The user's `given` points, or a scrambled Sobol sequence that is the same in every run."""

    def __init__(self, x0: Array, lower: Array, upper: Array, given: int | Array) -> None:
        self._x0 = x0 = np.clip(np.nan_to_num(x0), lower, upper)
        self._given = np.zeros((0, x0.size)) if isinstance(given, int) else given
        self.count = given if isinstance(given, int) else len(given) + 1
        self._bounds = lower, upper
        self._drawn: dict[int, Array] = {}
        # A range below zero is mirrored, so that only positive ones need a rule.
        self._signs = np.where((upper <= 0) & (lower < 0), -1.0, 1.0)
        x0, (lower, upper) = self._signs * x0, np.sort(self._signs * np.array([lower, upper]), 0)
        self._low, self._high, self._is_logarithmic = _ranges(x0, lower, upper)

    def __getitem__(self, index: int) -> Array:
        """The start with this index."""
        if index > len(self._given):
            return self._point(self._fractions(0, index - 1))
        point: Array = np.clip(self._given[index - 1], *self._bounds) if index else self._x0
        return point

    def spares(self, index: int) -> Iterator[Array]:
        """What replaces an undefined start. No start's spares depend on another's."""
        for attempt in range(1, _TRIES):
            point = self._point(self._fractions(attempt, index))
            yield self._x0 + _PULL ** max(2 * attempt - _TRIES, 0) * (point - self._x0)

    def _fractions(self, seed: int, index: int) -> Array:
        """The point with this index in the unit cube."""
        from scipy.stats import qmc  # This import takes longer than most solves.

        if index >= len(self._drawn.get(seed, ())):
            sequence = qmc.Sobol(min(self._x0.size, _MAX_DIMENSION), seed=seed)
            self._drawn[seed] = sequence.random_base2(index.bit_length() + _AHEAD)
        return np.resize(self._drawn[seed][index], self._x0.size)

    def _point(self, fractions: Array) -> Array:
        low, high = self._low, self._high
        with np.errstate(all="ignore"):
            spread = np.where(
                self._is_logarithmic,
                low * (high / low) ** fractions,
                low + fractions * (high - low),
            )
        point: Array = np.clip(self._signs * spread, *self._bounds)
        return point


def _ranges(x0: Array, lower: Array, upper: Array) -> tuple[Array, Array, Mask]:
    """Each variable's range of starts, and whether it is spread by logarithms."""
    sizes = np.where(x0 == 0, 1.0, abs(x0))
    furthest = _PLAUSIBLE * np.maximum(sizes, 1.0)
    is_spanned = (lower > 0) & (upper < np.inf) & (upper > _DECADES * lower)
    has_top, has_bottom = upper - x0 < furthest, x0 - lower < furthest
    is_guard = (lower >= 0) & (_PLAUSIBLE * lower < np.minimum(x0, 1.0))  # as of a logarithm
    # Beside a guard, a modest upper bound gives a share or a length its natural range.
    is_spanned &= ~(is_guard & (upper < _DECADES * x0))
    is_scale = (lower >= 0) & (x0 > 0) & ~has_top & ~is_spanned & (is_guard | (lower > 0))
    low = np.where(has_bottom, lower, x0 - _SPREAD * sizes)
    high = np.where(has_top, upper, x0 + _SPREAD * sizes)
    low = np.where(has_top | is_scale, low, np.maximum(low, x0 - _SPREAD * sizes))
    high = np.where(has_bottom, high, np.minimum(high, x0 + _SPREAD * sizes))
    low = np.where(is_scale, np.maximum(lower, x0 / _FACTOR), np.where(is_spanned, lower, low))
    high = np.where(is_scale, np.minimum(_FACTOR * x0, upper), np.where(is_spanned, upper, high))
    return low, high, is_spanned | is_scale
