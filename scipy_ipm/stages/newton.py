"""Newton's method on the verdict's own model, for where differences along the axes have failed.

The verdict refutes a point by taking the step of its model. Going on from there with the same
basis costs few calls, and converges in valleys that are too narrow for a stage's derivatives.
"""

from __future__ import annotations

from ..problem.base import Point
from ..status import Exit, Reason, Status
from ..termination.case import Case, Hints
from ..termination.verdict import Verdict, verdict
from .progress import Progress

_STEPS, _SURPRISES = 60, 12  # in all, and of those whose gain the model did not predict


def newton_steps(case: Case, found: Verdict, hints: Hints, progress: Progress) -> Verdict:
    """The verdict on the last point that the steps reach from a refuted one."""
    surprises = 0
    for _ in range(_STEPS):
        if (finding := found.finding) is None or finding.reason is not Reason.SLOPE:
            break
        surprises += not finding.is_as_promised
        assert finding.lower is not None and finding.model is not None
        if surprises > _SURPRISES or not finding.model.is_complete:
            break
        found = _moved(case, found, finding.lower, hints, progress)
    return found


def _moved(case: Case, found: Verdict, lower: Point, hints: Hints, progress: Progress) -> Verdict:
    assert found.finding is not None and found.finding.model is not None
    progress.allow_iteration()
    case.problem.differences.sharpen()
    point = case.problem.differentiate(lower)._replace(y=found.point.y, z=found.point.z)
    progress.record_point(point, "newton")
    hints = Hints(basis=found.finding.model.basis, is_noisy=hints.is_noisy)
    return verdict(case, Exit.CONVERGED, point, hints)
