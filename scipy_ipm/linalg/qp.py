"""Dense, strictly convex quadratic programs by DAQP, and non-negative least squares."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import daqp
import numpy as np
import scipy
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, nnls

from ..arrays import EPSILON, Array, Mask, all_finite, largest, max_norm, two_norm

_EQUALITY, _SOFT = np.array(5, np.intc), 8  # These are DAQP's codes for kinds of limit.
# DAQP's tolerances are absolute, and its defaults leave six digits. These suit a scaled program.
_TOLERANCE, _ZERO, _SOFTNESS = 1e-14, 1e-18, 1e-10
# Dependent rows conflict by their own errors: these fractions of a step, from rounding and from
# finite differences.
_ERRORS = 1e-10, 1e-6
_CONFLICTS = -1, -6  # These are DAQP's exit flags for limits that conflict.
_SLACK = 100.0  # A solution may miss its rows by this many tolerances.
_PROXIMAL = 1e-4  # Proximal iterations shift B by this fraction of the gradient.
_WARM_FROM = 30  # With fewer variables, a guess of the active rows saves less than it costs.
_NO_LENGTH = 1e-100  # A row of zeros is divided by this.
_NNLS_STEPS_PER_ROW = 10  # This limits non-negative least squares. Three usually suffice.
# Before SciPy 1.15, `nnls` solves the normal equations, which loses half the digits.
_HAS_ACCURATE_NNLS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 15)


class Solution(NamedTuple):
    """A step with its multipliers, in `g + B d + Nᵀy = 0`.

    If the limits have a conflict, the step keeps the bounds and violates the rows least.
    """

    step: Array
    multipliers: Array
    has_conflict: bool = False


class QuadraticProgram(NamedTuple):
    """`min gᵀd + dᵀB d / 2` subject to `below <= N d <= above`.

    If there are more limits than `normals`, the first ones are bounds, one for each entry of d.
    """

    hessian: Array
    gradient: Array
    normals: Array
    below: Array
    above: Array
    is_equality: Mask

    def solve(self, guess: Array | None = None, is_lenient: bool = False) -> Solution | None:
        """The solution; None if B is not positive definite.

        It is None too if the rows conflict, unless the solve `is_lenient`. A `guess` of the
        multipliers saves time if it has the right signs.
        """
        hessian, gradient, normals, below, above, is_equality = self
        if not below.size:
            return self.solve_unscaled()
        # B gets a unit diagonal, and each row a unit length.
        lengths = units = hessian.diagonal() ** -0.5
        if count := len(normals):
            normals = normals * units
            lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals)) + _NO_LENGTH
            normals /= lengths[:, None]
            lengths = np.concatenate((units, lengths)) if count < below.size else lengths
        scaled = QuadraticProgram(
            hessian * (units * units[:, None]), gradient * units, normals, below / lengths,
            above / lengths, is_equality,
        )  # fmt: skip
        found = scaled.solve_unscaled(None if guess is None else guess * lengths)
        if not found and is_lenient and count:
            step = max(max_norm(scaled.gradient), largest(scaled.below), largest(-scaled.above))
            for error in _ERRORS:
                found = found or scaled.solve_unscaled(None, error * step)
            found = found or scaled.solve_unscaled(None, _ERRORS[0], True)
        return found and Solution(found.step * units, found.multipliers / lengths, found[2])

    def solve_unscaled(
        self, guess: Array | None = None, tolerance: float = _TOLERANCE, is_soft: bool = False
    ) -> Solution | None:
        """As `solve`, but quicker, for a program whose variables and rows are of about unit size.

        The limits may be violated by the `tolerance`. If it `is_soft`, the rows are in conflict.
        """
        hessian, gradient, normals, below, above, is_equality = self
        if not below.size:
            _, step, failed = lapack.dposv(hessian, gradient)
            return None if failed else Solution(-step, below)
        kinds = np.multiply(is_equality, _EQUALITY)
        if is_soft:
            kinds[-len(normals) :] = _SOFT
        # DAQP assumes that the arrays are contiguous.
        program = *map(np.ascontiguousarray, (hessian, gradient, normals, above, below)), kinds
        start, shift, found = guess if gradient.size >= _WARM_FROM else None, 0.0, None
        while True:
            step, _, flag, details = daqp.solve(
                *program, primal_tol=tolerance, zero_tol=_ZERO, eps_prox=shift, rho_soft=_SOFTNESS,
                dual_start=start,
            )  # fmt: skip
            if flag > 0 and all_finite(step):
                if is_soft or self._holds(step, tolerance):
                    return Solution(step, details["lam"], is_soft)
                found = found or Solution(step, details["lam"])
            if start is not None:
                start = None
            elif shift or flag in _CONFLICTS:
                return found
            else:
                shift = _PROXIMAL * (max_norm(gradient) or 1.0)

    def _holds(self, step: Array, tolerance: float) -> bool:
        """Whether the rows hold. DAQP loses them where the program is nearly linear."""
        if not (count := len(self.normals)):
            return True
        rows = self.normals.dot(step)
        outside = largest(np.maximum(self.below[-count:] - rows, rows - self.above[-count:]))
        return outside <= _SLACK * tolerance or outside <= _ERRORS[1] * max_norm(step)


def nonnegative_least_squares(system: Array, target: Array) -> tuple[Array, float]:
    """The least-squares solution with no negative entry, and the length of its residual."""
    limit = _NNLS_STEPS_PER_ROW * max(system.shape[1], 1)
    if _HAS_ACCURATE_NNLS or not system.size:
        found, residual = nnls(system, target, maxiter=limit)
        return found, residual
    fit = lsq_linear(system, target, (0.0, inf), "bvls", EPSILON, max_iter=limit)
    return np.maximum(fit.x, 0.0), two_norm(fit.fun)
