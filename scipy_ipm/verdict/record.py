"""The record of a verdict."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Mask
from ..model.local_model import LocalModel
from ..model.steps import ProbeSteps
from ..problem.base import Point, Values
from ..state import State
from ..status import Exit, Reason, Status

_FINAL = {Reason.INFEASIBLE: Status.INFEASIBLE, Reason.UNBOUNDED: Status.UNBOUNDED}
_UNTESTED = Reason.INFEASIBLE, Reason.VIOLATED, Reason.FAR_OUT, Reason.NOT_FINITE, Reason.UNTESTED


class Verdict(NamedTuple):
    """What the test of a point has found.

    Attributes
    ----------
    state : State
        Its point has the derivatives and the multipliers that the test used. It is the one given,
        or the end of Newton's steps from there that have lowered f by less than the margin.
    probes, model
        What was measured there, if the point is feasible and smooth.
    lower : Values or None
        Where to go on from: the lowest feasible point seen, or one that may become feasible.
    is_as_predicted : bool
        Whether the model predicted the decrease there.
    is_nearly_settled : bool
        Whether an incomplete model is definite, and leaves only a small part of the margin to gain.
    idle : Mask or None
        On a plateau, the variables that have no effect.
    ending : Status or None
        What has ended the solve instead of this verdict, such as a limit.
    """

    reason: Reason
    state: State
    probes: ProbeSteps | None = None
    model: LocalModel | None = None
    lower: Values | None = None
    is_as_predicted: bool = False
    is_nearly_settled: bool = False
    idle: Mask | None = None
    ending: Status | None = None

    @property
    def point(self) -> Point:
        """The point that was judged."""
        return self.state.point

    @property
    def status(self) -> Status:
        """The result's status, if the solve ends here."""
        if self.ending is not None:
            return self.ending
        if self.reason.confirms:
            return Status.SOLVED
        is_blocked = self.state.exit is Exit.NOT_FINITE and self.reason is not Reason.HIGHER
        return _FINAL.get(self.reason, Status.NOT_FINITE if is_blocked else Status.STALLED)

    @property
    def is_tested(self) -> bool:
        """Whether the point is feasible, and so was tested for a minimum."""
        return self.reason not in _UNTESTED

    @property
    def lowest(self) -> Values:
        """The lowest point that the test has seen."""
        return self.lower or self.point.values

    @property
    def is_rough(self) -> bool:
        """Whether the functions look too noisy or irregular there for further steps to help."""
        if (model := self.model) is None:
            return self.reason is Reason.TOO_NOISY
        return not model.is_quadratic and int(np.count_nonzero(model.curvatures < 0)) > 1


def confirmed(found: Verdict) -> Verdict:
    """The verdict as a minimum: a plain one, on a plateau, or at the noise floor."""
    assert found.probes is not None
    reason = Reason.NOISE_FLOOR if found.probes.tolerance.is_noisy else Reason.MINIMUM
    return Verdict(reason if found.idle is None else Reason.PLATEAU, *found[1:])
