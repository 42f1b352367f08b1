"""The best multipliers for a fixed point, for when the iteration's own are poor."""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy.optimize import nnls

from ..arrays import all_finite
from ..linalg.matrix import to_dense
from .form import Form, Iterate

_MAX_ENTRIES = 10**6  # With more matrix entries, dense least squares costs more than the solve.
# A bound at a greater scaled distance could carry no multiplier within the tolerance.
_NEARLY_ACTIVE = 1e-3
_LEAST_COLUMN_NORM = 1e-150  # A column of zeros is given this norm, so that it can be divided by.
_EXCHANGES = 10  # NNLS may take this many iterations for each column. Three usually suffice.


def with_best_multipliers(form: Form, it: Iterate) -> Iterate | None:
    """The iterate with multipliers of the right sign that leave the least KKT error.

    Where constraints are degenerate the barrier's multipliers diverge, though good ones may exist.
    None if the problem is too large for dense non-negative least squares.
    """
    n, near = form.n, np.flatnonzero(it.distance < _NEARLY_ACTIVE)
    equalities = np.flatnonzero(form.problem.row_lower == form.problem.row_upper)
    count = near.size + 2 * equalities.size
    if not count or max((n + near.size) * count, n * (n + form.m)) > _MAX_ENTRIES:
        return None
    jacobian = to_dense(it.jacobian)
    normals = np.vstack((np.eye(n), jacobian[form.slack_rows]))[form.bounded[near]]
    normals = np.vstack(
        (form.sides[near, None] * normals, -jacobian[equalities], jacobian[equalities])
    )
    sizes = np.maximum(abs(it.x), 1.0)
    system = np.vstack(((normals * sizes).T, np.eye(near.size, count) * it.distance[near, None]))
    lengths = np.maximum(abs(system).max(axis=0), _LEAST_COLUMN_NORM)
    target = np.append(it.gradient * sizes, np.zeros(near.size))
    if not (all_finite(system) and all_finite(target)):
        return None
    try:
        weights = nnls(system / lengths, target, maxiter=_EXCHANGES * count)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    z, up, down = np.split(weights / lengths, [near.size, near.size + equalities.size])
    best = copy(it)
    best.z, best.y = np.zeros(it.z.size), np.zeros(form.m)
    best.z[near], best.y[equalities] = z, up - down
    best.y[form.slack_rows] = form.bounds.spread(-best.z)[n:]
    form.update_residuals(best)
    return best
