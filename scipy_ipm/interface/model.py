"""The arguments of `minimize`, as a `Problem`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import EPSILON, Array, all_finite, join
from ..derivatives.differences import Domain
from ..linalg.matrix import Matrix, Sparse, absolute
from ..options import Options
from ..problem.base import Noise, Point, Problem, Stencil
from .bounds import read_bounds
from .calls import Meter
from .coerce import as_floats
from .constraints import read_constraints
from .functions import Objective
from .storage import Joiner

_ONE = np.ones(1)


def read_start(x0: Any) -> Array:
    """`x0` as a vector of our own."""
    x = np.atleast_1d(as_floats(x0, "x0 holds"))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a vector with at least one entry, but has shape {x.shape}.")
    return x


class UserProblem(Problem):
    """The user's functions and limits.

    Attributes
    ----------
    start : Array
        `x0`, clipped to the bounds.
    """

    def __init__(
        self, fun: Any, x0: Array, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
        bounds: Any, constraints: Any, meter: Meter, options: Options,
    ) -> None:  # fmt: skip
        n, self.has_bounds = x0.size, bounds is not None
        self.lower, self.upper = read_bounds(bounds, n)
        # NaN in x0 is reported as a failure, but even then no call may leave the bounds.
        finite = x0 if all_finite(x0) else np.where(np.isfinite(x0), x0, 0.0)
        self.start = self.given_start = np.fmin(np.fmax(finite, self.lower), self.upper)
        if finite is not x0:
            self.given_start = np.where(np.isfinite(x0), self.start, np.nan)
        self.domain = Domain(self.lower, self.upper, np.ones(n))
        self.cost = Objective(fun, args, jac, hess, hessp, self.domain, meter, options)
        self.blocks = read_constraints(constraints, self.start, self.domain, meter, options)
        self._filled = [block for block in self.blocks if block.lower.size]
        self.functions = [self.cost, *(b.function for b in self._filled if b.function is not None)]
        for function in self.functions:
            function.drop_costly_hessian(self.start)
        self.row_lower = join([block.lower for block in self._filled])
        self.row_upper = join([block.upper for block in self._filled])
        m = self.row_lower.size
        self.kept_rows, self.lacks_row_hessians = np.zeros(m, bool), np.zeros(m, bool)
        self.linear_rows, self.lacks_gradient = np.zeros(m, bool), self.cost.jac is None
        for block in self._filled:
            self.kept_rows[block.rows] = block.kept
            self.linear_rows[block.rows] = block.function is None
            if block.function is not None:
                self.lacks_row_hessians[block.rows] = not block.function.has_hessian
        self.lacks_objective_hessian = not self.cost.has_hessian
        self._differences = [f.differences for f in self.functions if f.differences is not None]
        self.is_differenced = bool(self._differences)
        self._jacobians, self._hessians = Joiner((m, n), n + m), Joiner((n, n), n + m)
        self._constant_jacobian: Matrix | None = None
        if np.count_nonzero(self.kept_rows):
            self.cost.guard = self._keeps_rows

    def objective(self, x: Array) -> float:
        return self.cost.value(x).item()

    def constraints(self, x: Array) -> Array:
        return join([block.value(x) for block in self._filled])

    def gradient(self, x: Array) -> Array:
        gradient: Array = self.cost.jacobian(x)[0]
        return gradient

    def jacobian(self, x: Array) -> Matrix:
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        jacobian = self._jacobians.stack([block.jacobian(x) for block in self._filled])
        if len(self.functions) == 1:
            self._constant_jacobian = jacobian
        return jacobian

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        terms = []
        if weight and not self.lacks_objective_hessian:
            terms.append(self.cost.weighted_hessian(x, weight))
        for block in self._filled:
            if block.function is not None and block.function.has_hessian:
                terms.append(block.function.hessian(x, y[block.rows]))
        return self._hessians.add(terms) if terms else None

    def resize(self, sizes: Array) -> None:
        if np.array_equal(sizes, self.domain.sizes):
            return
        self.domain.sizes = sizes
        for differences in self._differences:
            differences.forget()
        for function in self.functions:
            function.forget_jacobian()

    def is_coarse(self) -> bool:
        return any(differences.is_coarse for differences in self._differences)

    def sharpen(self) -> None:
        for function in self.functions:
            if function.differences is not None and function.differences.is_coarse:
                function.differences.sharpen()
                function.forget_jacobian()

    def calibrate(self, x: Array, fit: bool) -> Noise:
        rows = np.zeros(self.row_lower.size)
        for block in self._filled:
            if block.function is not None:
                rows[block.rows] = block.function.calibrate(x, fit)
        return Noise(float(self.cost.calibrate(x, fit)[0]), rows)

    def derivative_noise(self, x: Array, terms: Array, y: Array) -> Array:
        noise = np.zeros(x.size)
        if self.cost.differences is not None:
            noise += self.cost.differences.error(x, terms[-1:], _ONE)
        for block in self._filled:
            if block.function is not None and block.function.differences is not None:
                noise += block.function.differences.error(x, terms[block.rows], y[block.rows])
        return noise

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        assert point.gradient is not None
        x, gradient, rounding = point.x, point.gradient, 0.0
        blocks: list[Any] = []
        parts: list[tuple[Any, Array, Array]]
        curvature, steps = np.zeros(x.size), np.full(x.size, np.inf)
        parts = [(self.cost, np.array((point.objective,)), weight * _ONE)] if weight else []
        parts += [(b.function, point.constraints[b.rows], point.y[b.rows]) for b in self._filled]
        for function, value, y in parts:
            if function is None or function.differences is None:
                blocks.append(None)
                continue
            slopes, bends, own = function.differences.stencil(x, value, stretch)
            curvature, steps = curvature + bends.T.dot(y), np.minimum(steps, own)
            rounding += EPSILON * float(abs(y).dot(abs(value) + absolute(slopes).dot(abs(x))))
            blocks.append(slopes.csr if isinstance(slopes, Sparse) else slopes)
        if weight and (row := blocks.pop(0)) is not None:
            gradient = row[0]
        jacobian = point.jacobian
        if jacobian is None or any(block is not None for block in blocks):
            pairs = zip(self._filled, blocks, strict=True)
            jacobian = self._jacobians.stack([b.jacobian(x) if j is None else j for b, j in pairs])
        return Stencil(gradient, jacobian, curvature, steps, rounding)

    def _keeps_rows(self, x: Array) -> bool:
        for block in self._filled:
            if block.kept.any():
                value = block.value(x)
                if not np.all(((block.lower <= value) & (value <= block.upper))[block.kept]):
                    return False
        return True
