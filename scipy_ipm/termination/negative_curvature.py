"""Finds the direction of negative curvature that a wrong inertia promises."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ..arrays import Array, dot, two_norm
from .system import DEPENDENT, KKTSystem

_STEPS = 20  # This limits each iteration's solves. Under a shift that barely suffices, a few do.


def negative_curvature(system: KKTSystem, start: Array) -> list[Array]:
    """One direction along the rows in which `H + ridge` is concave, or none if none is found."""
    if (vector := _lanczos(system, start)) is None:
        return []
    if not system.height:
        return [vector]
    # The regularised rows give way a little, and on a fine grid that alone may be the cause. So the
    # direction must survive inverse iteration with a precise factorisation.
    with closing(system.pivoted()) as precise:
        for _ in range(_STEPS):
            vector = precise.solve(vector / two_norm(vector), np.zeros(system.height))[0]
            if dot(vector, _product(system, vector)) < 0:
                return [vector]
    return []


def _lanczos(system: KKTSystem, start: Array) -> Array | None:
    """The first negative Ritz vector in the Krylov space of the shifted system's inverse."""
    basis, matrix = np.empty((_STEPS, start.size)), np.zeros((_STEPS, _STEPS))
    vector, shifts = start / two_norm(start), np.zeros(system.height)
    for count in range(1, _STEPS + 1):
        vector, known = system.solve(vector, shifts, refines=False)[0], basis[: count - 1]
        length = two_norm(vector)
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            vector -= known.dot(vector).dot(known)
        if not (left := two_norm(vector)) > DEPENDENT * length:
            break
        vector = basis[count - 1] = vector / left
        matrix[count - 1, :count] = basis[:count].dot(_product(system, vector))
        values, weights = np.linalg.eigh(matrix[:count, :count])  # It reads the lower triangle.
        if values[0] < 0:
            direction: Array = weights[:, 0].dot(basis[:count])
            return direction
    return None


def _product(system: KKTSystem, vector: Array) -> Array:
    product: Array = system.hessian @ vector + system.ridge * vector
    return product
