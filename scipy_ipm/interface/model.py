"""The arguments of `minimize`, as a `Problem`."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from copy import copy
from typing import Any

import numpy as np

from ..arrays import Array, all_finite, join
from ..derivatives.differences import difference_hessian
from ..derivatives.precision import Precision
from ..linalg.matrix import Matrix, Sparse
from ..options import Options
from ..problem.base import Point, Problem, Stencil
from .arguments.bounds import read_bounds
from .arguments.constraints import read_constraints
from .differentiation.accuracy import UserDifferences
from .differentiation.jacobians import Jacobians
from .differentiation.joint import JointDifferences
from .differentiation.storage import Joiner
from .evaluation.budget import EvaluationBudget
from .evaluation.coerce import as_floats
from .evaluation.evaluator import Evaluator
from .evaluation.functions import Function, Objective
from .evaluation.misfit import Misfit
from .evaluation.workers import Workers
from .sum_of_squares import SumOfSquares

# Limits this large count as infinite. Users write them to mean none, and scaling would overflow.
_INFINITE_LIMIT = 1e300


def read_start(x0: Any) -> Array:
    """`x0`, copied into a float vector."""
    x = np.atleast_1d(as_floats(x0, "x0 holds"))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must be a vector with at least one entry, but has shape {x.shape}.")
    return x


def _without_huge(lower: Array, upper: Array) -> tuple[Array, Array]:
    is_open = lower < upper
    return (
        np.where(is_open & (lower <= -_INFINITE_LIMIT), -np.inf, lower),
        np.where(is_open & (upper >= _INFINITE_LIMIT), np.inf, upper),
    )


class UserProblem(Problem):
    """The user's functions and limits. The last point's derivatives are remembered.

    Attributes
    ----------
    start : Array
        `x0`, clipped to the bounds.
    blocks : list of Block
        The constraints, in the order given.
    functions : list of Function
        The functions whose first derivatives this problem gives.
    replaced : list of str
        The names of supplied derivatives that proved wrong, and were replaced by differences.
    """

    def __init__(
        self, fun: Any, x0: Array, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
        bounds: Any, constraints: Any, budget: EvaluationBudget, options: Options,
        workers: Workers | None = None,
    ) -> None:  # fmt: skip
        n, self.has_bounds = x0.size, bounds is not None
        self.lower, self.upper = read_bounds(bounds, n)
        if self.has_bounds:
            self.lower, self.upper = _without_huge(self.lower, self.upper)
        # NaN in x0 is reported as a failure, but even then no call may leave the bounds.
        finite = x0 if all_finite(x0) else np.where(np.isfinite(x0), x0, 0.0)
        self.start = self.given_start = np.fmin(np.fmax(finite, self.lower), self.upper)
        if finite is not x0:
            self.given_start = np.where(np.isfinite(x0), self.start, np.nan)
        self.precision, self._options = Precision(self.lower, self.upper, np.ones(n)), options
        kind = Misfit if type(fun).__call__ is SumOfSquares.__call__ else Objective
        self.cost = kind(fun, args, jac, hess, hessp, n, budget, options)
        with budget.unlimited(is_charged=True):  # so that there is always a point to return
            self.blocks, values = read_constraints(constraints, self.start, self.cost, options)
            self.evaluator = Evaluator(self.cost, self.blocks, self.start, values, budget, workers)
            for function in self.evaluator.functions:
                function.recognise_operator(self.start)
        self.replaced: list[str] = []
        self._describe_rows()
        if isinstance(self.cost, Misfit) and self.cost.is_fit:
            self._colour_residuals(self.cost)
        self._arrange_derivatives(self.evaluator.functions)

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        return self.differences.stencil(point, weight, stretch)

    def difference_error(self, x: Array, terms: Array, y: Array) -> Array:
        return self.differences.error(x, terms, y)

    def leaving_out(self, functions: Collection[Function]) -> UserProblem:
        """The same problem, but with zeros for these functions' first derivatives."""
        other = copy(self)
        other._arrange_derivatives([own for own in self.functions if own not in functions])
        return other

    def replace_by_differences(self, functions: Collection[Function]) -> None:
        """Stop using these functions' supplied derivatives, which are wrong."""
        for function in functions:
            if function.jac is not None:
                self.replaced.append(name := function.jac.name)
                function.jac = function.hess = function.operator = None
                function.derive(None, name, self._options)
        self._describe_rows()
        self._arrange_derivatives(self.evaluator.functions)

    def has_derivatives_at(self, x: Array) -> bool:
        """Whether the Jacobian at `x` is cached, and so would cost no call."""
        return self._derived == (x.tobytes(), self._is_revised * self.precision.revision)

    def objective(self, x: Array) -> float:
        return self.evaluator.stacked(x).item(0)

    def constraints(self, x: Array) -> Array:
        return self.evaluator.stacked(x)[1:]

    def values(self, x: Array) -> tuple[float, Array]:
        stacked = self.evaluator.stacked(x)
        return stacked.item(0), stacked[1:]

    def sample(self, points: Iterable[Array], values: Array) -> None:
        self.evaluator.sample(points, values)

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        if self._gradient is None or not self.has_derivatives_at(x):
            self._derive(x, self.functions, self.differences.of_all)
        assert self._gradient is not None and self._jacobian is not None
        return self._gradient, self._jacobian

    def gradient(self, x: Array) -> Array:
        return self.slopes(x)[0]

    def jacobian(self, x: Array) -> Matrix:
        if self.jacobians.constant is not None:
            return self.jacobians.constant
        if not self.has_derivatives_at(x):
            self._derive(x, self.jacobians.row_functions, self.differences.of_rows)
        assert self._jacobian is not None
        return self._jacobian

    def jacobian_of(self, function: Function, x: Array) -> Any:
        """One function's Jacobian, as an array or a CSR array."""
        if function.jac is not None:
            return self.jacobians.supplied(x, [function])[function]
        if function is self.cost:
            return self.gradient(x)[None]
        jacobian, place = self.jacobian(x), self.evaluator.places[function]
        rows = jacobian.csr if isinstance(jacobian, Sparse) else jacobian
        return rows[place.start - 1 : place.stop - 1]

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        terms: list[Any] = []
        if self._row_hessians or (weight and self.cost.hess):
            (visit := self.evaluator.visit)(x)
            if weight and self.cost.hess:
                terms.append(self.cost.weighted_hessian(x, weight, visit))
            for function, rows in self._row_hessians:
                terms.append(function.hessian(x, y[rows], visit))
        if self._differenced_hessians is not None:
            own = np.concatenate(((weight,), y)) * self._differenced_hessians

            def gradient(at: Array) -> Array:
                total = own[0] * self.gradient(at) if own[0] else np.zeros(x.size)
                return total + self.jacobian(at).T.dot(own[1:]) if own[1:].any() else total

            terms.append(difference_hessian(gradient, x, self.precision, self.is_differenced))
        return self._hessians.add(terms) if terms else None

    def _describe_rows(self) -> None:
        blocks = self.evaluator.blocks
        self.row_lower, self.row_upper = _without_huge(
            join([block.lower for block in blocks]), join([block.upper for block in blocks])
        )
        m = self.row_lower.size
        self.kept_rows, self.linear_rows, self.lacks_row_hessians = np.zeros((3, m), bool)
        for block in blocks:
            self.kept_rows[block.rows] = block.kept
            if block.function is None:
                self.linear_rows[block.rows] = True
            else:
                self.lacks_row_hessians[block.rows] = not block.function.has_hessian
        self.lacks_objective_hessian = not self.cost.has_hessian
        self.lacks_gradient = self.cost.jac is None
        for function in self.evaluator.functions:
            if (spec := function.spec) is not None:
                self.precision.is_forward |= spec.scheme == "auto"
                if spec.relative_step is not None or self._options.eps is not None:
                    self.precision.given_steps.append((spec.relative_step, self._options.eps))
        self._row_hessians = [
            (b.function, b.rows) for b in blocks if b.function and b.function.hess
        ]
        self._differenced_hessians = None
        for function, place in self.evaluator.places.items():
            if function.differences_hessian:
                if self._differenced_hessians is None:
                    self._differenced_hessians = np.zeros(m + 1)
                self._differenced_hessians[place] = 1.0

    def _colour_residuals(self, cost: Misfit) -> None:
        """With a declared pattern a gradient costs few calls, and so counts as supplied."""
        vector, evaluator = cost.vector, self.evaluator
        if vector.spec is not None and vector.spec.sparsity is not None:
            given = evaluator.group([vector]), np.arange(vector.size), self.precision, self._options
            own = JointDifferences(*given).differences
            vector.differenced_by(lambda x: own(x, evaluator.residuals(x)), (own, slice(None)))
            cost.jac, cost.spec, self.lacks_gradient = vector.jac, None, False

    def _arrange_derivatives(self, functions: list[Function]) -> None:
        m, n = self.row_lower.size, self.lower.size
        self.functions, self.jacobians = functions, Jacobians(self.evaluator, functions, n)
        self.differences = UserDifferences(
            self.evaluator, self.jacobians, functions, self.precision, self._options
        )
        self.is_differenced = bool(self.differences.of_all)
        self._is_revised = self.is_differenced or self.cost.returns_vector
        self._has_jac = any(function.jac for function in functions)
        self._hessians = Joiner((n, n), n + m)
        self._derived = b"", 0  # The cached derivatives' point, and the revision of their steps.
        self._gradient: Array | None = None
        self._jacobian: Matrix | None = None

    def _derive(self, x: Array, functions: list[Function], joints: list[JointDifferences]) -> None:
        """Compute and cache the first derivatives of `functions` at `x`."""
        parts = self._parts(x, functions, joints)
        self._gradient = parts[self.cost][0] if self.cost in parts else None
        if not (self.functions and self.functions[0].is_objective):
            self._gradient = np.zeros(x.size)
        constant = self.jacobians.constant
        self._jacobian = self.jacobians.stack(parts) if constant is None else constant
        self._derived = x.tobytes(), self._is_revised * self.precision.revision

    def _parts(
        self, x: Array, functions: list[Function], joints: list[JointDifferences]
    ) -> dict[Function, Any]:
        """Each function's Jacobian. The supplied come first, as differences move the model."""
        parts = self.jacobians.supplied(x, functions) if self._has_jac else {}
        for joint in joints:
            parts |= joint.split(joint.differences(x, self._base_values(x, joint)))
            for function in joint.group.functions:
                function.derivative_count += 1
        return parts

    def _base_values(self, x: Array, joint: JointDifferences) -> Array:
        return self.evaluator.stacked(x)[joint.positions]
