"""SQP with the Lagrangian's own Hessian, which is made convex where it is not."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np
from scipy.linalg import lapack

from ...arrays import TINY, Array, all_finite, dot, max_norm, smallest
from ...linalg.matrix import Matrix, to_dense
from ...model.free_space import INDEPENDENT
from .method import SequentialQP

_SINGULAR = 1e-12  # A matrix is singular if a pivot is below this fraction of its diagonal entry.
# No eigenvalue is left below these fractions of the Hessian, and of its Schur complement.
_LEAST_CURVATURE, _LEAST_ACROSS = 1e-10, 1e-8
# Nor may one be so small that a step would be this many radii long, along or across the limits.
_LONGEST_ALONG, _LONGEST_ACROSS = 3.0, 1e2
_BOLDER = 0.25  # After a full step along negative curvature, its flipped value shrinks by this.
_SETTLED = 1e-9  # A step that gains less of the scale than this leaves the Hessian as it is.


class NewtonSQP(SequentialQP):
    """Newton's method on the limits that the subproblem finds active."""

    @property
    def hessian(self) -> Array:
        return self._hessian

    def curvature(self) -> tuple[None, Callable[[Array], Matrix | None] | None]:
        scaling, hessian = self.problem.scaling, self._hessian
        return None, None if self._is_constant else lambda _: scaling.unscaled(hessian)

    def _begin(self, seed: Array | None) -> None:
        self.matrix = np.diag(self.sizes**-2)
        self._hessian, self._flip = 0 * self.matrix, 1.0
        if not self._is_constant:
            self._evaluate()

    def _learn(self, move: Array, change: Array) -> None:
        # At its full value, a flipped curvature only doubles the distance from a saddle.
        is_concave = self.step_size >= 1 and dot(move, change) < 0
        self._flip = _BOLDER * self._flip if is_concave else 1.0
        if not (self.is_finishing and self.gain <= _SETTLED * self.scale):
            self._evaluate()

    def _evaluate(self) -> None:
        problem, point = self.problem, self.point
        known = problem.hessian(point.x, point.y, 1.0)
        hessian = self._hessian = np.zeros(self.matrix.shape) if known is None else to_dense(known)
        if not all_finite(hessian):
            self._undefined = inf
            return
        factor, failed = lapack.dpotrf(hessian, 1, 0)
        if not failed and smallest(np.square(factor.diagonal()) / hessian.diagonal()) > _SINGULAR:
            self.matrix = hessian
            return
        is_working = (point.y != 0) | (problem.row_lower == problem.row_upper)
        normals, squares = to_dense(point.jacobian)[is_working], self.sizes[:, None] * self.sizes
        if np.count_nonzero(point.z):
            normals = np.concatenate((np.eye(point.x.size)[point.z != 0], normals))
        scaled = hessian * squares, point.gradient * self.sizes, normals * self.sizes
        self.matrix = convexified(*scaled, self._search.radius, self._flip) / squares


def convexified(
    hessian: Array, gradient: Array, normals: Array, radius: float, flip: float
) -> Array:
    """A positive definite matrix with the `hessian`'s Newton step on the limits with `normals`.

    It makes the eigenvalues along those limits positive, the negative ones times `flip`, and then
    those of the Schur complement across them. That leaves the step as it is wherever the reduced
    Hessian is definite.
    """
    n, rank = gradient.size, 0
    if len(normals):
        lengths = np.sqrt(np.square(normals).sum(axis=1)) + TINY
        _, singular, basis, _ = lapack.dgesdd(normals / lengths[:, None])
        rank = int(np.count_nonzero(singular > INDEPENDENT))
    else:
        basis = np.eye(n)
    across, along = basis[:rank], basis[rank:]
    slope = max_norm(gradient) or 1.0
    least = _LEAST_CURVATURE * (max_norm(hessian.ravel()) + slope)
    if rank < n:
        values, vectors, _ = lapack.dsyevd(along.dot(hessian).dot(along.T))
        along = vectors.T.dot(along)
        floor = max(max_norm(along.dot(gradient)) / (_LONGEST_ALONG * radius), least)
        raised = np.maximum(np.maximum(values, -flip * values), floor)
        hessian = hessian + (along.T * (raised - values)).dot(along)
    if rank:
        images = across.dot(hessian)
        schur = images.dot(across.T)
        if rank < n:
            coupling = images.dot(along.T)
            schur -= (coupling / raised).dot(coupling.T)
        values, vectors, _ = lapack.dsyevd(schur)
        across = vectors.T.dot(across)
        floor = max(slope / (_LONGEST_ACROSS * radius), least, _LEAST_ACROSS * max_norm(values))
        hessian = hessian + (across.T * (np.maximum(abs(values), floor) - values)).dot(across)
    return hessian
