"""Recognises a convex quadratic program, and scales it by its coefficients alone."""

from __future__ import annotations

from collections.abc import Iterable
from math import log, log2
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from ..arrays import EPSILON, Array, dot, irregular, power_of_two
from ..linalg.dense import DenseCholesky
from ..linalg.equilibration import ruiz_factors
from ..linalg.matrix import Matrix, Sparse, absolute, row_maxima, to_dense, to_scipy
from .base import Point, Problem
from .scaled import Scaling

_PROBE_STEP = 1e-2  # The Hessian must predict the objective this many sizes away.
_MODEL_TOL = 1e-9  # Differenced Hessians predict a quadratic's change to this relative error.
_ROUNDING = 1e3 * EPSILON  # Rounding may add this fraction of the objective's terms to the error.
_BALANCED_RANGE = 1e4  # Entries within this ratio of each other need no Curtis-Reid scaling.
_LSQR_STEPS = 40  # LSQR gets this many iterations to find the Curtis-Reid factors.
_NEGLIGIBLE = 1e-12  # A smaller limit or cost is only round-off.
_QUANTILE = 0.9  # Large limits set the solution's size, but the largest may stand for infinity.
_INFINITE_LIMIT = 1e19  # Other solvers read such a limit as infinite, and models are written so.
_LEAST_COST = 1e-4  # A gradient below this part of the curvature only shows a stationary start.
_TINY = 1e-290  # The inverse of a smaller cost would come too close to overflow.
_LINEARITY_TOL = 1e-5  # Differences may mispredict a linear row's change by this fraction.


def are_linear(problem: Problem, point: Point, others: Iterable[Array]) -> bool:
    """Whether the rows with multipliers at `point` are linear between there and the `others`."""
    for x in others:
        step = x - point.x
        error = problem.constraints(x) - point.constraints - point.jacobian.dot(step)
        allowed = _LINEARITY_TOL * absolute(point.jacobian).dot(abs(step))
        if not np.all((abs(error) <= allowed + _ROUNDING * abs(point.constraints))[point.y != 0]):
            return False
    return True


def is_quadratic_between(problem: Problem, hessian: Matrix | None, old: Point, x: Array) -> bool:
    """Whether the objective at `x` is what its expansion around the `old` point says."""
    step, value = x - old.x, problem.objective(x)
    slope_change = 0 * step if hessian is None else hessian.dot(step)
    error = value - old.objective - dot(old.gradient + 0.5 * slope_change, step)
    slopes = abs(old.gradient) + abs(slope_change)
    rounding = _ROUNDING * (abs(value) + abs(old.objective) + dot(slopes, abs(x)))
    return abs(error) <= _MODEL_TOL * dot(slopes, abs(step)) + rounding


def looks_like_a_program(problem: Problem, hessian: Matrix | None, point: Point) -> bool:
    """Whether the objective is quadratic near the point, and convex in each pair of variables."""
    x = point.x
    length = _PROBE_STEP * np.maximum(abs(x), 1.0) * irregular(x.size)
    if hessian is not None:
        diagonal = (hessian.csr if isinstance(hessian, Sparse) else hessian).diagonal()
        if not np.all(diagonal >= 0):
            return False
        roots = np.sqrt(diagonal)
        if not np.all(row_maxima(hessian, 1 / (roots + EPSILON**2)) <= roots * (1 + _MODEL_TOL)):
            return False
    probe = x + problem.precision.inward(x, length)
    return is_quadratic_between(problem, hessian, point, probe)


def is_semidefinite(hessian: Matrix) -> bool:
    """Whether a matrix of moderate size has no negative eigenvalue beyond its rounding."""
    used = np.flatnonzero(row_maxima(hessian, np.ones(hessian.shape[0])))
    block = to_dense(hessian)[np.ix_(used, used)]
    block[np.diag_indices(used.size)] *= 1 + _ROUNDING
    return not (used.size and DenseCholesky().factor(block))


def equilibrated(problem: Problem, hessian: Matrix | None, point: Point) -> Scaling:
    """Rows and columns whose largest entries are near 1, and limits and costs of that size too."""
    jacobian = point.jacobian
    rows, sizes = ruiz_factors(jacobian, *_geometric(to_scipy(jacobian)))
    offsets = point.constraints - jacobian.dot(point.x)
    limits = rows * (np.array((problem.row_lower, problem.row_upper)) - offsets)
    limits = np.append(limits, np.array((problem.lower, problem.upper)) / sizes)
    given = np.concatenate((problem.row_lower, problem.row_upper, problem.lower, problem.upper))
    unit = _typical(limits[abs(given) < _INFINITE_LIMIT]) or 1.0
    sizes, rows = power_of_two(sizes * unit), power_of_two(rows / unit)
    curvature = 0.0 if hessian is None else _typical(row_maxima(hessian, sizes) * sizes)
    cost = _typical(point.gradient * sizes)
    cost = max(cost, _LEAST_COST * curvature) if cost else curvature or 1.0
    return Scaling(sizes, 2.0 ** -round(log2(cost)) if _TINY < cost < 1 / _TINY else 1.0, rows)


def _geometric(matrix: Any) -> tuple[Array, Array]:
    """The factors with the least `Σ log²|entry|` (Curtis and Reid), which undo any units."""
    (m, n), entries = matrix.shape, matrix.tocoo()
    kept = np.flatnonzero(entries.data)
    logarithms = np.log(abs(entries.data[kept]))
    if not kept.size or np.ptp(logarithms) < log(_BALANCED_RANGE):
        return np.ones(m), np.ones(n)
    ends = np.column_stack((entries.row[kept], m + entries.col[kept])).ravel()
    weights = np.maximum(np.bincount(ends, minlength=m + n), 1) ** -0.5
    system = csr_array((weights[ends], ends, 2 * np.arange(kept.size + 1)), (kept.size, m + n))
    factors = np.exp(weights * lsqr(system, -logarithms, iter_lim=_LSQR_STEPS)[0])
    return factors[:m], factors[m:]


def _typical(values: Array) -> float:
    """An upper quantile of the magnitudes that are neither negligible nor infinite, or else 0."""
    values = abs(values[(abs(values) > _NEGLIGIBLE) & np.isfinite(values)])
    return float(np.quantile(values, _QUANTILE)) if values.size else 0.0
