"""Dense, strictly convex quadratic programs by DAQP, and non-negative least squares."""

from __future__ import annotations

from math import inf
from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, nnls

from ..arrays import EPSILON, Array, Mask, all_finite, two_norm

_EQUALITY = 5  # This is DAQP's code for that kind of row.
# DAQP's tolerances are absolute, and its defaults leave six digits. These suit a scaled program.
_SETTINGS = {"primal_tol": 1e-14, "zero_tol": 1e-18, "eps_prox": 0}
_WARM_FROM = 30  # With fewer variables, a guess of the active rows saves less than it costs.
_NO_LENGTH = 1e-100  # A row of zeros is divided by this.
_NNLS_STEPS_PER_ROW = 10  # This limits non-negative least squares. Three usually suffice.
# Before SciPy 1.15, `nnls` solves the normal equations, which loses half the digits.
_HAS_ACCURATE_NNLS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 15)


class Solution(NamedTuple):
    """A step with its multipliers, in `g + B d + Nᵀy = 0`."""

    step: Array
    multipliers: Array


class QuadraticProgram(NamedTuple):
    """`min gᵀd + dᵀB d / 2` subject to `below <= N d <= above`."""

    hessian: Array
    gradient: Array
    normals: Array
    below: Array
    above: Array
    is_equality: Mask

    def solve(self, guess: Array | None = None) -> Solution | None:
        """The solution; None if the rows conflict, or B is not positive definite.

        A `guess` of the multipliers saves time if it has the right signs.
        """
        hessian, gradient, normals, below, above, is_equality = self
        if not below.size:
            _, step, failed = lapack.dposv(hessian, gradient)
            return None if failed else Solution(-step, below)
        # B gets a unit diagonal, and each row a unit length.
        units = hessian.diagonal() ** -0.5
        normals = np.multiply(normals, units, order="C")
        lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals)) + _NO_LENGTH
        normals /= lengths[:, None]
        scaled = (
            np.multiply(hessian, units * units[:, None], order="C"), gradient * units, normals,
            above / lengths, below / lengths, np.multiply(is_equality, _EQUALITY, dtype=np.intc),
        )  # fmt: skip
        found = None
        if guess is not None and gradient.size >= _WARM_FROM:
            found = _by_daqp(scaled, dual_start=guess * lengths)
        found = found or _by_daqp(scaled)
        return found and Solution(found.step * units, found.multipliers / lengths)


def _by_daqp(program: tuple[Any, ...], **start: Array) -> Solution | None:
    step, _, flag, details = daqp.solve(*program, **start, **_SETTINGS)
    return Solution(step, details["lam"]) if flag > 0 and all_finite(step) else None


def nonnegative_least_squares(system: Array, target: Array) -> tuple[Array, float]:
    """The least-squares solution with no negative entry, and the length of its residual."""
    limit = _NNLS_STEPS_PER_ROW * max(system.shape[1], 1)
    if _HAS_ACCURATE_NNLS or not system.size:
        found, residual = nnls(system, target, maxiter=limit)
        return found, residual
    fit = lsq_linear(system, target, (0.0, inf), "bvls", EPSILON, max_iter=limit)
    return np.maximum(fit.x, 0.0), two_norm(fit.fun)
