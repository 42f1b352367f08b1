"""The user's problem, with derivatives that come from the structure found in it."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Array
from ...linalg.matrix import Matrix, Pattern, Sparse, to_scipy
from ...problem.base import View
from ...structure.hessian import ColouredHessian
from ...structure.linearity import LINEAR
from ...structure.rows import ModelledRows
from ..evaluation.functions import Function
from ..model import UserProblem
from .source import Rows
from .storage import Joiner


def weighted_gradient(
    user: UserProblem, functions: list[Function], weights: Array, x: Array
) -> Array:
    """The gradient of these functions' share in `weights · stacked`, from their own `jac`."""
    total = np.zeros(x.size)
    wanted = [function for function in functions if weights[user.evaluator.places[function]].any()]
    for function, jacobian in user.jacobians.supplied(x, wanted).items():
        own = weights[user.evaluator.places[function]]
        # BLAS would wake its threads for one long row.
        total += own[0] * jacobian[0] if function is user.cost else jacobian.T.dot(own)
    return total


class Structured(View):
    """Takes the `modelled` rows' derivatives from their structure. May raise `StructureMismatch`.

    With `is_newton` it has all second derivatives, those of the `with_jac` functions by `coloured`
    differences of their `jac`. Otherwise it has none but the user's.
    """

    inner: UserProblem

    def __init__(
        self, user: UserProblem, source: Rows, modelled: ModelledRows | None,
        with_jac: list[Function], coloured: ColouredHessian | None, is_newton: bool,
    ) -> None:  # fmt: skip
        rows = source.owners[:0] if modelled is None else modelled.structure.rows
        self._functions = [source.functions[i] for i in np.unique(source.owners[rows])]
        super().__init__(user.leaving_out(set(self._functions)))
        self._positions, self._modelled = source.positions, modelled
        self._with_jac, self._coloured, self._is_newton = with_jac, coloured, is_newton
        if modelled is not None:
            self.inner.differences.adopt(modelled.differenced, source.positions)
        self.is_differenced, m, n = user.is_differenced, self.row_lower.size, self.lower.size
        is_linear = np.zeros(m + 1, bool)
        if modelled is not None:
            is_linear[source.positions[rows[modelled.structure.degrees[rows] == LINEAR]]] = True
        self.lacks_objective_hessian &= self.is_fit or not is_newton
        self.lacks_row_hessians = self.lacks_row_hessians & ~(is_linear[1:] | is_newton)
        self.linear_rows = self.linear_rows | is_linear[1:]
        self._jacobians, self._hessians = Joiner((m, n), n + m), Joiner((n, n), n + m)
        self._slopes: tuple[tuple[bytes, int], Array, Matrix] | None = None
        self._pattern: Pattern | None = None
        if is_newton and not (self.is_fit and modelled is None):
            self.precision.switch_to_central()  # These also give the Hessian's diagonal.

    def gradient(self, x: Array) -> Array:
        return self.slopes(x)[0]

    def jacobian(self, x: Array) -> Matrix:
        return self.inner.jacobian(x) if self._modelled is None else self.slopes(x)[1]

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        if self._modelled is None:
            return self.inner.slopes(x)
        key = x.tobytes(), self.precision.revision
        if self._slopes is None or self._slopes[0] != key:
            gradient, jacobian = self.inner.slopes(x)
            own = self._modelled.jacobian(x, self.inner.evaluator.stacked(x)[self._positions])
            for function in self._functions:
                function.derivative_count += 1
            self._slopes = key, *self._joined(own, gradient, jacobian)
        return self._slopes[1:]

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        known, weights = self.inner.hessian(x, y, weight), np.concatenate(((weight,), y))
        if not self._is_newton:
            return known
        terms: list[Any] = [] if known is None else [to_scipy(known)]
        if self._modelled is not None:
            values = self.inner.evaluator.stacked(x)[self._positions]
            terms.append(self._modelled.hessian(x, values, weights[self._positions]).csr)
        if self._coloured is not None:

            def gradient(at: Array) -> Array:
                return weighted_gradient(self.inner, self._with_jac, weights, at)

            terms.append(self._coloured.at(gradient, x).csr)
        return self._hessians.add(terms)

    def _joined(self, own: Sparse, gradient: Array, jacobian: Matrix) -> tuple[Array, Matrix]:
        """The modelled rows' Jacobian `own`, merged with the other functions' derivatives."""
        first = 0 if self._positions[0] else int(own.pattern.indptr[1])
        if first:
            gradient = gradient.copy()
            gradient[own.pattern.columns[:first]] = own.data[:first]
        if first == own.data.size:
            return gradient, jacobian
        if self._pattern is None:
            rows = self._positions[own.pattern.rows[first:]] - 1
            keys = rows * gradient.size + own.pattern.columns[first:]
            self._pattern = Pattern.from_keys((self.row_lower.size, gradient.size), keys)
        terms: list[csr_array] = [Sparse(self._pattern, own.data[first:]).csr]
        others = to_scipy(jacobian)
        return gradient, self._jacobians.add(terms + [others] * (others.nnz > 0))
