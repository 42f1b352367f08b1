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
        The rounding error in a value of that part.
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
        """How large each variable is when it is near zero."""
        raise NotImplementedError

    @property
    def is_forward(self) -> bool:
        """Whether `switch_to_central` would make the derivatives more accurate."""
        raise NotImplementedError

    def resize(self, sizes: Array) -> None:
        """Fit the steps to new `sizes`."""
        raise NotImplementedError

    def confine(self, bounds: tuple[Array, Array] | None) -> None:
        """Sample only within these tighter bounds, or again within the problem's own."""
        raise NotImplementedError

    def switch_to_central(self) -> None:
        """Move from forward to central differences."""
        raise NotImplementedError

    def calibrate(self, x: Array, fit: bool) -> Noise:
        """Measure the noise at `x`, and if asked `fit` the steps to it."""
        raise NotImplementedError

    def user_steps(self, x: Array) -> Array:
        """The user's own steps, where they are so long as to say that less is noise."""
        raise NotImplementedError

    def error(self, x: Array, terms: Array, y: Array) -> Array:
        """What noise does to differences of `∇f + Jᵀy`, given the terms of f and then the rows."""
        raise NotImplementedError

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        """Central differences of `weight f + yᵀc`, each step `stretch` times the last one there."""
        raise NotImplementedError


class DifferenceView(DifferenceAccuracy):
    """Passes everything on to the real owner, but for what a subclass translates."""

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
