"""What a stage of the solve hands back."""

from __future__ import annotations

from dataclasses import dataclass

from ..arrays import Array
from ..problem.base import Point
from ..problem.scaled import Scaling
from ..status import Status


@dataclass
class Outcome:
    """How a stage ended.

    Attributes
    ----------
    point : Point
        If the status is INFEASIBLE, its multipliers are those of the least violation.
    culprit : Point or None
        If the status is NOT_FINITE, a trial point that showed it; None for the start.
    scaling, curvature, model
        What a warm start reuses.
    """

    status: Status
    point: Point
    stage: str = "main"
    at_noise_floor: bool = False
    culprit: Point | None = None
    scaling: Scaling | None = None
    curvature: float = 0.0
    model: Array | None = None
