"""Models of the Hessian that are learned from steps and the changes in gradient over them."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..linalg.matrix import Matrix, to_dense

_DAMPING = 0.2
_LEAST_SHRINK = 0.1
_SKIP = 1e-8


class Curvature(NamedTuple):
    """The matrix `matrix + shift I - basis middle⁻¹ basisᵀ`. Absent parts are zero."""

    matrix: Matrix | None = None
    shift: float | Array = 0.0
    basis: Array | None = None
    middle: Array | None = None

    def dot(self, vector: Array) -> Array:
        """The product with a vector."""
        product = self.shift * vector
        if self.matrix is not None:
            product += self.matrix.dot(vector)
        if self.basis is not None and self.middle is not None:
            product -= self.basis.dot(np.linalg.solve(self.middle, vector.dot(self.basis)))
        return product

    def dense(self, size: int) -> Array:
        """The matrix as an array, which may be `matrix` itself."""
        dense = np.zeros((size, size)) if self.matrix is None else to_dense(self.matrix)
        if not isinstance(self.shift, float) or self.shift:
            dense = dense + self.shift * np.eye(size)
        if self.basis is not None and self.middle is not None:
            dense = dense - self.basis.dot(np.linalg.solve(self.middle, self.basis.T))
        return dense


class QuasiNewton(Protocol):
    """A Hessian model. It starts as a multiple of the identity, which may be zero."""

    def update(self, step: Array, change: Array) -> None:
        """Learn that the gradient changed by `change` over `step`."""

    def curvature(self) -> Curvature:
        """The current model."""

    def export(self) -> Array:
        """The model as one array: the matrix, or the steps stacked on the changes."""

    def load(self, exported: Array) -> None:
        """Adopt an exported model, if it is of this kind."""


def _damped(step: Array, change: Array, predicted: Array) -> tuple[Array, float, float]:
    """Powell's blend of the change with the model's prediction, which keeps sᵀy positive."""
    actual, expected = float(step.dot(change)), float(step.dot(predicted))
    if actual >= _DAMPING * expected:
        return change, actual, expected
    weight = (1 - _DAMPING) * expected / (expected - actual)
    return weight * change + (1 - weight) * predicted, _DAMPING * expected, expected


class _DenseModel:
    def __init__(self, size: int, initial: float) -> None:
        self._matrix: Array = initial * np.eye(size)
        self._is_fresh = True

    def curvature(self) -> Curvature:
        return Curvature(self._matrix)

    def export(self) -> Array:
        return self._matrix.copy()

    def load(self, exported: Array) -> None:
        if exported.shape == self._matrix.shape:
            self._matrix, self._is_fresh = exported.copy(), False


class DenseBFGS(_DenseModel):
    """BFGS with full memory, Powell's damping and Al-Baali's self-scaling."""

    def update(self, step: Array, change: Array) -> None:
        matrix, actual = self._matrix, float(step.dot(change))
        if self._is_fresh and actual > 0:
            matrix, self._is_fresh = actual / float(step.dot(step)) * np.eye(step.size), False
        predicted = matrix.dot(step)
        expected = float(step.dot(predicted))
        if 0 < actual < expected:  # BFGS corrects too little curvature much faster than too much
            shrink = max(actual / expected, _LEAST_SHRINK)
            matrix, predicted = shrink * matrix, shrink * predicted
        change, actual, expected = _damped(step, change, predicted)
        if actual > 0 and expected > 0:
            gained, lost = change / sqrt(actual), predicted / sqrt(expected)
            self._matrix = matrix + (gained[:, None] * gained - lost[:, None] * lost)


class DenseSR1(_DenseModel):
    """The symmetric rank-one update, which can learn negative curvature."""

    def update(self, step: Array, change: Array) -> None:
        if self._is_fresh and self._matrix[0, 0]:
            along = float(step.dot(change)) / float(step.dot(step))
            if along > 0:
                self._matrix = 0.5 * along * np.eye(step.size)
        self._is_fresh = False
        error = change - self._matrix.dot(step)
        along = float(error.dot(step))
        if along * along > _SKIP**2 * error.dot(error) * step.dot(step):
            self._matrix = self._matrix + error[:, None] * (error / along)


class LimitedBFGS:
    """L-BFGS in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, size: int, initial: float, memory: int) -> None:
        self._steps, self._changes = np.zeros((0, size)), np.zeros((0, size))
        self._memory = memory
        self._model = Curvature(shift=initial)

    def update(self, step: Array, change: Array) -> None:
        length = sqrt(step.dot(step))
        step, change = step / length, change / length
        if not step.dot(change) > _SKIP * sqrt(change.dot(change)):
            change = _damped(step, change, self._model.dot(step))[0]
        shift = float(step.dot(change))
        if not shift > _SKIP * sqrt(change.dot(change)):
            return
        oldest = max(len(self._steps) + 1 - self._memory, 0)
        steps = self._steps = np.vstack((self._steps[oldest:], step))
        changes = self._changes = np.vstack((self._changes[oldest:], change))
        count, products = len(steps), steps.dot(changes.T)
        middle = np.empty((2 * count, 2 * count))
        middle[:count, :count] = steps.dot(steps.T) / shift
        middle[:count, count:] = np.tril(products, -1) / shift
        middle[count:, :count] = middle[:count, count:].T
        middle[count:, count:] = -np.diag(products.diagonal())
        self._model = Curvature(None, shift, np.vstack((steps, changes)).T, middle)

    def curvature(self) -> Curvature:
        return self._model

    def export(self) -> Array:
        return np.array((self._steps, self._changes))

    def load(self, exported: Array) -> None:
        if exported.ndim == 3:
            for step, change in zip(*exported, strict=True):
                self.update(step, change)
