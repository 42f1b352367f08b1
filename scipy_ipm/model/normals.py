"""The limits' gradients at a point, and the moves along and across some of them.

Limits are stacked here: the rows, and then the variables. Variables are measured in probe
steps, and each limit by its width, which is the change in it over one such step.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from ..arrays import Array, Mask
from ..linalg.matrix import Matrix, row_maxima, to_dense, to_scipy
from .context import SolveContext
from .system import Projector

_DENSE_UP_TO = 400, 2000  # Up to this many variables and rows, the algebra is dense.


class Normals:
    """Factorises the gradients of each set of held limits once."""

    def __init__(self, jacobian: Matrix, steps: Array, context: SolveContext) -> None:
        self._jacobian, self._steps, self._context = jacobian, steps, context
        self._m, n = jacobian.shape
        self.widths = np.concatenate((row_maxima(jacobian, steps), steps))
        self.is_dense = n <= _DENSE_UP_TO[0] and self._m <= _DENSE_UP_TO[1]
        self._projectors: dict[bytes, Projector] = {}

    def close(self) -> None:
        """Release the factorisations."""
        for projector in self._projectors.values():
            projector.close()
        self._projectors.clear()

    def changes(self, directions: Array) -> Array:
        """The first-order change in each limit, with a column for each row of `directions`."""
        return np.concatenate((self._jacobian.dot(directions.T), directions.T))

    def parts(self, is_held: Mask) -> tuple[Mask, Mask]:
        """The held rows that have a slope, and the variables that are not held."""
        return is_held[: self._m] & (self.widths[: self._m] > 0), ~is_held[self._m :]

    def block(self, is_held: Mask, is_sparse: bool) -> Any:
        """The Jacobian of the held rows in the free variables, scaled to steps and widths."""
        rows, free = self.parts(is_held)
        widths, steps = self.widths[: self._m][rows], self._steps[free]
        if not is_sparse:
            return to_dense(self._jacobian)[rows][:, free] * steps / widths[:, None]
        block = self._sparse[np.flatnonzero(rows)][:, np.flatnonzero(free)]
        if not (widths.size and steps.size):
            return block
        return (diags_array(1 / widths) @ block @ diags_array(steps)).tocsr()

    def projector(self, is_held: Mask) -> Projector:
        """The projector onto the null space of the held limits, cached for each set of them."""
        if (key := is_held.tobytes()) not in self._projectors:
            self._projectors[key] = Projector(self.block(is_held, not self.is_dense), self._context)
        return self._projectors[key]

    def moves(self, scaled: Array, is_held: Mask) -> Array:
        """Convert a vector or rows from the projector's coordinates to moves of all variables."""
        free = ~is_held[self._m :]
        if scaled.shape[-1] == free.size:  # Nothing is held, and masks are slow.
            return scaled * self._steps
        moves = np.zeros((*scaled.shape[:-1], free.size))
        moves[..., free] = scaled * self._steps[free]
        return moves

    def tangent(self, force: Array, is_held: Mask) -> Array:
        """The move along the held limits that a `force`, such as a gradient, would cause."""
        scaled = (force * self._steps)[~is_held[self._m :]]
        return self.moves(self.projector(is_held).split(scaled)[0], is_held)

    def across(self, shifts: Array, is_held: Mask) -> Array:
        """The shortest move of the free variables that changes the held rows by their `shifts`."""
        rows = self.parts(is_held)[0]
        scaled = shifts[rows] / self.widths[: self._m][rows]
        return self.moves(self.projector(is_held).normal(scaled), is_held)

    @cached_property
    def _sparse(self) -> Any:
        return to_scipy(self._jacobian)
