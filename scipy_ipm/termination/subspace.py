"""The model of a large problem, over the few directions that are most likely to lead down."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from ..arrays import Array, all_finite, dot, irregular, max_norm, two_norm
from ..linalg.matrix import Matrix, to_scipy
from ..tolerances import HESSIAN_ERROR
from .active import ActiveSet
from .lagrangian import Lagrangian
from .model import LocalModel, from_matrix, in_steps, random_signs, validated
from .negative_curvature import negative_curvature
from .system import DEPENDENT, KKTSystem

_FLAT_RADII = 100.0  # A variable with no curvature may move by this many times its radius.
_ROUNDING = 1e-12  # Negative curvature below this fraction of the rise per step is rounding.
_PRODUCTS = {False: 20, True: 4}  # Lanczos takes fewer steps if a gradient costs n calls (True).


def flat_curvature(active: ActiveSet) -> Array:
    """A floor on each variable's curvature, which amounts to one margin far beyond its radius."""
    granted: Array = active.axes.tolerance.margin / (_FLAT_RADII * active.axes.radius) ** 2
    return granted


def kkt_system(active: ActiveSet, hessian: Matrix | None, ridge: Array | float) -> KKTSystem:
    """The KKT system of the held limits, in steps and rises, with `ridge` added to the Hessian."""
    steps, free = active.axes.steps, np.flatnonzero(~active.is_held[active.point.y.size :])
    square: Any = None
    if hessian is not None:
        scaling = diags_array(steps / active.axes.tolerance.rise**0.5, format="csr")[free]
        square = scaling @ to_scipy(hessian) @ scaling.T
    rows = active.normals.block(active.is_held, is_sparse=True)
    return KKTSystem(square, rows, (ridge + 0 * steps)[free], active.context)


def by_factorisation(lagrangian: Lagrangian, hessian: Matrix | None) -> LocalModel:
    """The model along Newton's step and, if the inertia shows any, along negative curvature."""
    active, axes = lagrangian.active, lagrangian.active.axes
    error = HESSIAN_ERROR if active.context.problem.lacks_curvature else _ROUNDING
    ridge = (flat_curvature(active) + error * axes.curvature) * axes.steps**2 / axes.tolerance.rise
    force = -(active.residual * axes.steps)[~active.is_held[active.point.y.size :]]
    with closing(kkt_system(active, hessian, ridge)) as system:
        found = [system.solve(force / axes.tolerance.rise, np.zeros(system.height))[0]]
        if 0 < system.shift < np.inf and hessian is not None:
            system.tighten_shift(_ROUNDING)
            found += negative_curvature(system, _generic(force.size))
    found = [active.normals.moves(vector, active.is_held) for vector in found]
    basis = np.array(found)
    if not (system.shift < np.inf and all_finite(basis)):
        return _undefined(active)
    is_small = -dot(found[0], active.residual) <= axes.tolerance.margin
    if len(found) == 1 and is_small and active.is_stationary(True):
        return no_descent(active)
    basis = basis[(lengths := in_steps(lagrangian, basis)) > 0] / lengths[lengths > 0, None]
    products = 0 * basis if hessian is None else hessian.dot(basis.T).T
    return _model_over(lagrangian, basis, basis.dot(products.T))


def by_lanczos(lagrangian: Lagrangian) -> LocalModel:
    """The model over a Krylov space that starts from the slope and from a generic direction."""
    active, problem = lagrangian.active, lagrangian.active.context.problem
    steps, most, count = active.axes.steps, _PRODUCTS[problem.lacks_gradient], 0
    basis = np.empty((most, steps.size))
    forces: list[Array] = [-active.residual, _generic(steps.size) / steps]
    products: list[Array] = []
    while forces and count < most:
        direction, known = active.normals.tangent(forces.pop(0), active.is_held), basis[:count]
        length = two_norm(direction / steps)
        for _ in range(2):  # Two passes are enough for orthogonality.
            direction = direction - known.dot(direction / steps**2).dot(known)
        if (left := two_norm(direction / steps)) > DEPENDENT**0.5 * length:
            basis[count] = direction / left
            # At this length each variable moves by about one step.
            size = 1 / max_norm(basis[count] / steps)
            product = lagrangian.product(size * basis[count], True) / size
            if not all_finite(product):
                return _undefined(active)
            forces.append(product)
            products.append(product)
            count += 1
    matrix = np.array([basis[:count].dot(product) for product in products]).T
    products.clear()  # In a large problem they hold much memory.
    return _model_over(lagrangian, basis[:count], matrix) if count else no_descent(active)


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
    return LocalModel(basis, nothing, nothing, np.zeros(0, bool), True, False)


def _undefined(active: ActiveSet) -> LocalModel:
    basis, unknown = np.zeros((1, active.residual.size)), np.full(1, np.nan)
    return LocalModel(basis, np.zeros(1), unknown, np.ones(1, bool), False, False)
