"""How far a probe moves the variables: within their bounds, by their sizes, above the rounding."""

from __future__ import annotations

import numpy as np

from ..arrays import EPSILON, Array, Indices, irregular
from .layout import Sampler
from .noise import noise_level

FORWARD_STEP = 1.5e-8  # This relative step is about √ε.
CENTRAL_STEP = 6e-6  # This relative step is about ∛ε.
_FEWEST_FLOATS = 1e3  # A probe that spans fewer floats than this shows mostly rounding.
# A variable's scale is at least this fraction of `|x|`, so that a forward step spans a few floats.
_LEAST_SCALE = 1e-7


class Precision:
    """The bounds, sizes and resolution of a problem's variables, which set every probe's step.

    Attributes
    ----------
    sizes : Array
        Each variable's typical magnitude, which sets its step when it is near zero.
    origin : Array or None
        The point from which magnitudes are measured. None means zero.
    offset : Array or float
        The user's functions see `x + offset`, and so have the rounding error of that sum.
    given_steps : list of tuple
        The relative and the absolute difference steps that the user has set. Either may be None.
    is_forward : bool
        Whether some derivatives are forward differences that `switch_to_central` would improve.
    revision : int
        Grows whenever the differences' steps change, which outdates those taken before.
    """

    offset: Array | float = 0.0
    origin: Array | None = None

    def __init__(self, lower: Array, upper: Array, sizes: Array) -> None:
        self.lower, self.upper, self.sizes = lower, upper, sizes
        self.given_steps: list[tuple[Array | None, Array | None]] = []
        self.is_forward, self.revision = False, 0

    def scales(self, x: Array) -> Array:
        """Each variable's size at `x`: its magnitude, unless that is less than the typical one."""
        if self.origin is None:
            return np.maximum(abs(x), self.sizes)
        sizes: Array = np.maximum(self.sizes, _LEAST_SCALE * abs(x))
        return np.maximum(abs(x - self.origin), sizes)

    def resolution(self, x: Array) -> Array:
        """The least change in each variable that the user's functions can see."""
        return EPSILON * abs(x + self.offset)

    def shortest(self, x: Array) -> Array:
        """The least move of each variable that rounding does not spoil."""
        return _FEWEST_FLOATS * EPSILON * abs(x + self.offset)

    def on_grid(self, x: Array, moves: Array) -> Array:
        """The moves rounded so that they are added to `x` without error."""
        seen = x + self.offset
        rounded: Array = (seen + moves) - seen
        return rounded

    def inward(self, x: Array, lengths: Array) -> Array:
        """A step of at most these lengths, each towards the side with more room."""
        return inward_step(x, lengths, self.lower, self.upper)

    def generic_step(self, x: Array, lengths: Array) -> Array:
        """An inward step of about these lengths, with no pattern that a symmetry could hide in."""
        lengths = np.maximum(lengths, self.shortest(x) * (lengths > 0))
        return inward_step(x, lengths * irregular(x.size), self.lower, self.upper)

    def user_steps(self, x: Array) -> Array:
        """The user's steps where they exceed the default, which implies noise; 0 elsewhere."""
        steps: Array = np.zeros(x.size)
        for relative, absolute in self.given_steps:
            if relative is not None:
                steps = np.maximum(steps, relative * np.maximum(abs(x), self.sizes))
            elif absolute is not None:
                steps = np.maximum(steps, absolute)
        return steps * (steps > CENTRAL_STEP * self.scales(x))

    def noise(self, sampler: Sampler, x: Array, count: int, sizes: Array) -> Array:
        """The typical error in `count` values near `x`, from lines in proportion to `sizes`."""
        return noise_level(sampler, x, count, sizes, self.resolution(x), self.inward)

    def resize(self, sizes: Array) -> None:
        """Adopt new sizes."""
        if sizes.tobytes() != self.sizes.tobytes():
            self.sizes, self.revision = sizes, self.revision + 1

    def switch_to_central(self) -> None:
        """Use central differences from now on, unless the user has prescribed a scheme."""
        self.is_forward, self.revision = False, self.revision + self.is_forward

    def confine(self, lower: Array, upper: Array) -> None:
        """Keep all probes and differences within these bounds from now on."""
        self.lower, self.upper, self.revision = lower, upper, self.revision + 1


class SharedPrecision(Precision):
    """A reformulation's view of the `inner` precision, in variables with these bounds.

    Its variables `own`, plus the `shift`, are the inner variables `theirs`. Others have size 1.
    """

    def __init__(
        self, inner: Precision, lower: Array, upper: Array, own: Indices | slice = slice(None),
        theirs: Indices | slice = slice(None), shift: Array | float = 0.0,
    ) -> None:  # fmt: skip
        self.lower, self.upper, self.given_steps = lower, upper, inner.given_steps
        self._inner, self._own, self._theirs, self._shift = inner, own, theirs, shift
        self.offset = shift + self._from_inner(inner.offset + np.zeros(inner.lower.size), 0.0)
        self._inner_bounds = inner.lower, inner.upper

    @property
    def sizes(self) -> Array:  # type: ignore[override]
        return self._from_inner(self._inner.sizes, 1.0)

    @property
    def is_forward(self) -> bool:  # type: ignore[override]
        return self._inner.is_forward

    @property
    def revision(self) -> int:  # type: ignore[override]
        return self._inner.revision

    def user_steps(self, x: Array) -> Array:
        whole = self._to_inner(x + self._shift, self._inner.sizes)
        return self._from_inner(self._inner.user_steps(whole), 0.0)

    def resize(self, sizes: Array) -> None:
        self._inner.resize(self._to_inner(sizes, np.ones(self._inner.lower.size)))

    def switch_to_central(self) -> None:
        self._inner.switch_to_central()

    def confine(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, (least, most) = lower, upper, self._inner_bounds
        lower, upper = (
            self._to_inner(lower + self._shift, least),
            self._to_inner(upper + self._shift, most),
        )
        self._inner.confine(np.maximum(lower, least), np.minimum(upper, most))

    def _from_inner(self, values: Array, elsewhere: float) -> Array:
        own = np.full(self.lower.size, elsewhere)
        own[self._own] = values[self._theirs]
        return own

    def _to_inner(self, values: Array, elsewhere: Array) -> Array:
        theirs = elsewhere.copy()
        theirs[self._theirs] = values[self._own]
        return theirs


def inward_step(x: Array, length: Array, lower: Array, upper: Array) -> Array:
    """A step of at most `length` in each variable, towards the side with more room."""
    above, below = upper - x, x - lower
    forward = (above >= below) | (above > 2 * length)
    return np.where(forward, np.minimum(length, 0.5 * above), -np.minimum(length, 0.5 * below))
