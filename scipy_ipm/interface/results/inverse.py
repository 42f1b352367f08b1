"""The field `hess_inv`: the inverse of the solve's best curvature, in the type that SciPy gives.

The best is the verdict's complete model, then a Hessian that was supplied or found, and last the
quasi-Newton model. A variable on a bound has no cross terms.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

from ...arrays import Array, Mask, all_finite
from ...linalg.maps import Scaler
from ...linalg.matrix import Matrix, entries, to_scipy
from ...linalg.memory import require_memory
from ...model.local_model import FLAT, LocalModel
from ...model.steps import ProbeSteps
from ...options import Options
from ...problem.base import Problem
from ...problem.reduced import Reduced
from ...verdict.record import Verdict
from ..model import UserProblem

# BFGS takes seconds for each iteration at this size, so no program with more expects its array.
_ARRAY_UP_TO = 5000
# SciPy's operator needs n pairs to hold a whole matrix, and is slow with more than this many.
_PAIRS_UP_TO = 200
_DENSE_UP_TO = 1000  # A larger sparse Hessian is factorised as such.
# A flat or concave direction gets this curvature, relative to the matrix's largest entry.
_LEAST_CURVATURE = 1e-12
_SHIFT_GROWTH = 100.0  # The diagonal shift grows by this factor until Cholesky succeeds.


def require_room_for_inverse(n: int, options: Options) -> None:
    """Refuse before the solve, and not after it, if its `hess_inv` cannot be held."""
    if options.needs_dense_inverse:
        require_memory(n, n, "BFGS's `hess_inv`", "Name method='L-BFGS-B', which needs none.")


def inverse_hessian(
    user: UserProblem, problem: Problem, verdict: Verdict, options: Options
) -> Callable[[], Any] | None:
    """What computes the field, or None if there are constraints. It calls no user function."""
    if user.blocks:
        return None
    n, x = user.lower.size, verdict.point.x
    is_bfgs = not (user.has_bounds or options.is_limited_memory) and n <= _ARRAY_UP_TO
    free = problem.free if isinstance(problem, Reduced) else slice(None)
    is_held = (x == problem.lower) | (x == problem.upper)

    def compute() -> Any:
        with np.errstate(all="ignore"):
            inverse = _best_inverse(verdict, is_held)
            if x.size < n:  # A fixed variable keeps the identity's entry, as under L-BFGS-B.
                part = eye_array(n, format="csr")[free]
                rest = aslinearoperator(eye_array(n) - part.T @ part)
                inverse = aslinearoperator(part.T) @ inverse @ aslinearoperator(part) + rest
            if is_bfgs or options.needs_dense_inverse:
                return _as_array(inverse)
            return _LargeInverse(inverse) if n > _PAIRS_UP_TO else _as_pairs(_as_array(inverse))

    return compute


class _LargeInverse(LbfgsInvHessProduct):  # type: ignore[misc]
    """Any operator with the interface of L-BFGS-B's, which itself can only amend the identity.

    It is pickled as that operator alone, which is made of SciPy's types.
    """

    def __init__(self, inverse: Any) -> None:
        super().__init__(*np.zeros((2, 0, inverse.shape[0])))
        self._inverse = inverse

    def _matvec(self, x: Array) -> Any:
        return self._inverse.dot(x)

    _matmat = _rmatvec = _matvec

    def todense(self) -> Array:
        return _as_array(self._inverse)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return aslinearoperator, (self._inverse,)


def _as_array(inverse: Any) -> Array:
    matrix = inverse.matmat(np.eye(inverse.shape[0]))
    symmetric: Array = 0.5 * (matrix + matrix.T)
    return symmetric


def _as_pairs(inverse: Array) -> Any:
    """Steps S and changes Y with `S Yᵀ = I`, whose updates turn any matrix into `SᵀS`."""
    root = _cholesky(inverse)
    return LbfgsInvHessProduct(root.T, lapack.dtrtri(root, lower=1)[0])


def _best_inverse(verdict: Verdict, is_held: Mask) -> Any:
    """The inverse in the solver's variables, as an operator."""
    if (model := verdict.model) is not None and verdict.probes is not None:
        if model.is_complete and verdict.reason.confirms and all_finite(model.curvatures):
            return _measured(model, verdict.probes)
    if (state := verdict.state).scaling is None or not is_held.size:  # It ended at the start.
        return aslinearoperator(np.eye(0) if not is_held.size else eye_array(is_held.size))
    matrix: Matrix | None = state.quasi_newton
    sizes, weight, _ = state.scaling
    if matrix is None and (known := state.guessed_hessian()) is not None and entries(known).any():
        matrix = Scaler(weight * sizes, sizes)(known)
    if matrix is None:
        scaled = aslinearoperator(eye_array(sizes.size))
    elif isinstance(matrix, np.ndarray) and matrix.ndim == 3:
        scaled = _of_pairs(*matrix)
    else:
        scaled = _of_matrix(matrix, is_held)
    return _between(sizes * weight**0.5, scaled)


def _measured(model: LocalModel, probes: ProbeSteps) -> Any:
    """`Σ s sᵀ / (sᵀH s)` over the model's conjugate directions s."""
    rise = probes.tolerance.rise
    curvatures = np.where(model.curvatures > 0, model.curvatures, FLAT * rise)
    root = aslinearoperator(model.basis / np.sqrt(curvatures)[:, None])
    alone = np.where(probes.curvature > 0, 1 / probes.curvature, probes.steps**2 / rise)
    return root.H @ root + aslinearoperator(diags_array(alone * ~model.basis.any(axis=0)))


def _of_pairs(steps: Array, changes: Array) -> Any:
    """The L-BFGS inverse, which starts from each variable's own ratio of steps to changes."""
    products = np.einsum("ij,ij->i", steps, changes)
    steps, changes = (rows[products > 0] for rows in (steps, changes))
    if not len(steps):
        return aslinearoperator(eye_array(steps.shape[1]))
    weights = 1 / products[products > 0]
    logs = 0.5 * np.log(weights.dot(steps**2) / weights.dot(changes**2))
    known = logs[np.isfinite(logs)]
    # From k pairs each logarithm has a variance of about 1 / k by chance (James and Stein).
    trust = max(1 - 1 / (len(steps) * known.var()), 0.0)
    deviations = np.where(np.isfinite(logs), logs - known.mean(), 0.0)
    roots = np.exp(0.5 * (known.mean() + trust * deviations))
    return _between(roots, LbfgsInvHessProduct(steps / roots, changes * roots))


def _of_matrix(matrix: Matrix, is_held: Mask) -> Any:
    """The inverse of a Hessian, after the held variables have lost their cross terms."""
    whole, keep = csc_array(to_scipy(matrix)), diags_array(1.0 * ~is_held)
    whole = keep @ whole @ keep + diags_array(abs(whole.diagonal()) * is_held)
    if isinstance(matrix, np.ndarray) or is_held.size <= _DENSE_UP_TO:
        half = lapack.dpotri(_cholesky(whole.toarray()), lower=1)[0]
        return aslinearoperator(half + np.tril(half, -1).T)
    ridge = _LEAST_CURVATURE * (abs(whole).max() or 1.0)
    solve = partial(spsolve, csc_array(whole + ridge * eye_array(is_held.size)))
    return LinearOperator(whole.shape, solve, solve, solve, float)


def _between(factors: Array, operator: Any) -> Any:
    scaling = aslinearoperator(diags_array(factors))
    return scaling @ operator @ scaling


def _cholesky(matrix: Array) -> Array:
    """Cholesky's lower factor, of a nearby matrix if this one is not positive definite."""
    matrix = np.nan_to_num(matrix)
    sizes, shift = abs(matrix.diagonal()), _LEAST_CURVATURE
    sizes[sizes == 0] = abs(matrix).max() or 1.0
    root, failed = lapack.dpotrf(matrix, lower=1)
    while failed:
        root, failed = lapack.dpotrf(matrix + np.diag(shift * sizes), lower=1)
        shift *= _SHIFT_GROWTH
    lower: Array = root
    return lower
