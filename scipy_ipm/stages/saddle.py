"""Looks for negative curvature along the active limits, before a stationary point is returned.

An iteration converges to a saddle only if symmetry has kept it from ever moving across it. So the
search leaves out the directions in which the iterates have moved, and is often free.
"""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array, Mask, all_finite, dot, irregular, max_norm, two_norm
from ..linalg.matrix import row_maxima, to_dense, to_scipy
from ..problem.base import Point, Problem
from ..problem.interior import push_inside
from ..problem.probing import probe_at
from ..termination.case import Case, Lead
from ..termination.errors import ACCEPTABLE
from .outcome import Claim

_ENTRIES = 10**6  # of the active rows; beyond, a basis for them costs more than the solve
_HOLDS = 1e-6  # of the objective's scale: a smaller multiplier holds nothing
_EXPLORED = 1e-4  # in sizes; a smaller move may have been the differences' error
_INDEPENDENT = 1e-9  # of a row of length 1
_PROBE = 1e-3  # in sizes: a gradient's change over this has three digits
_NEGATIVE = 2e-3  # of the largest curvature or the scale; less may be that error
_SETTLED = 0.1, 0.5  # of a Ritz value: with less residual, at first and later, it is the least
# Gradients to spend: of the iterations; all, if there were none.
_FEWEST, _SHARE, _MOST = 3, 0.25, 30
_STEPS = 1e-2, 0.1, 0.5  # in sizes, along the direction found


def leave_saddle(case: Case, claim: Claim, iterations: int) -> Lead | None:
    """A clearly lower point along a direction of negative curvature, if one is found."""
    problem, point, knowledge = case.problem, claim.point, claim.knowledge
    if not case.options.saddles or claim.is_convex or knowledge is None:
        return None
    assert point.gradient is not None
    if (
        iterations
        and not np.count_nonzero(point.gradient)
        and point.objective == case.first_objective
    ):
        return None  # the objective is constant
    x = point.x
    sizes = np.maximum(abs(x), knowledge.scaling.sizes[: x.size])
    scale = max(max_norm(point.gradient * sizes), knowledge.curvature)
    is_free = abs(point.z) * sizes <= _HOLDS * scale
    if (
        np.count_nonzero(is_free)
        <= np.count_nonzero(problem.row_lower == problem.row_upper)
        <= x.size
    ):
        return None  # no direction is left, unless equalities are dependent
    is_cramped = is_free & (np.minimum(x - problem.lower, problem.upper - x) < _PROBE * sizes)
    trail = None if np.count_nonzero(is_cramped) else claim.trail
    if (basis := _closed(problem, point, sizes * is_free, scale, trail)) is None:
        return None
    if (unexplored := np.count_nonzero(is_free) - basis.shape[1]) <= 0:
        return None
    is_brief = iterations <= 1 or not problem.lacks_curvature
    budget = min(
        unexplored, _MOST if is_brief else min(max(int(_SHARE * iterations), _FEWEST), _MOST)
    )
    product = _products(problem, point, sizes, is_cramped)
    direction = _negative_direction(product, basis, is_free, budget, scale)
    if direction is None:
        return None
    return _lower_point(problem, point, direction * sizes, max(abs(point.objective), scale))


def _closed(
    problem: Problem, point: Point, sizes: Array, scale: float, trail: Array | None
) -> Array | None:
    """An orthonormal basis, in scaled variables, of the active rows' normals and the moves made."""
    assert point.jacobian is not None
    parts, n = [np.zeros((0, sizes.size))], sizes.size
    if point.y.size:
        lengths = row_maxima(point.jacobian, sizes)
        is_held = (abs(point.y) * lengths > _HOLDS * scale) | (
            problem.row_lower == problem.row_upper
        )
        rows = (is_held & (lengths > 0)).nonzero()[0]
        if rows.size * n > _ENTRIES:
            return None
        is_dense = isinstance(point.jacobian, np.ndarray)
        normals = (
            to_dense(point.jacobian)[rows] if is_dense else to_scipy(point.jacobian)[rows].toarray()
        )
        parts.append(normals * sizes / (_INDEPENDENT * lengths[rows, None]))
    if trail is not None:
        parts.append((trail - point.x) * np.where(sizes > 0, 1 / (_EXPLORED * sizes), 0.0))
    columns = np.concatenate(parts).T
    if not (columns.size and all_finite(columns)):
        return columns[:, :0]
    factors, _, reflectors, *_ = lapack.dgeqp3(columns, 3 * columns.shape[1] + 3)
    rank = int(np.count_nonzero(abs(factors.diagonal()) > 1))
    if rank == n:
        return np.eye(n)
    basis: Array = (
        lapack.dorgqr(factors[:, :rank], reflectors[:rank])[0] if rank else columns[:, :0]
    )
    return basis


def _products(
    problem: Problem, point: Point, sizes: Array, is_cramped: Mask
) -> Callable[[Array], Array]:
    """Products with the Hessian of the Lagrangian, in scaled variables."""
    if not problem.lacks_curvature:
        hessian = problem.hessian(point.x, point.y, 1.0)
        return lambda v: 0 * v if hessian is None else sizes * hessian.dot(sizes * v)

    def gradient(x: Array) -> Array:
        there = problem.differentiate(probe_at(problem, x))
        return there.lagrangian_gradient(point.y) if there.is_finite() else np.nan * x

    base, at_base = point.x, point.lagrangian_gradient(point.y)
    if np.count_nonzero(is_cramped):  # probes must have room on both sides
        base = np.where(
            is_cramped, push_inside(base, problem.lower, problem.upper, sizes, _PROBE), base
        )
        at_base = gradient(base)
    return lambda v: sizes * (gradient(base + _PROBE * sizes * v) - at_base) / _PROBE


def _negative_direction(
    product: Callable[[Array], Array], basis: Array, is_free: Mask, budget: int, scale: float
) -> Array | None:
    """Lanczos' method outside the `basis`, until the least curvature's sign is known."""
    n = is_free.size
    vectors, images = np.zeros((0, n)), np.zeros((0, n))
    vector: Array = (irregular(n) - 0.5 * irregular(2 * n)[n:] ** 2 - 0.4) * is_free
    for count in range(budget):
        length = two_norm(vector)
        for _ in range(2):  # twice is enough for orthogonality
            vector = vector - basis.dot(vector.dot(basis)) - vectors.dot(vector).dot(vectors)
        if not (left := two_norm(vector)) > _NEGATIVE * length:
            return None
        vectors = np.vstack((vectors, vector / left))
        vector = product(vectors[-1]) * is_free
        if not all_finite(vector):
            return None
        images = np.vstack((images, vector - basis.dot(vector.dot(basis))))
        reduced = vectors.dot(images.T)
        values, weights = np.linalg.eigh(0.5 * (reduced + reduced.T))
        direction: Array = weights[:, 0].dot(vectors)
        if values[0] < -_NEGATIVE * max(values[-1], _NEGATIVE * scale):
            return direction / max_norm(direction)
        residual = two_norm(weights[:, 0].dot(images) - values[0] * direction)
        if residual < _SETTLED[count > 0] * values[0]:
            return None
    return None


def _lower_point(problem: Problem, point: Point, direction: Array, scale: float) -> Lead | None:
    """The furthest of a few steps, on either side, that lower the Lagrangian more and more."""
    is_unpriced = (point.y == 0) & (problem.row_lower < problem.row_upper)
    outside, found = problem.violations(point.constraints), None
    for side in (1.0, -1.0):
        lowest = 0.0
        for step in _STEPS:
            probe = probe_at(problem, point.x + side * step * direction)
            change = (
                probe.objective
                - point.objective
                + dot(point.y, probe.constraints - point.constraints)
            )
            is_outside = np.count_nonzero(
                (problem.violations(probe.constraints) > outside) & is_unpriced
            )
            if is_outside or not (isfinite(change) and change < lowest):
                break
            lowest = change
            found = Lead(probe.x, np.zeros(probe.x.size)) if change < -ACCEPTABLE * scale else None
        if found is not None:
            return found
    return None
