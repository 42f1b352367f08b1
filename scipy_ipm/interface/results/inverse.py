"""The field `hess_inv`, from the solver's own model and in the type that the caller expects."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import LbfgsInvHessProduct

from ...arrays import Array
from ...form.hessian import DENSE_UP_TO
from ...options import Options
from ...stages.outcome import SUPPLIED_UP_TO, Knowledge
from ..model import UserProblem

# A flat or concave direction gets this curvature, relative to the matrix's largest entry.
_LEAST_CURVATURE = 1e-12
# The diagonal shift grows by this factor until Cholesky succeeds. That serves a large matrix, whose
# eigenvectors would cost more than the solve.
_SHIFT_GROWTH = 100.0


def inverse_hessian(user: UserProblem, knowledge: Knowledge | None, options: Options) -> Any:
    """An array where BFGS would run, an operator where L-BFGS-B would, and else None."""
    if user.blocks or knowledge is None:
        return None
    model = knowledge.supplied if knowledge.model is None else knowledge.model
    sizes, weight, _ = knowledge.scaling
    if not user.lacks_objective_hessian and (model is None or sizes.size > SUPPLIED_UP_TO):
        return None
    is_limited, factors = user.has_bounds or options.is_limited_memory, sizes * weight**0.5
    if model is not None and model.ndim == 2 and not is_limited:
        half = lapack.dpotri(_cholesky(model), lower=1)[0]
        inverse: Array = (half + np.tril(half, -1).T) * factors * factors[:, None]
        return inverse
    steps: Array
    changes: Array
    if model is None:  # no step was taken
        steps = changes = np.zeros((0, sizes.size))
    else:
        steps, changes = _conjugate_pairs(model) if model.ndim == 2 else model
    steps, changes = steps * factors, changes / factors
    if sizes.size < user.lower.size:
        pairs = np.zeros((2, len(steps), user.lower.size))
        pairs[:, :, user.lower < user.upper] = steps, changes
        steps, changes = pairs
    operator = LbfgsInvHessProduct(steps, changes)
    is_small = model is None and not is_limited and sizes.size <= DENSE_UP_TO
    return operator.todense() if is_small else operator


def _conjugate_pairs(matrix: Array) -> tuple[Array, Array]:
    """Steps S and changes Y, as rows, with `Y = S B` and `S Yᵀ = I`, so that `B⁻¹ = SᵀS`."""
    root = _cholesky(matrix)
    return lapack.dtrtri(root, lower=1)[0], root.T


def _cholesky(matrix: Array) -> Array:
    """Cholesky's lower factor, of a nearby matrix if this one is not positive definite."""
    root, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        matrix = np.nan_to_num(matrix)
        shift = _LEAST_CURVATURE * (abs(matrix).max() or 1.0)
        if len(matrix) <= SUPPLIED_UP_TO:
            values, vectors = np.linalg.eigh(matrix)
            matrix = (vectors * np.maximum(values, 0.0)).dot(vectors.T)
    while failed:
        root, failed = lapack.dpotrf(matrix + shift * np.eye(len(matrix)), lower=1)
        shift *= _SHIFT_GROWTH
    lower: Array = root
    return lower
