"""Linear algebra on the active rows A: their null space, and the KKT matrix `[H Aᵀ; A 0]`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import bmat, diags_array, eye_array
from scipy.sparse.linalg import splu

from ..arrays import EPSILON, Array, max_norm
from ..derivatives.quasi_newton import Curvature
from ..kkt.choice import LinearSolver
from ..kkt.newton import NewtonSystem
from ..linalg.incidence import Incidence
from ..linalg.matrix import from_scipy
from .context import SolveContext

# A row is dependent if the sine of its angle to the others is less, since differences show no
# smaller angle.
DEPENDENT = 1e-8
_RIDGE = 1e-12  # This regularises dependent rows, whose entries are at most 1.
_PIVOT = 0.1  # A diagonal pivot of this fraction of its column is kept, which reduces fill.
_PASSES = 30  # Each pass of refinement scales a ridge's effect by ridge / (eigenvalue + ridge).


class KKTSystem:
    """Factorises `[H + ridge, Aᵀ; A, 0]` once, for SciPy's sparse arrays H and A.

    Attributes
    ----------
    hessian, ridge
        H, which may be None, and the diagonal that is added to it.
    height : int
        The number of rows.
    shift : float
        What had to be added to H to make it convex along the rows; infinite if nothing helped.
        It is 0 if the context `is_precise`, since the LU factorisation shows no inertia.
    """

    def __init__(self, hessian: Any, rows: Any, ridge: Array, context: SolveContext) -> None:
        m, n = rows.shape
        self.hessian, self._rows, self.ridge, self._n = hessian, rows, ridge, n
        self._solver = LinearSolver("auto", n, m, m, context.threads)
        self.height, self.shift, self._context = m, 0.0, context
        if not n:  # Every variable is held, so there is nothing to solve for.
            self._regularised: Callable[[Array], Array] = np.zeros_like
            return
        if context.is_precise and m:
            self._regularised = _pivoted(hessian, rows, ridge)
            return
        self._solver.is_convex = hessian is None
        no_slacks = Incidence(np.zeros(0, np.intp), np.zeros(0), m)
        system = self._newton = NewtonSystem(self._solver, n, no_slacks)
        square = Curvature(None if hessian is None else from_scipy(hessian))
        is_factored = system.factor(square, from_scipy(rows), ridge, 0.0, _RIDGE)
        self.shift = system.regularization.primal if is_factored else np.inf
        self._regularised = system.solve

    def close(self) -> None:
        """Release the factorisation."""
        self._solver.close()

    def pivoted(self) -> KKTSystem:
        """The same system, shift included, under the precise LU factorisation."""
        precise = self._context._replace(is_precise=True)
        return KKTSystem(self.hessian, self._rows, self.ridge + self.shift, precise)

    def tighten_shift(self, least: float) -> None:
        """Bisect a positive shift down to twice the one that H needs, or twice the `least`."""
        too_small, is_factored = least, True
        while self.shift > 2 * too_small:
            middle = (self.shift * too_small) ** 0.5
            if is_factored := self._newton.refactor(middle):
                self.shift = middle
            else:
                too_small = middle
        if not is_factored:
            self._newton.refactor(self.shift)

    def solve(self, force: Array, shifts: Array, refines: bool = True) -> tuple[Array, Array]:
        """x and y with `(H + ridge + shift) x + Aᵀy = force` and `A x = shifts`."""
        x, y, last = np.zeros(force.size), np.zeros(shifts.size), np.inf
        passes = _PASSES if refines else 1
        for _ in range(passes if self.shift < np.inf else 0):
            left = force - (self.ridge + self.shift) * x - self._rows.T @ y
            left -= 0.0 if self.hessian is None else self.hessian @ x
            change = self._regularised(np.append(left, shifts - self._rows @ x))
            if not (size := max_norm(change[: self._n])) < last:
                break
            x, y, last = x + change[: self._n], y + change[self._n :], size
            if size <= EPSILON**0.5 * max_norm(x):
                break
        return x, y

    def response(self, force: Array) -> tuple[Array, Array]:
        """The x along the rows for a force, and the part of that force which the rows leave."""
        x, y = self.solve(force, np.zeros(self.height))
        return x, force - self._rows.T @ y


class Projector:
    """Splits vectors between the null space of rows whose entries are at most 1, and the rest.

    The rows are an array, which gets a pivoted QR factorisation, or else sparse.

    Attributes
    ----------
    dimension : int
        The dimension of the null space. Sparse rows are counted as independent.
    """

    def __init__(self, rows: Any, context: SolveContext) -> None:
        (m, n), self._system = rows.shape, None
        self._m, self.dimension = m, max(n - m, 0)
        self._range, self._null = np.zeros((n, 0)), None
        if m and n and not isinstance(rows, np.ndarray):
            self._system = KKTSystem(None, rows, np.ones(n), context)
        elif m and n:
            factors, pivots, reflectors, *_ = lapack.dgeqp3(rows.T, 34 * (m + 1))
            rank = int(np.count_nonzero(abs(factors.diagonal()) > DEPENDENT))
            square = np.zeros((n, n), order="F")
            square[:, :rank] = factors[:, :rank]
            square = lapack.dorgqr(square, reflectors[:rank], 32 * n)[0] if rank else np.eye(n)
            self._range, self._null, self.dimension = square[:, :rank], square[:, rank:], n - rank
            self._triangle, self._independent = factors[:rank, :rank], pivots[:rank] - 1

    def close(self) -> None:
        """Release the factorisation."""
        if self._system is not None:
            self._system.close()

    def split(self, vector: Array) -> tuple[Array, Array]:
        """x in the null space and y, with `x + Aᵀy = vector`."""
        y = np.zeros(self._m)
        if self._system is not None:
            return self._system.solve(vector, y)
        if not self._range.size:
            return vector, y
        across = vector.dot(self._range)
        y[self._independent] = lapack.dtrtrs(self._triangle, across)[0]
        return vector - self._range.dot(across), y

    def normal(self, shifts: Array) -> Array:
        """The shortest x with `A x = shifts`."""
        nothing = np.zeros(len(self._range))
        if self._system is not None:
            return self._system.solve(nothing, shifts)[0]
        if not self._range.size:
            return nothing
        step: Array = self._range.dot(
            lapack.dtrtrs(self._triangle, shifts[self._independent], trans=1)[0]
        )
        return step

    def basis(self, most: int) -> Array | None:
        """An orthonormal basis of the null space, as rows; None if it has more than `most`."""
        n = len(self._range)
        if self.dimension > most:
            return None
        if self._system is None:
            return np.eye(n) if self._null is None else self._null.T
        basis, random = np.zeros((0, n)), np.random.default_rng(0)
        while len(basis) <= most:
            vector: Array = random.normal(size=n)
            for _ in range(2):  # The second pass removes the rounding errors of the first.
                vector = self.split(vector)[0]
                vector -= basis.dot(vector).dot(basis)
                if not (length := float(np.linalg.norm(vector))) > DEPENDENT**0.5:
                    return basis
                vector /= length
            basis = np.vstack((basis, vector))
        return None


def _pivoted(hessian: Any, rows: Any, ridge: Array) -> Callable[[Array], Array]:
    """Solves by LU, which does not square the rows' condition number as elimination does.

    With H scaled down to the least singular value that counts, the pivots fall on A (Björck).
    """
    (m, n), square = rows.shape, diags_array(ridge) + (0 if hessian is None else hessian)
    matrix = bmat([[DEPENDENT * square, rows.T], [rows, -DEPENDENT * eye_array(m)]], "csc")
    factor, weights = (
        splu(_with_int32_indices(matrix), diag_pivot_thresh=_PIVOT),
        np.repeat([DEPENDENT, 1.0], [n, m]),
    )

    def solve(rhs: Array) -> Array:
        solution: Array = factor.solve(weights * rhs)
        solution[n:] /= DEPENDENT
        return solution

    return solve


def _with_int32_indices(matrix: Any) -> Any:
    """The matrix with 32-bit indices, which the factorisations need."""
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return matrix
