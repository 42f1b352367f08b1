"""The arguments of `minimize`, as a `Problem`.

Frameworks run their model in `fun`, and the other functions only read its state. So at each point
`fun` comes first and then the constraints; and a supplied derivative is asked for only while the
model is at its point.
"""

from __future__ import annotations

from collections.abc import Collection
from copy import copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays import EPSILON, Array, Indices, all_finite, join
from ..derivatives.differences import Domain, difference_hessian
from ..derivatives.layout import sampler_of
from ..derivatives.noise import noise_level
from ..linalg.matrix import Matrix, Sparse, absolute
from ..options import Options
from ..problem.base import Noise, Point, Problem, Stencil
from .arguments.bounds import read_bounds
from .arguments.constraints import read_constraints
from .differentiation.joint import JointDifferences, alike
from .differentiation.storage import Joiner
from .evaluation.budget import EvaluationBudget
from .evaluation.coerce import as_floats
from .evaluation.functions import Function, Objective
from .evaluation.group import FunctionGroup
from .evaluation.workers import Spread


def read_start(x0: Any) -> Array:
    """`x0` as a vector of our own."""
    x = np.atleast_1d(as_floats(x0, "x0 holds"))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a vector with at least one entry, but has shape {x.shape}.")
    return x


class UserProblem(Problem):
    """The user's functions and limits. The last point's values and derivatives are remembered.

    Attributes
    ----------
    start : Array
        `x0`, clipped to the bounds.
    """

    def __init__(
        self, fun: Any, x0: Array, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
        bounds: Any, constraints: Any, budget: EvaluationBudget, options: Options,
        spread: Spread | None = None,
    ) -> None:  # fmt: skip
        n, self.has_bounds = x0.size, bounds is not None
        self.lower, self.upper = read_bounds(bounds, n)
        # NaN in x0 is reported as a failure, but even then no call may leave the bounds.
        finite = x0 if all_finite(x0) else np.where(np.isfinite(x0), x0, 0.0)
        self.start = self.given_start = np.fmin(np.fmax(finite, self.lower), self.upper)
        if finite is not x0:
            self.given_start = np.where(np.isfinite(x0), self.start, np.nan)
        self.domain = Domain(self.lower, self.upper, np.ones(n))
        self.cost = Objective(fun, args, jac, hess, hessp, n, budget, options)
        with budget.unlimited(is_charged=True):  # so that there is always a point to return
            self.blocks, self._values = read_constraints(
                constraints, self.start, self.cost, options
            )
            self._budget, self._key, self._visited = budget, self.start.tobytes(), budget.points
            self._filled = [block for block in self.blocks if block.lower.size]
            self.functions = [self.cost, *(b.function for b in self._filled if b.function)]
            for function in self.functions:
                function.drop_costly_hessian(self.start)
        self._describe_rows()
        self._options, self._spread = options, spread
        kept = [block for block in self._filled if np.count_nonzero(block.kept)]
        self._guard = (lambda x: all(block.keeps(x) for block in kept)) if kept else None
        self._group = FunctionGroup(self.functions, budget, None, self._guard)
        self._called = self.positions(self.functions)
        self._arrange_derivatives()

    def leaving_out(self, functions: Collection[Function]) -> UserProblem:
        """The same problem, but with zeros for these functions' first derivatives."""
        other = copy(self)
        other.functions = [function for function in self.functions if function not in functions]
        other._arrange_derivatives()
        return other

    def group(self, functions: list[Function]) -> FunctionGroup:
        """Samples these functions, through the workers."""
        return FunctionGroup(functions, self._budget, self._spread, self._guard)

    def positions(self, functions: list[Function]) -> Indices:
        """Where their values stand in `stacked`."""
        if len(functions) > len(self._filled):
            return np.arange(self.row_lower.size + 1)
        places = (self.places[function] for function in functions)
        return np.concatenate([np.arange(place.start, place.stop) for place in places])

    def has_derivatives_at(self, x: Array) -> bool:
        """Whether the Jacobian there would cost no call."""
        return x.tobytes() == self._derived_key

    def localise(self, x: Array) -> None:
        """Prepare for a `stencil` at `x` in a large problem, which is known to be sparse."""
        for sweep in self._sweeps:
            sweep.localise(x, self.stacked(x)[sweep.positions])

    def objective(self, x: Array) -> float:
        return self.stacked(x).item(0)

    def constraints(self, x: Array) -> Array:
        return self.stacked(x)[1:]

    def values(self, x: Array) -> tuple[float, Array]:
        if x.tobytes() != self._key:
            self.visit(x)
        return self._values.item(0), self._values[1:]

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        if self._gradient is None or x.tobytes() != self._derived_key:
            self._derive(x, self.functions, self._sweeps)
        assert self._gradient is not None and self._jacobian is not None
        return self._gradient, self._jacobian

    def stacked(self, x: Array) -> Array:
        """The objective and then the rows."""
        if x.tobytes() != self._key:
            self.visit(x)
        return self._values

    def visit(self, x: Array) -> None:
        """Bring the user's model to `x`, unless it is there."""
        if (key := x.tobytes()) == self._key and self._visited == self._budget.points:
            return
        called = self._group.at(x)
        if called.size > self.row_lower.size:
            self._values = called
        else:
            self._values = np.empty(self.row_lower.size + 1)
            self._values[self._called] = called
            for block in self._linear:
                self._values[1:][block.rows] = block.matrix @ x
        self._key, self._visited = key, self._budget.points

    def gradient(self, x: Array) -> Array:
        return self.slopes(x)[0]

    def jacobian(self, x: Array) -> Matrix:
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        if x.tobytes() != self._derived_key:
            self._derive(x, self._row_functions, self._row_sweeps)
        assert self._jacobian is not None
        return self._jacobian

    def jacobian_of(self, function: Function, x: Array) -> Any:
        """One function's Jacobian, as an array or a CSR array."""
        if function.jac is not None:
            return self.supplied(x, [function])[function]
        if function is self.cost:
            return self.gradient(x)[None]
        jacobian, place = self.jacobian(x), self.places[function]
        return (jacobian.csr if isinstance(jacobian, Sparse) else jacobian)[
            place.start - 1 : place.stop - 1
        ]

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        terms: list[Any] = []
        if self._curved or (weight and self.cost.hess):
            self.visit(x)
            terms = [self.cost.weighted_hessian(x, weight)] if weight and self.cost.hess else []
            for function, rows in self._curved:
                terms.append(function.hessian(x, y[rows]))
        if self._differenced_hessians is not None:
            own = np.concatenate(((weight,), y)) * self._differenced_hessians

            def gradient(at: Array) -> Array:
                total = own[0] * self.gradient(at) if own[0] else np.zeros(x.size)
                return total + self.jacobian(at).T.dot(own[1:]) if own[1:].any() else total

            terms.append(difference_hessian(gradient, x, self.domain, self.is_differenced))
        return self._hessians.add(terms) if terms else None

    def resize(self, sizes: Array) -> None:
        if self.is_differenced and not np.array_equal(sizes, self.domain.sizes):
            self._derived_key = b""
            for sweep in self._all_sweeps:
                sweep.differences.forget()
        self.domain.sizes = sizes

    def is_coarse(self) -> bool:
        return any(sweep.differences.is_coarse for sweep in self._sweeps)

    def coarseness(self, x: Array) -> Array:
        steps: Array = np.zeros(x.size)
        for sweep in self._sweeps:
            steps = np.maximum(steps, sweep.differences.coarseness(x))
        return steps

    def sharpen(self) -> None:
        if self.is_coarse():
            self._derived_key = b""
            for sweep in self._all_sweeps:
                sweep.differences.sharpen()

    def calibrate(self, x: Array, fit: bool) -> Noise:
        values, sizes = self.stacked(x), np.maximum(abs(x), self.domain.sizes)
        noise: Array = np.zeros(values.size)
        if any(function.jac is not None for function in self.functions):
            noise = noise_level(sampler_of(self.stacked), x, values, sizes, self.lower, self.upper)
            noise[1:][self.linear_rows] = 0.0
        self.sharpen()
        for sweep in self._sweeps:
            self._derived_key = b""
            noise[sweep.positions] = sweep.differences.calibrate(x, values[sweep.positions], fit)
        return Noise(noise.item(0), noise[1:])

    def derivative_noise(self, x: Array, terms: Array, y: Array) -> Array:
        weights, noise = np.concatenate(((1.0,), y)), np.zeros(x.size)
        for sweep in self._sweeps:
            noise += sweep.differences.error(x, terms[sweep.positions], weights[sweep.positions])
        return noise

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        assert point.gradient is not None
        x, rounding = point.x, 0.0
        parts: dict[Function, Any] = {}
        values = np.concatenate(((point.objective,), point.constraints))
        weights = np.concatenate(((weight,), point.y))
        curvature, steps = np.zeros(x.size), np.full(x.size, np.inf)
        for sweep in self._sweeps if weight else self._row_sweeps:
            value, y = values[sweep.positions], weights[sweep.positions]
            slopes, bends, own = sweep.stencil(x, value, stretch)
            curvature, steps = curvature + bends.T.dot(y), np.minimum(steps, own)
            rounding += EPSILON * float(abs(y).dot(abs(value) + absolute(slopes).dot(abs(x))))
            parts |= sweep.split(slopes)
        gradient, jacobian = parts.pop(self.cost, [point.gradient])[0], point.jacobian
        if parts or jacobian is None:
            jacobian = self._stacked(self.supplied(x, self._row_functions) | parts)
        return Stencil(gradient, jacobian, curvature, steps, rounding)

    def _describe_rows(self) -> None:
        self.row_lower = join([block.lower for block in self._filled])
        self.row_upper = join([block.upper for block in self._filled])
        m = self.row_lower.size
        self.kept_rows, self.linear_rows, self.lacks_row_hessians = np.zeros((3, m), bool)
        self.places: dict[Function, slice] = {self.cost: slice(0, 1)}
        for block in self._filled:
            self.kept_rows[block.rows] = block.kept
            if block.function is None:
                self.linear_rows[block.rows] = True
            else:
                self.lacks_row_hessians[block.rows] = not block.function.has_hessian
                self.places[block.function] = slice(block.rows.start + 1, block.rows.stop + 1)
        self.lacks_objective_hessian = not self.cost.has_hessian
        self.lacks_gradient = self.cost.jac is None
        self._linear = [block for block in self._filled if block.function is None]
        self._curved = [
            (b.function, b.rows) for b in self._filled if b.function and b.function.hess
        ]
        self._differenced_hessians = None
        for function in self.functions:
            if function.differences_hessian:
                if self._differenced_hessians is None:
                    self._differenced_hessians = np.zeros(m + 1)
                self._differenced_hessians[self.places[function]] = 1.0

    def _arrange_derivatives(self) -> None:
        def sweep(functions: list[Function]) -> JointDifferences:
            return JointDifferences(
                self.group(functions), self.positions(functions), self.domain, self._options
            )

        self._sweeps = [sweep(group) for group in alike(self.functions)]
        self._row_functions = [function for function in self.functions if function is not self.cost]
        # Restoration needs no gradient, and so must not pay for one.
        self._row_sweeps = [own for own in self._sweeps if not own.has_objective]
        self._all_sweeps = list(self._sweeps)
        if len(self._row_sweeps) < len(self._sweeps):
            if others := list(self._sweeps[0].group.functions[1:]):
                self._row_sweeps.append(sweep(others))
                self._all_sweeps.append(self._row_sweeps[-1])
        self.is_differenced = bool(self._sweeps)
        m, n = self.row_lower.size, self.lower.size
        self._jacobians, self._hessians = Joiner((m, n), n + m), Joiner((n, n), n + m)
        self._derived_key = b""
        self._gradient: Array | None = None
        self._jacobian: Matrix | None = None
        self._constant_jacobian: Matrix | None = None

    def supplied(self, x: Array, functions: list[Function]) -> dict[Function, Any]:
        """The Jacobians of those of the functions that have a `jac`."""
        parts: dict[Function, Any] = {}
        for function in functions:
            if function.jac is not None:
                if not parts:
                    self.visit(x)
                is_barred = (
                    self._group.guard and function is self.cost and self._values[0] == np.inf
                )
                parts[function] = (
                    np.full((1, x.size), np.nan) if is_barred else function.jacobian(x)
                )
        return parts

    def _derive(self, x: Array, functions: list[Function], sweeps: list[JointDifferences]) -> None:
        """The supplied derivatives first, as differences take the model elsewhere."""
        parts = self.supplied(x, functions)
        for sweep in sweeps:
            parts |= sweep.split(sweep.differences(x, self.stacked(x)[sweep.positions]))
            for function in sweep.group.functions:
                function.derivative_count += 1
        self._gradient = parts[self.cost][0] if self.cost in parts else None
        if self.cost not in self.functions[:1]:
            self._gradient = np.zeros(x.size)
        self._jacobian, self._derived_key = self._stacked(parts), x.tobytes()

    def _stacked(self, parts: dict[Function, Any]) -> Matrix:
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        terms = [parts.get(b.function) if b.function else b.matrix for b in self._filled]
        for index, term in enumerate(terms):
            if term is None:
                terms[index] = csr_array((self._filled[index].lower.size, self.lower.size))
        jacobian = self._jacobians.stack(terms)
        if not self._row_functions:
            self._constant_jacobian = jacobian
        return jacobian
