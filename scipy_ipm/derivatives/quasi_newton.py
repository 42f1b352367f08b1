"""Models of the Hessian that are learned from steps and the changes in gradient over them."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Array, all_finite, dot, quotient
from ..linalg.matrix import Matrix, Product, to_dense

_DAMPING = 0.2  # Powell's damping keeps at least this fraction of the curvature along a step.
_LEAST_SHRINK = 0.1  # Self-scaling multiplies the model by at least the square root of this.
_SKIP = 1e-8  # An update is skipped below this cosine, where it would divide by round-off.
# A step to the edge of a pole or a kink changes the gradient by this many times what the model
# expects. If the model then overestimates a change by the same factor, that update is undone.
_JUMP = 100.0


class Curvature(NamedTuple):
    """`matrix + shift I - basis middle⁻¹ basisᵀ`, plus a matrix that is known by its `product`.

    Absent parts are zero.
    """

    matrix: Matrix | None = None
    shift: float | Array = 0.0
    basis: Array | None = None
    middle: Array | None = None
    product: Product | None = None

    def dot(self, vector: Array) -> Array:
        """The product with a vector."""
        product = self.shift * vector
        if self.product is not None:
            product += self.product(vector)
        if self.matrix is not None:
            product += self.matrix.dot(vector)
        if self.basis is not None and self.middle is not None:
            product -= self.basis.dot(np.linalg.solve(self.middle, vector.dot(self.basis)))
        return product

    def dense(self, size: int) -> Array:
        """The matrix as an array, which may be `matrix` itself."""
        dense = np.zeros((size, size)) if self.matrix is None else to_dense(self.matrix)
        if self.product is not None:
            dense = dense + np.array([self.product(unit) for unit in np.eye(size)])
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


def damped(step: Array, change: Array, predicted: Array) -> tuple[Array, float, float]:
    """Powell's blend of the change with the model's prediction, which keeps sᵀy positive."""
    actual, expected = float(step.dot(change)), float(step.dot(predicted))
    if actual >= _DAMPING * expected:
        return change, actual, expected
    weight = quotient((1 - _DAMPING) * expected, expected - actual)
    return weight * change + (1 - weight) * predicted, _DAMPING * expected, expected


def _inverse(matrix: Array) -> Array | None:
    """The inverse, or None unless the matrix is positive definite."""
    factor, failed = lapack.dpotrf(matrix, 1)
    if failed:
        return None
    inverse_factor = lapack.dtrtri(factor, 1)[0]
    inverse: Array = inverse_factor.T.dot(inverse_factor)
    return inverse if all_finite(inverse) else None


class _DenseModel:
    def __init__(self, size: int, initial: float) -> None:
        self._identity = np.eye(size)
        self.matrix: Array = initial * self._identity
        self._is_fresh = True

    def curvature(self) -> Curvature:
        return Curvature(self.matrix)

    def export(self) -> Array:
        return self.matrix.copy()

    def load(self, exported: Array) -> None:
        if exported.shape == self.matrix.shape:
            self.matrix, self._is_fresh = exported.copy(), False


class DenseBFGS(_DenseModel):
    """BFGS with full memory, Powell's damping and the square root of Al-Baali's self-scaling."""

    def __init__(self, size: int, initial: float) -> None:
        super().__init__(size, initial)
        self._before_jump: Array | None = None

    def update(self, step: Array, change: Array) -> None:
        matrix, actual, predicted = self.matrix, float(step.dot(change)), self.matrix.dot(step)
        if self._is_fresh and 0 < (along := quotient(actual, float(step.dot(step)))) < np.inf:
            matrix, self._is_fresh = along * np.eye(step.size), False
            predicted = matrix.dot(step)
        observed, modelled = float(change.dot(change)), float(predicted.dot(predicted))
        if self._before_jump is not None and modelled > _JUMP**2 * observed:
            matrix, self._before_jump = self._before_jump, None
            predicted = matrix.dot(step)
        elif observed > _JUMP**2 * modelled:
            self._before_jump = matrix
        expected, shrink = float(step.dot(predicted)), 1.0
        if 0 < actual < expected:  # BFGS corrects too little curvature much faster than too much
            shrink = sqrt(max(actual / expected, _LEAST_SHRINK))
        if actual < _DAMPING * shrink * expected:
            change, actual, _ = damped(step, change, shrink * predicted)
        if actual > 0 and expected > 0:
            pair = np.array((change, predicted))
            weights = np.array(((1 / actual,), (-shrink / expected,)))
            # As one product, whose result BLAS adds to a copy of the matrix.
            self.matrix = blas.dgemm(1.0, pair.T, (weights * pair).T, shrink, matrix.T, 0, 1).T


class ReinitialisedBFGS(_DenseModel):
    """BFGS with full memory, whose initial matrix is chosen anew at each step as in L-BFGS.

    That is a multiple of `1 / sizes²`. The inverse is linear in it, so its two parts are updated
    separately. Scaling the whole matrix instead would spoil the curvature that it has learned. The
    steps can be long in unexplored directions, so this model needs a trust radius.
    """

    def __init__(self, sizes: Array, initial: float) -> None:
        self._squares = sizes * sizes
        self.matrix = np.diag(initial / self._squares)
        self._forget()

    def update(self, step: Array, change: Array) -> None:
        if not (along := dot(step, change)) > 0:
            change, along, _ = damped(step, change, self.matrix.dot(step))
        length = dot(step, step / self._squares)
        if not _SKIP * sqrt(length * dot(change, change * self._squares)) < along < np.inf:
            return
        for _ in range(2):  # Retry from a fresh model if rounding has made it indefinite.
            for part in self._parts:
                # H becomes H - w sᵀ - s wᵀ, which is (6.17) of Nocedal and Wright.
                image = part.dot(change)
                share = (dot(image, change) / along + (part is self._parts[0])) / 2
                image = blas.daxpy(step, image, step.size, -share)
                blas.dger(-1 / along, image, step, 1, 1, part, 0, 0, 1)
                blas.dger(-1 / along, step, image, 1, 1, part, 0, 0, 1)
            inverse, *initial = self._parts
            if initial:  # A loaded model has no initial part.
                inverse = inverse + length / along * initial[0]
            if (matrix := _inverse(inverse)) is not None:
                self.matrix = matrix
                return
            self._forget()

    def load(self, exported: Array) -> None:
        if exported.shape == self.matrix.shape and (inverse := _inverse(exported)) is not None:
            self.matrix, self._parts = exported.copy(), [inverse.T]

    def _forget(self) -> None:
        # These are the learned part and the initial one, in the order that BLAS updates in place.
        self._parts = [np.zeros(self.matrix.shape).T, np.diag(self._squares).T]


class DenseSR1(_DenseModel):
    """The symmetric rank-one update, which can learn negative curvature."""

    def update(self, step: Array, change: Array) -> None:
        if self._is_fresh and self.matrix[0, 0]:
            along = quotient(float(step.dot(change)), float(step.dot(step)))
            if 0 < along < np.inf:
                self.matrix = 0.5 * along * np.eye(step.size)
        self._is_fresh = False
        error = change - self.matrix.dot(step)
        along = float(error.dot(step))
        if along * along > _SKIP**2 * float(error.dot(error)) * float(step.dot(step)):
            self.matrix = blas.dger(1 / along, error, error, 1, 1, self.matrix.T).T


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
            change = damped(step, change, self._model.dot(step))[0]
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
