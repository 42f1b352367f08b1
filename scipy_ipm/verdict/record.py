"""The record of a verdict."""

from __future__ import annotations

from typing import NamedTuple

from ..arrays import Mask
from ..model.estimate import lagrangian_noise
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
    runaway : Mask or None
        The variables that have no finite best value.
    checked : int or None
        How many directions a test through noise has covered, unless it has covered all.
    is_limited_by_noise : bool
        Whether noise may hide more than the usual margin. The driver sets this.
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
    runaway: Mask | None = None
    checked: int | None = None
    is_limited_by_noise: bool = False

    @property
    def point(self) -> Point:
        """The point that was judged."""
        return self.state.point

    @property
    def noise(self) -> float:
        """The standard deviation of the Lagrangian, or 0 if that was not measured."""
        if self.probes and self.probes.tolerance.is_noisy:
            return self.probes.tolerance.noise
        noise = self.state.noise
        return 0.0 if noise is None else lagrangian_noise(noise, self.point)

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


def confirmed(found: Verdict) -> Verdict:
    """The verdict as a minimum, which may lie on a plateau."""
    return Verdict(Reason.MINIMUM if found.idle is None else Reason.PLATEAU, *found[1:])
