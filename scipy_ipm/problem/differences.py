"""What the algorithms may ask of the finite differences behind a problem's derivatives."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from ..arrays import Array
from ..linalg.matrix import Matrix

if TYPE_CHECKING:
    from .base import Point


class Noise(NamedTuple):
    """The measured absolute error in the values."""

    objective: float
    rows: Array


class Stencil(NamedTuple):
    """A point's derivatives, with central differences for all that are not supplied.

    Attributes
    ----------
    curvature : Array
        The second differences of the Lagrangian's differenced part, by variable.
    rounding : float
        The rounding error in a value of the Lagrangian's differenced part.
    """

    gradient: Array
    jacobian: Matrix
    curvature: Array
    steps: Array
    rounding: float


class DifferenceAccuracy:
    """Owns the steps of the differences and the noise that they are fitted to.

    All reformulations of a problem share it. So its vectors are in the variables and the units of
    `Problem.root`: without scaling, and without slacks.
    """

    @property
    def sizes(self) -> Array:
        """Each variable's typical magnitude, which sets its step when it is near zero."""
        raise NotImplementedError

    @property
    def is_forward(self) -> bool:
        """Whether `switch_to_central` would make the derivatives more accurate."""
        raise NotImplementedError

    def resize(self, sizes: Array) -> None:
        """Fit the steps to new `sizes`."""
        raise NotImplementedError

    def confine(self, bounds: tuple[Array, Array] | None) -> None:
        """Sample only within these tighter bounds, or within the problem's own if given None."""
        raise NotImplementedError

    def switch_to_central(self) -> None:
        """Move from forward to central differences."""
        raise NotImplementedError

    def calibrate(self, x: Array, fit: bool) -> Noise:
        """Measure the noise at `x`, and if `fit` is true adapt the steps to it."""
        raise NotImplementedError

    def user_steps(self, x: Array) -> Array:
        """The user's steps where they exceed the default, which implies noise; 0 elsewhere."""
        raise NotImplementedError

    def error(self, x: Array, terms: Array, y: Array) -> Array:
        """The error from noise in differenced `∇f + Jᵀy`, given the size of f's and c's terms."""
        raise NotImplementedError

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        """Central differences of `weight f + yᵀc`, with the last steps there times `stretch`."""
        raise NotImplementedError


class DifferenceView(DifferenceAccuracy):
    """Delegates to another `DifferenceAccuracy`, except where a subclass converts the vectors."""

    def __init__(self, inner: DifferenceAccuracy) -> None:
        self.inner = inner

    @property
    def sizes(self) -> Array:
        return self.inner.sizes

    @property
    def is_forward(self) -> bool:
        return self.inner.is_forward

    def resize(self, sizes: Array) -> None:
        self.inner.resize(sizes)

    def switch_to_central(self) -> None:
        self.inner.switch_to_central()

    def user_steps(self, x: Array) -> Array:
        return self.inner.user_steps(x)
