"""The objective and the nonlinear constraints, each with derivatives supplied or differenced."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from ..arrays import Array
from ..derivatives.differences import Differences, Domain, difference_hessian
from ..derivatives.layout import DenseLayout, GroupedLayout, Layout, sampler_of
from ..derivatives.noise import noise_level
from ..linalg.matrix import Pattern, Sparse
from ..linalg.memory import require_memory
from ..options import Options
from .calls import Call, Meter
from .coerce import as_matrix, as_scalar, as_vector

SCHEMES = ("2-point", "3-point", "cs")
_ASSEMBLED_UP_TO = 2000  # variables; beyond, n products an iteration lose to L-BFGS


class Function:
    """A vector function of the user's. The last value and derivative are remembered.

    Attributes
    ----------
    guard : callable or None
        Says whether the function may be called at a point. Elsewhere it counts as infinite.
    """

    def __init__(self, fun: Call, size: int | None, domain: Domain) -> None:
        self.fun, self.domain = fun, domain
        self.jac: Call | None = None
        self.hess: Call | None = None
        self.differences: Differences | None = None
        self.guard: Callable[[Array], bool] | None = None
        self.differences_hessian = False
        self.derivative_count = 0
        self._size, self._n = size, domain.lower.size
        self._value_key = self._jacobian_key = b""
        self._value: Array = np.zeros(0)
        self._jacobian: Any = None

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` can be called."""
        return self.hess is not None or self.differences_hessian

    def value(self, x: Array) -> Array:
        """The function at `x`."""
        if (key := x.tobytes()) != self._value_key:
            if self.guard is None or self.guard(x):
                self._value = self._read_value(self.fun(x.copy()))
            else:
                self._value = np.full(self._size or 0, inf)
            self._value_key, self._size = key, self._value.size
        return self._value

    def jacobian(self, x: Array) -> Any:
        """The Jacobian at `x`: an array, or a CSR array to copy from at once."""
        if self.jac is not None:
            self.derivative_count += 1
            return self._read_jacobian(self.jac(x.copy()))
        assert self.differences is not None
        if (key := x.tobytes()) != self._jacobian_key:
            jacobian = self.differences(x, self.value(x))
            self._jacobian = jacobian.csr if isinstance(jacobian, Sparse) else jacobian
            self._jacobian_key, self.derivative_count = key, self.derivative_count + 1
        return self._jacobian

    def hessian(self, x: Array, y: Array) -> Any:
        """The Hessian of `y · function`, in one of the Jacobian's forms."""
        if self.hess is None:
            is_differenced = self.differences is not None
            return difference_hessian(
                lambda at: self.jacobian(at).T @ y, x, self.domain, is_differenced
            )
        return self._read_hessian(self._call_hess(x, y))

    def derive(
        self, jac: Any, name: str, args: tuple[Any, ...], meter: Meter, options: Options,
        relative_step: Array | None = None, sparsity: Pattern | None = None,
    ) -> None:  # fmt: skip
        """Take the first derivative from `jac`: a callable, a scheme's name, or None."""
        if callable(jac):
            self.jac = Call(name, jac, args, meter)
            return
        if not (jac is None or jac is False or (isinstance(jac, str) and jac in SCHEMES)):
            raise ValueError(f"{name} must be callable or one of {SCHEMES}, not {jac!r}.")
        assert self._size is not None
        layout: Layout = DenseLayout(self._size) if sparsity is None else GroupedLayout(sparsity)
        if sparsity is None:
            remedy = "Give a `jac` that returns a sparse matrix, or `finite_diff_jac_sparsity`."
            require_memory(self._size, self._n, f"The differences for {name}", remedy)
        # '2-point' is SciPy's default, and so no sign that forward differences were chosen.
        scheme = jac if jac in SCHEMES[1:] else options.finite_diff_scheme
        relative_step = options.finite_diff_rel_step if relative_step is None else relative_step
        self.differences = Differences(
            self._sample, layout, self.domain, scheme, relative_step, options.eps
        )

    def curve(self, hess: Any, name: str, args: tuple[Any, ...], meter: Meter) -> None:
        """Take the second derivative from `hess`: a callable, a scheme's name, or none."""
        if hess is None or isinstance(hess, HessianUpdateStrategy):
            return
        if callable(hess):
            self.hess = Call(name, hess, args, meter)
        elif isinstance(hess, str) and hess in SCHEMES:
            self.differences_hessian = self._n <= _ASSEMBLED_UP_TO
        else:
            kinds = f"callable, a HessianUpdateStrategy or one of {SCHEMES}"
            raise ValueError(f"{name} must be {kinds}, not {hess!r}.")

    def drop_costly_hessian(self, x: Array) -> None:
        """Leave the curvature to L-BFGS if it comes as an operator too large to assemble."""
        if self.hess is not None and self._n > _ASSEMBLED_UP_TO:
            if isinstance(self._call_hess(x, np.ones(self._size or 0)), LinearOperator):
                self.hess = None

    def forget_jacobian(self) -> None:
        """Difference anew at the next request, because the steps have changed."""
        self._jacobian_key = b""

    def calibrate(self, x: Array, fit: bool) -> Array:
        """Measure the noise in the values at `x`, and if asked `fit` the differences to it."""
        value, domain = self.value(x), self.domain
        if self.differences is None:
            return noise_level(
                sampler_of(self.value),
                x,
                value,
                np.maximum(abs(x), domain.sizes),
                domain.lower,
                domain.upper,
            )
        self.forget_jacobian()
        return self.differences.calibrate(x, value, fit)

    def _call_hess(self, x: Array, y: Array) -> Any:
        assert self.hess is not None
        return self.hess(x.copy(), y.copy())

    def _read_value(self, value: Any) -> Array:
        return as_vector(value, self.fun.name, self._size)

    def _read_jacobian(self, value: Any) -> Any:
        assert self.jac is not None
        return as_matrix(value, self.jac.name, (self._size or 0, self._n))

    def _read_hessian(self, value: Any) -> Any:
        assert self.hess is not None
        if isinstance(value, LinearOperator) and value.shape == (self._n, self._n):
            return self.hess.as_user(self._assemble, value.matvec, self.hess.name)
        return as_matrix(value, self.hess.name, (self._n, self._n))

    def _assemble(self, product: Callable[[Array], Any], name: str) -> Array:
        """A symmetric matrix from its products with the unit vectors."""
        return np.array([as_vector(product(unit), name, self._n) for unit in np.eye(self._n)])

    def _sample(self, points: Iterable[Array], values: Array) -> None:
        rows = None
        if self.guard is not None:
            points, values[:] = list(points), inf
            rows = [row for row, point in enumerate(points) if self.guard(point.real)]
            points = [points[row] for row in rows]
        is_complex, shape = values.dtype.kind == "c", values.shape[1:]

        def store(position: int, value: Any) -> None:
            is_plain = (
                shape == (1,)
                if isinstance(value, float)
                else getattr(value, "shape", None) == shape
            )
            if not is_plain:
                value = np.ravel(value) if is_complex else self._read_value(value)
            values[position if rows is None else rows[position]] = value

        self.fun.sample(points, store)


class Objective(Function):
    """The objective, as a function with one row."""

    def __init__(
        self, fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
        domain: Domain, meter: Meter, options: Options,
    ) -> None:  # fmt: skip
        super().__init__(Call("fun", fun, args, meter, is_budgeted=True), 1, domain)
        self.derive(jac, "jac", args, meter, options)
        self.curve(hess, "hess", args, meter)
        self._by_products = hess is None and hessp is not None and self._n <= _ASSEMBLED_UP_TO
        if self._by_products:
            self.hess = Call("hessp", hessp, args, meter)

    def weighted_hessian(self, x: Array, weight: float) -> Any:
        """The Hessian times `weight`."""
        if self.hess is None:
            return self.hessian(x, np.array((weight,)))
        if self._by_products:
            hessp = self.hess
            return weight * self._assemble(lambda unit: hessp(x.copy(), unit), "hessp")
        hessian = self._read_hessian(self.hess(x.copy()))
        if weight == 1:
            return hessian
        return (
            np.multiply(hessian, weight, out=hessian)
            if type(hessian) is np.ndarray
            else hessian * weight
        )

    def _call_hess(self, x: Array, y: Array) -> Any:
        assert self.hess is not None
        return self.hess(x.copy())

    def _read_value(self, value: Any) -> Array:
        return np.array((value if type(value) is float else as_scalar(value, "fun"),))

    def _read_jacobian(self, value: Any) -> Any:
        return as_vector(value, "jac", self._n)[None]
