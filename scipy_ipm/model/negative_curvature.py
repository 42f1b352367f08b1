"""Finds the direction of negative curvature that a wrong inertia promises."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from ..arrays import Array, dot, two_norm
from .system import DEPENDENT, KKTSystem

# Each iteration takes this many solves. It does not stop at the first negative direction, along
# which higher derivatives may still outweigh the slight curvature.
_STEPS = 20


def negative_curvature(system: KKTSystem, start: Array) -> list[Array]:
    """The direction along the rows in which `H + ridge` is most concave, if one is found."""

    def is_concave(direction: Array) -> bool:
        return dot(direction, system.hessian @ direction + system.ridge * direction) < 0

    vector = _least_ritz_vector(system, start)
    if system.height and is_concave(vector):
        # The regularised rows give way a little, and on a fine grid that alone may be the cause. So
        # the direction must survive inverse iteration with a precise factorisation.
        with closing(system.pivoted()) as precise:
            for _ in range(_STEPS):
                unit = vector / (two_norm(vector) or 1.0)
                vector = precise.solve(unit, np.zeros(system.height))[0]
    return [vector] if is_concave(vector) else []


def _least_ritz_vector(system: KKTSystem, start: Array) -> Array:
    """The direction of least curvature in the Krylov space of the shifted system's inverse."""
    basis, matrix, count = np.empty((_STEPS, start.size)), np.zeros((_STEPS, _STEPS)), 0
    vector, shifts = start / two_norm(start), np.zeros(system.height)
    while count < _STEPS:
        vector, known = system.solve(vector, shifts, refines=False)[0], basis[:count]
        length = two_norm(vector)
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            vector -= known.dot(vector).dot(known)
        if not (left := two_norm(vector)) > DEPENDENT * length:
            break
        vector = basis[count] = vector / left
        count += 1
        product = system.hessian @ vector + system.ridge * vector
        matrix[count - 1, :count] = basis[:count].dot(product)  # `eigh` reads the lower triangle.
    if not count:
        return 0 * start
    least: Array = np.linalg.eigh(matrix[:count, :count])[1][:, 0].dot(basis[:count])
    return least
