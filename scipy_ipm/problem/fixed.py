"""Takes the variables whose bounds are equal out of a problem."""

from __future__ import annotations

import numpy as np
from scipy.sparse import diags_array, eye_array

from ..arrays import Array
from ..linalg.maps import Selector
from ..linalg.matrix import Matrix, Pattern, Sparse, to_scipy
from .base import Noise, Point, Problem, Stencil, Wrapper


class FreeVariables(Wrapper):
    """The problem in its free variables. To the solver this is the original: `lift` ends here."""

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner)
        self.free = np.flatnonzero(inner.lower < inner.upper)
        self.lower, self.upper = inner.lower[self.free], inner.upper[self.free]
        self._columns, self._square = Selector(None, self.free), Selector(self.free, self.free)

    def inner_x(self, x: Array) -> Array:
        full = self.inner.lower.copy()
        full[self.free] = x
        return full

    def gradient(self, x: Array) -> Array:
        return super().gradient(x)[self.free]

    def jacobian(self, x: Array) -> Matrix:
        return self._columns(super().jacobian(x))

    def values(self, x: Array) -> tuple[float, Array]:
        return self.inner.values(self.inner_x(x))

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        gradient, jacobian = self.inner.slopes(self.inner_x(x))
        return gradient[self.free], self._columns(jacobian)

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        hessian = super().hessian(x, y, weight)
        return None if hessian is None else self._square(hessian)

    def resize(self, sizes: Array) -> None:
        self.inner.resize(self._spread(sizes, 1.0))

    def coarseness(self, x: Array) -> Array:
        return super().coarseness(x)[self.free]

    def calibrate(self, x: Array, fit: bool) -> Noise:
        return self.inner.calibrate(self.inner_x(x), fit)

    def derivative_noise(self, x: Array, terms: Array, y: Array) -> Array:
        return self.inner.derivative_noise(self.inner_x(x), terms, y)[self.free]

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        assert point.gradient is not None and point.jacobian is not None
        free, stretch = self.free, None if stretch is None else self._spread(stretch, 1.0)
        whole = point._replace(
            x=self.inner_x(point.x), gradient=self._spread(point.gradient, 0.0), jacobian=None
        )
        gradient, jacobian, curvature, steps, rounding = self.inner.stencil(whole, weight, stretch)
        return Stencil(
            gradient[free], self._columns(jacobian), curvature[free], steps[free], rounding
        )

    def root(self) -> Problem:
        return self

    def lift(self, point: Point) -> Point:
        return point

    def expand(self, point: Point, given: Problem | None = None) -> Point:
        """The point in all variables. Differences cannot give derivatives in the fixed ones.

        A problem with just the `given` derivatives spares the others being taken again.
        """
        x, z = self.inner_x(point.x), self._spread(point.z, 0.0)
        if point.gradient is None or point.jacobian is None:
            return point._replace(x=x, z=z, gradient=None, jacobian=None)
        if given is None:
            jacobian = self.inner.jacobian(x)
        else:
            jacobian = self._widened(point.jacobian, given.jacobian(x))
        gradient = (
            self._spread(point.gradient, np.nan) if self.is_differenced else self.inner.gradient(x)
        )
        z = self._spread(point.z, -gradient - jacobian.T.dot(point.y))
        return point._replace(x=x, gradient=gradient, jacobian=jacobian, z=z)

    def _widened(self, own: Matrix, whole: Matrix) -> Matrix:
        """The free variables' columns from `own`, and the others from `whole`."""
        places = eye_array(self.inner.lower.size, format="csr")[self.free]
        fixed = diags_array(self._spread(np.zeros(self.free.size), 1.0))
        joined = to_scipy(own) @ places + to_scipy(whole) @ fixed
        if not isinstance(own, Sparse):
            dense: Array = joined.toarray()
            return dense
        joined.sort_indices()
        return Sparse(Pattern(joined.shape, joined.indptr, joined.indices), joined.data)

    def _spread(self, values: Array, elsewhere: Array | float) -> Array:
        full = np.empty(self.inner.lower.size)
        full[:] = elsewhere
        full[self.free] = values
        return full
