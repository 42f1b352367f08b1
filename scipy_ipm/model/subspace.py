"""A large Hessian's factorisation: the model that its inertia gives, or a preconditioner."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from ..arrays import Array, all_finite, dot, irregular, max_norm
from ..linalg.matrix import Matrix, to_scipy
from ..tolerances import HESSIAN_ERROR
from .active_set import ActiveSet
from .lagrangian import Lagrangian
from .local_model import Evidence, LocalModel, from_matrix, in_steps, random_signs, validated
from .negative_curvature import negative_curvature
from .system import KKTSystem

_FLAT_RADII = 100.0  # A variable with no curvature may move by this many times its radius.
_ROUNDING = 1e-12  # Negative curvature below this fraction of the rise per step is rounding.


def flat_curvature(active: ActiveSet) -> Array:
    """A floor on each variable's curvature, which amounts to one margin far beyond its radius."""
    granted: Array = active.probes.tolerance.margin / (_FLAT_RADII * active.probes.radius) ** 2
    return granted


def kkt_system(active: ActiveSet, hessian: Matrix | None, ridge: Array | float) -> KKTSystem:
    """The KKT system of the held limits, in steps and rises, with `ridge` added to the Hessian."""
    steps, free = active.probes.steps, np.flatnonzero(~active.is_held[active.point.y.size :])
    square: Any = None
    if hessian is not None:
        scaling = diags_array(steps / active.probes.tolerance.rise**0.5, format="csr")[free]
        square = scaling @ to_scipy(hessian) @ scaling.T
    rows = active.normals.block(active.is_held, is_sparse=True)
    return KKTSystem(square, rows, (ridge + 0 * steps)[free], active.context)


def by_factorisation(lagrangian: Lagrangian, hessian: Matrix) -> LocalModel:
    """The model along Newton's step and, if the inertia shows any, along negative curvature."""
    active, probes = lagrangian.active, lagrangian.active.probes
    force = -(active.residual * probes.steps)[~active.is_held[active.point.y.size :]]
    with closing(kkt_system(active, hessian, _ridge(active, _ROUNDING))) as system:
        found = [system.solve(force / probes.tolerance.rise, np.zeros(system.height))[0]]
        if 0 < system.shift < np.inf:
            system.tighten_shift(_ROUNDING)
            found += negative_curvature(system, _generic(force.size))
    found = [active.normals.moves(vector, active.is_held) for vector in found]
    basis = np.array(found)
    if not (system.shift < np.inf and all_finite(basis)):
        return undefined_model(active)
    is_small = -dot(found[0], active.residual) <= probes.tolerance.margin
    if len(found) == 1 and is_small and active.is_stationary(True):
        return no_descent(active)
    basis = basis[(lengths := in_steps(lagrangian, basis)) > 0] / lengths[lengths > 0, None]
    products = hessian.dot(basis.T).T
    return _model_over(lagrangian, basis, basis.dot(products.T))


def preconditioner(active: ActiveSet, matrix: Matrix, is_guess: bool) -> KKTSystem | None:
    """The system of an inexact Hessian, with a ridge for its error. None if it is of no use.

    A guess that is not even convex does more harm than good.
    """
    system = kkt_system(active, matrix, _ridge(active, HESSIAN_ERROR))
    if system.shift == np.inf or (is_guess and system.shift):
        system.close()
        return None
    system.tighten_shift(_ROUNDING)
    return system


def _ridge(active: ActiveSet, error: float) -> Array:
    probes = active.probes
    return (
        (flat_curvature(active) + error * probes.curvature)
        * probes.steps**2
        / probes.tolerance.rise
    )


def _generic(size: int) -> Array:
    vector: Array = irregular(size) * random_signs(1, size)[0]
    return vector


def _model_over(lagrangian: Lagrangian, basis: Array, matrix: Array) -> LocalModel:
    model = no_descent(lagrangian.active)._replace(
        basis=basis, slopes=basis.dot(lagrangian.active.residual), is_flat=np.ones(len(basis), bool)
    )
    error = max_norm((matrix - matrix.T).ravel()) / len(basis)
    return validated(lagrangian, from_matrix(lagrangian, model, matrix, error)[0])


def no_descent(active: ActiveSet) -> LocalModel:
    """The model of a point at which no direction leads down."""
    basis, nothing = np.zeros((0, active.residual.size)), np.zeros(0)
    return LocalModel(basis, nothing, nothing, np.zeros(0, bool), True, Evidence.SUFFICIENT)


def undefined_model(active: ActiveSet) -> LocalModel:
    """The model of a point round which the functions are not finite."""
    basis, unknown = np.zeros((1, active.residual.size)), np.full(1, np.nan)
    return LocalModel(basis, np.zeros(1), unknown, np.ones(1, bool), False, Evidence.DOUBTFUL)
