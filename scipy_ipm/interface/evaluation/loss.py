"""The losses of `scipy.optimize.least_squares`, as a change of residuals.

The cost is `C² Σ ρ(z) / 2` with `z = (r / C)²`. That is half the sum of the squares of
`r √(ρ / z)`, which is as smooth as ρ is. So the methods need to know only plain squares.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from ...arrays import Array, dot
from .coerce import as_floats

# Each gives ρ(z) and ρ'(z).
_LOSSES: dict[str, Callable[[Array], tuple[Array, Array]] | None] = {
    "linear": None,
    "soft_l1": lambda z: (2 * z / ((root := np.sqrt(1 + z)) + 1), 1 / root),
    "huber": lambda z: (np.minimum(z, 2 * (root := np.sqrt(np.maximum(z, 1))) - 1), 1 / root),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z)),
}


class Loss:
    """A `loss` with its scale C. It holds only what it was given, and so can be pickled."""

    def __init__(self, loss: Any, scale: Any) -> None:
        if not (callable(loss) or (isinstance(loss, str) and loss in _LOSSES)):
            raise ValueError(f"loss must be callable or one of {tuple(_LOSSES)}, not {loss!r}.")
        if not (isinstance(scale, Real) and 0 < float(scale) < inf):
            raise ValueError(f"f_scale must be a positive number, not {scale!r}.")
        self._loss, self._scale, self.is_linear = loss, float(scale), loss == "linear"

    def cost(self, residuals: Array) -> float:
        """The objective."""
        if self.is_linear:
            return 0.5 * dot(residuals, residuals)
        with np.errstate(all="ignore"):
            if not np.isfinite(residuals).all():  # A bounded loss would hide an overflow.
                return float(abs(residuals).sum())
            return 0.5 * self._scale**2 * float(self._at(residuals)[1].sum())

    def starts_at_zero(self, count: int) -> bool:
        """Whether ρ(0) = 0 for each of so many residuals, as the change of residuals needs."""
        return not (callable(self._loss) and self._at(np.zeros(count))[1].any())

    def roots(self, residuals: Array) -> Array:
        """The residuals whose plain squares have the same cost."""
        return residuals if self.is_linear else residuals * self._factors(residuals)[0]

    def root_slopes(self, residuals: Array) -> Array:
        """The derivative of each of the `roots` by its residual."""
        factors, slopes = self._factors(residuals)
        return np.where(factors > 0, slopes / factors, 0.0)

    def influence(self, residuals: Array) -> Array:
        """The derivative of the cost by each residual."""
        return residuals if self.is_linear else residuals * self._at(residuals)[2]

    def _factors(self, residuals: Array) -> tuple[Array, Array]:
        squares, values, slopes = self._at(residuals)
        return np.sqrt(np.where(squares > 0, values / squares, slopes)), slopes

    def _at(self, residuals: Array) -> tuple[Array, Array, Array]:
        """z, ρ(z) and ρ'(z)."""
        squares = np.square(residuals / self._scale)
        if not callable(self._loss):
            named = _LOSSES[self._loss]
            assert named is not None
            return squares, *named(squares)
        table = as_floats(self._loss(squares.copy()), "loss returned")
        if table.shape != (3, squares.size):
            raise ValueError(f"loss returned shape {table.shape}, expected {(3, squares.size)}.")
        if np.count_nonzero(table[0] < 0):
            raise ValueError("loss returned a negative value. Shift it so that it starts at 0.")
        return squares, table[0], table[1]
