"""L-BFGS for the inverse Hessian, over variables of which some are held at their bounds."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, Indices

_SKIP = 1e-8  # A pair is skipped if the cosine between its step and gradient change is below this.


class InverseLBFGS:
    """The last steps S and changes in gradient Y, and their inner products.

    The two-loop recursion runs on those products, so that it reads S and Y only twice.
    """

    def __init__(self, size: int, initial: float, memory: int) -> None:
        self._pairs = np.zeros((2 * memory, size))  # rows s₀, y₀, s₁, y₁, ...
        self._products = np.zeros((2 * memory, memory))  # each row of `_pairs` times each y
        self._lengths = np.zeros(memory)  # sᵀs
        self._order: list[int] = []  # the slots in use, oldest first
        self._inverse, self._filled = 1 / initial, 0

    def update(self, step: Array, change: Array) -> None:
        """Learn that the gradient changed by `change` over `step`."""
        length, along = float(step.dot(step)), float(step.dot(change))
        if not _SKIP**2 * length * float(change.dot(change)) < along * abs(along) < np.inf:
            return
        unused = [k for k in range(self._lengths.size) if k not in self._order]
        self._order.append(k := unused[0] if unused else self._order.pop(0))
        used = self._filled = max(self._filled, 2 * k + 2)
        self._pairs[2 * k], self._pairs[2 * k + 1], self._lengths[k] = step, change, length
        self._products[:used, k] = self._pairs[:used].dot(change)
        self._products[2 * k + 1] = self._products[1::2, k]
        self._inverse = along / self._products[2 * k + 1, k]  # Shanno and Phua's scaling

    def hold(self, variables: Indices) -> None:
        """Forget these variables' part in the pairs, which then describe the others alone."""
        part = self._pairs[:, variables]
        self._pairs[:, variables], before = 0.0, self._products[1::2].diagonal().copy()
        self._products -= part.dot(part[1::2].T)
        along = self._products[::2].diagonal()
        # A pair that has lost nearly all its length is left with the rounding of that subtraction.
        is_valid = (along > _SKIP * np.sqrt(self._lengths * before)) & (
            self._products[1::2].diagonal() > _SKIP * before
        )
        self._order = [k for k in self._order if is_valid[k]]

    def solve(self, vector: Array) -> Array:
        """The product of the inverse model with a vector."""
        order, pairs, inverse = np.array(self._order), self._pairs[: self._filled], self._inverse
        if not order.size:
            return inverse * vector
        along, weights = pairs.dot(vector), np.zeros(len(pairs))
        mixed, changes = (self._products[2 * order + kind][:, order] for kind in (0, 1))
        # Both loops are solves with the upper triangle of SᵀY (Byrd, Nocedal and Schnabel).
        first = lapack.dtrtrs(mixed, along[2 * order])[0]
        left = mixed.diagonal() * first + inverse * (changes.dot(first) - along[2 * order + 1])
        weights[2 * order] = lapack.dtrtrs(mixed, left, trans=1)[0]
        weights[2 * order + 1] = -inverse * first
        product: Array = weights.dot(pairs)
        product += inverse * vector
        return product

    def forget(self) -> bool:
        """Drop all pairs. False if there were none."""
        had_pairs, self._order = bool(self._order), []
        return had_pairs

    def export(self) -> Array:
        """The steps stacked on the changes."""
        order = np.array(self._order, np.intp)
        return self._pairs[np.array((2 * order, 2 * order + 1))]

    def load(self, exported: Array) -> None:
        """Adopt exported pairs."""
        if exported.ndim == 3:
            for step, change in zip(*exported, strict=True):
                self.update(step, change)
