"""What the test of a feasible point has found."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..problem.base import Point
from ..status import Reason
from .axes import Axes
from .model import LocalModel


class Finding(NamedTuple):
    """What the test of a point has found.

    Attributes
    ----------
    point : Point
        With the derivatives and the multipliers that the test used. It is the one given, or the
        end of Newton's steps from there that have lowered f by less than the margin.
    lower : Point or None
        The lowest feasible point that it has seen, without derivatives.
    is_as_predicted : bool
        Whether the model predicted the decrease there.
    is_nearly_settled : bool
        Whether an incomplete model is definite, and leaves only a small part of the margin to gain.
    idle : Mask or None
        On a plateau, the variables that have no effect.
    """

    reason: Reason
    point: Point
    axes: Axes | None = None
    model: LocalModel | None = None
    lower: Point | None = None
    is_as_predicted: bool = False
    is_nearly_settled: bool = False
    idle: Mask | None = None

    @property
    def is_rough(self) -> bool:
        """Whether the functions look too noisy or irregular there for further steps to help."""
        if (model := self.model) is None:
            return self.reason is Reason.TOO_NOISY
        return not model.is_quadratic and int(np.count_nonzero(model.curvatures < 0)) > 1

    @property
    def restart(self) -> Array:
        """Where a stage should go on from a point that is not confirmed."""
        return (self.lower or self.point).x


def confirmed(found: Finding) -> Finding:
    """The finding marked as a minimum: a plain one, on a plateau, or at the noise floor."""
    assert found.axes is not None
    if found.idle is not None:
        return found._replace(reason=Reason.PLATEAU)
    is_noisy = found.axes.tolerance.is_noisy
    return found._replace(reason=Reason.NOISE_FLOOR if is_noisy else Reason.MINIMUM)
