"""The objective and the nonlinear constraints, each with the derivatives that the user supplies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ...arrays import Array
from ...linalg.matrix import Pattern, Product, Sparse, with_data
from ...linalg.memory import require_memory
from ...options import Options
from .budget import OUTSIDE, Call, EvaluationBudget
from .coerce import as_matrix, as_scalar, as_vector, plain

SCHEMES = ("2-point", "3-point", "cs")
# A Hessian given as products is assembled for up to this many variables. With more, conjugate
# gradients need far fewer than n products.
_ASSEMBLED_UP_TO = 300
# A request for a Hessian by differences is met for up to this many variables. With more, L-BFGS is
# cheaper than n gradients an iteration.
_DIFFERENCED_HESSIAN_UP_TO = 2000

Visit = Callable[[Array], None]  # It runs the user's functions at a point, to set their state.


class DerivativeSpec(NamedTuple):
    """How a function is to be differenced."""

    scheme: str
    relative_step: Array | None
    sparsity: Pattern | None


class Function:
    """A vector function of `n` variables. It has either a `jac` or a `spec`.

    Its second derivative may come from `hess` as a matrix, or from `operator` as products.

    Attributes
    ----------
    is_objective : bool
        Whether its calls are those of `fun`, which `maxfun` limits.
    returns_vector : bool
        Whether `fun` returns something that only `read_value` can turn into the function's value.
    """

    is_objective = returns_vector = False

    def __init__(self, fun: Call, size: int, n: int) -> None:
        self.fun, self.size, self._n = fun, size, n
        self.jac: Call | None = None
        self.hess: Call | None = None
        self.operator: Call | None = None
        self.spec: DerivativeSpec | None = None
        self.differences_hessian = False
        self.derivative_count = 0

    @property
    def has_hessian(self) -> bool:
        """Whether the Hessian is supplied, or asked for by differences."""
        return self.hess is not None or self.differences_hessian

    @property
    def hessian_count(self) -> int:
        """The calls for the second derivative so far."""
        return call.count if (call := self.hess or self.operator) else 0

    def read_value(self, value: Any) -> Array:
        """What `fun` returned, as a vector."""
        return as_vector(value, self.fun.name, self.size)

    def read_complex(self, value: Any) -> Any:
        """What `fun` returned at a complex point."""
        return np.ravel(plain(value))

    def jacobian(self, x: Array, visit: Visit) -> Any:
        """The supplied Jacobian at `x`: an array, or a CSR array that may be the user's own."""
        assert self.jac is not None
        self.derivative_count += 1
        value = self.jac.within_domain(visit, x)
        if value is OUTSIDE:
            return (
                np.full((1, self._n), np.nan)
                if self.size == 1
                else Sparse.undefined(self.size, self._n).csr
            )
        return self._read_jacobian(value)

    def hessian(self, x: Array, y: Array, visit: Visit) -> Any:
        """The supplied Hessian of `y · function`, as an array or a CSR array."""
        assert self.hess is not None
        return self._read_hessian(self.hess.within_domain(visit, x, y))

    def product(self, x: Array, y: Array, visit: Visit) -> Product | None:
        """The product with the Hessian of `y · function`; None outside its domain."""
        assert self.operator is not None
        visit(x)
        return self._read_product(self.operator.within_domain(visit, x, y))

    def derive(
        self, jac: Any, name: str, options: Options,
        relative_step: Array | None = None, sparsity: Pattern | None = None,
    ) -> None:  # fmt: skip
        """Take the first derivative from `jac`: a callable, a scheme's name, or None."""
        if callable(jac):
            self.jac = Call(name, jac, self.fun.args, self.fun.budget)
            return
        if not (jac is None or jac is False or (isinstance(jac, str) and jac in SCHEMES)):
            raise ValueError(f"{name} must be callable or one of {SCHEMES}, not {jac!r}.")
        if sparsity is None:
            remedy = "Give a `jac` that returns a sparse matrix, or `finite_diff_jac_sparsity`."
            require_memory(self.size, self._n, f"The differences for {name}", remedy)
        # '2-point' is SciPy's default, and so no sign that forward differences were chosen.
        scheme = jac if jac in SCHEMES[1:] else options.finite_diff_scheme
        relative_step = options.finite_diff_rel_step if relative_step is None else relative_step
        self.spec = DerivativeSpec(scheme, relative_step, sparsity)

    def curve(self, hess: Any, name: str) -> None:
        """Take the second derivative from `hess`: a callable, a scheme's name, or none."""
        if hess is None or isinstance(hess, HessianUpdateStrategy):
            return
        if callable(hess):
            self.hess = Call(name, hess, self.fun.args, self.fun.budget)
        elif isinstance(hess, str) and hess in SCHEMES:
            self.differences_hessian = self._n <= _DIFFERENCED_HESSIAN_UP_TO
        else:
            kinds = f"callable, a HessianUpdateStrategy or one of {SCHEMES}"
            raise ValueError(f"{name} must be {kinds}, not {hess!r}.")

    def recognise_operator(self, x: Array) -> None:
        """Make `hess` the `operator` if it gives one that is too large to assemble."""
        if self.hess is not None and self._n > _ASSEMBLED_UP_TO and self._gives_products(x):
            self.operator, self.hess = self.hess, None

    def _gives_products(self, x: Array) -> bool:
        assert self.hess is not None
        return isinstance(self.hess(x.copy(), np.ones(self.size)), LinearOperator)

    def _read_product(self, value: Any) -> Product | None:
        assert self.operator is not None
        name, budget, n = self.operator.name, self.operator.budget, self._n
        if value is OUTSIDE:
            return None
        if not (isinstance(value, LinearOperator) and value.shape == (n, n)):
            value = aslinearoperator(as_matrix(value, name, (n, n)).copy())

        def product(vector: Array) -> Array:
            budget.admit(0)
            return as_vector(budget.timed(value.matvec, vector.copy()), name, n)

        return product

    def _read_jacobian(self, value: Any) -> Any:
        assert self.jac is not None
        return as_matrix(value, self.jac.name, (self.size, self._n))

    def _read_hessian(self, value: Any) -> Any:
        assert self.hess is not None
        if value is OUTSIDE:
            return Sparse.undefined(self._n, self._n).csr
        if isinstance(value, LinearOperator) and value.shape == (self._n, self._n):
            return self.hess.budget.as_user(self._assemble, value.matvec, self.hess.name)
        return as_matrix(value, self.hess.name, (self._n, self._n))

    def _assemble(self, product: Callable[[Array], Any], name: str) -> Array:
        """A symmetric matrix from its products with the unit vectors."""
        return np.array([as_vector(product(unit), name, self._n) for unit in np.eye(self._n)])


class Objective(Function):
    """The objective, as a function with one row."""

    is_objective = True

    def __init__(
        self, fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
        n: int, budget: EvaluationBudget, options: Options,
    ) -> None:  # fmt: skip
        super().__init__(Call("fun", fun, args, budget), 1, n)
        self.derive(jac, "jac", options)
        self.curve(hess, "hess")
        self._discards_imaginary = options.discards_imaginary
        self._by_products = hess is None and hessp is not None
        if self._by_products:
            self.hess = Call("hessp", hessp, args, budget)

    def first_value(self, x: Array) -> Array:
        """Make the first call."""
        return self.read_value(self.fun(x.copy()))

    def read_value(self, value: Any) -> Array:
        return np.array((as_scalar(value, "fun", self._discards_imaginary),))

    def hessian(self, x: Array, y: Array, visit: Visit) -> Any:
        return self.weighted_hessian(x, y.item(), visit)

    def weighted_hessian(self, x: Array, weight: float, visit: Visit) -> Any:
        """The supplied Hessian times `weight`."""
        hess = self.hess
        assert hess is not None
        if self._by_products:
            if (first := hess.within_domain(visit, x, np.eye(1, self._n)[0])) is OUTSIDE:
                return Sparse.undefined(self._n, self._n).csr
            return weight * self._assemble(
                lambda unit: first if unit[0] else hess(x.copy(), unit), "hessp"
            )
        hessian = self._read_hessian(hess.within_domain(visit, x))
        if weight == 1:
            return hessian
        if type(hessian) is np.ndarray:
            return np.multiply(hessian, weight, out=hessian)
        return with_data(hessian, weight * hessian.data)

    def product(self, x: Array, y: Array, visit: Visit) -> Product | None:
        call, weight = self.operator, y.item()
        assert call is not None
        visit(x)
        if not self._by_products:
            own = self._read_product(call.within_domain(visit, x))
            return None if own is None else lambda vector: weight * own(vector)
        if call.within_domain(visit, x, np.ones(self._n)) is OUTSIDE:
            return None
        return lambda vector: as_vector(call(x.copy(), weight * vector), "hessp", self._n)

    def _gives_products(self, x: Array) -> bool:
        assert self.hess is not None
        return self._by_products or isinstance(self.hess(x.copy()), LinearOperator)

    def _read_jacobian(self, value: Any) -> Any:
        return as_vector(value, "jac", self._n, self._discards_imaginary)[None]
