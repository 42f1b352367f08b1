"""A sum of squares as two functions that share one call: its cost, and its residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...derivatives.differences import Differences
from ...linalg.matrix import Matrix, from_scipy
from ...options import Options
from .budget import Call, EvaluationBudget
from .coerce import as_floats, as_pattern
from .functions import SCHEMES, DerivativeSpec, Function, Objective, Visit
from .loss import Loss


class Residuals(Function):
    """The residuals, as a vector function.

    Attributes
    ----------
    slopes : callable or None
        Gives the Jacobian by differences that cost few calls, and so count as a supplied `jac`.
    differences : sequence of tuple
        Those differences, each with the rows that it gives.
    """

    is_objective = True
    slopes: Callable[[Array], Matrix] | None = None
    differences: Sequence[tuple[Differences, Indices | slice]] = ()

    def read_value(self, value: Any) -> Array:
        residuals = as_floats(value, "residuals returned").ravel()
        if residuals.size != self.size:
            raise ValueError(
                f"residuals returned {residuals.size} values, but {self.size} at the start. "
                "Their number must not change; give a dropped point the residual 0."
            )
        return residuals

    def jacobian(self, x: Array, visit: Visit) -> Matrix:
        if self.slopes is not None:
            return self.slopes(x)
        matrix = super().jacobian(x, visit)
        return matrix if isinstance(matrix, np.ndarray) else from_scipy(matrix)

    def differenced_by(
        self, slopes: Callable[[Array], Matrix], *differences: tuple[Differences, Indices | slice]
    ) -> None:
        """Take the Jacobian from `slopes`. If that proves wrong, its pattern is to blame."""
        self.jac = Call("jac_sparsity", self.fun.function, (), self.fun.budget)
        self.slopes, self.differences, self.spec = slopes, differences, None


class Misfit(Objective):
    """The cost of the `given` `SumOfSquares`. Where the residuals have a `jac`, so has the cost.

    Attributes
    ----------
    residuals : Array
        Those of the last value that was read.
    vector : Residuals
        It exists after the `first_value`.
    is_fit : bool
        Whether the methods may use the residuals. They do not if the cost has derivatives of its
        own, or if the loss is no change of residuals.
    """

    returns_vector, is_fit = True, False

    def __init__(
        self, given: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
        n: int, budget: EvaluationBudget, options: Options,
    ) -> None:  # fmt: skip
        super().__init__(given.residuals, args, jac, hess, hessp, n, budget, options)
        self.fun.name, self._given = "residuals", given
        self.loss = Loss(given.loss, given.f_scale)

    def first_value(self, x: Array) -> Array:
        self.residuals = as_floats(self.fun(x.copy()), "residuals returned").ravel()
        if not (count := self.residuals.size):
            raise ValueError("residuals returned no values.")
        self.vector, given = Residuals(self.fun, count, x.size), self._given
        if self.spec is not None and not (self.has_hessian or self.operator):
            self.is_fit = self.loss.starts_at_zero(count)
        if self.is_fit and callable(given.jac):
            self.jac = self.vector.jac = Call("jac", given.jac, self.fun.args, self.fun.budget)
            self.spec = None
        elif self.is_fit and self.spec is not None:
            scheme = given.jac if given.jac in SCHEMES[1:] else self.spec.scheme
            pattern = given.jac_sparsity
            if pattern is not None:
                pattern = as_pattern(pattern, "jac_sparsity", (count, x.size))
            self.spec = self.spec._replace(scheme=scheme)
            self.vector.spec = DerivativeSpec(scheme, self.spec.relative_step, pattern)
        return np.array((self.loss.cost(self.residuals),))

    def read_value(self, value: Any) -> Array:
        self.residuals = self.vector.read_value(value)
        return np.array((self.loss.cost(self.residuals),))

    def read_complex(self, value: Any) -> Any:
        residuals = super().read_complex(value)
        real = residuals.real
        return self.loss.cost(real) + 1j * self.loss.influence(real).dot(residuals.imag)

    def jacobian(self, x: Array, visit: Visit) -> Any:
        if not self.is_fit:
            return super().jacobian(x, visit)
        self.derivative_count += 1
        influence = self.loss.influence(self.residuals)  # The point has just been visited.
        return self.vector.jacobian(x, visit).T.dot(influence)[None]

    def derive(self, *arguments: Any, **keywords: Any) -> None:
        super().derive(*arguments, **keywords)
        if self.is_fit:  # Its `jac` has proved wrong.
            vector = self.vector
            vector.jac, vector.slopes, vector.differences, vector.spec = None, None, (), self.spec
