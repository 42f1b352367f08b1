"""Runs the SQP phase, and hands over to the barrier if that does not finish."""

from __future__ import annotations

import numpy as np

from ...problem.interior import longest_safe_push
from ...problem.scaled import Scaled
from ...problem.sizes.estimate import updated_sizes
from ...termination.context import Hints
from ..interior import claims
from ..interior.solve import iterate_from, solve_by_barrier
from ..outcome import Claim, WarmStart
from ..stage import Stage, Start
from .phase import SQPPhase, suits_sqp

_NEARLY_SOLVED = 1e-4  # Below this KKT error, the multipliers and the model are worth keeping.


def solve_by_sqp(stage: Stage, start: Start) -> Claim | None:
    """Take SQP steps from the start itself, and go on from their end with the barrier if need be.

    The result is None if the steps do not apply or get nowhere. The barrier then starts afresh.
    """
    problem, progress, (x, sizes, _, warm) = stage.problem, stage.progress, start
    if not suits_sqp(problem, stage.options):
        return None
    point = stage.first_point(x, 0.0, warm.knowledge.scaling.sizes if warm else sizes)
    if not point.is_finite():
        return None
    model = stage.adopt(warm.knowledge) if warm else stage.given_model()
    assert stage.scaling is not None and stage.scales is not None
    point = point._replace(y=warm.y, z=warm.z) if warm else point
    scaled = Scaled(problem, stage.scaling)
    phase = SQPPhase(scaled, point, stage.scales, model, stage.options, progress)
    stage.export_curvature = lambda: (phase.method.model.export(), None)
    ending = phase.run(stage.deadline)
    stage.scales, last = phase.scales, scaled.lift(phase.point)
    knowledge = stage.knowledge
    assert knowledge is not None
    if ending is not None:
        learned = claims.learned_hessian(knowledge.model, stage.scaling)
        return Claim(ending, last, knowledge, hints=Hints(learned=learned))
    stage.export_curvature = None
    if (claim := stage.unbounded_claim(last)) is not None:
        return claim
    if phase.error <= _NEARLY_SOLVED:
        warm = WarmStart(last.y, last.z, 0.0, knowledge)
        return solve_by_barrier(stage, Start(last.x, warm=warm))
    if progress.violation(last.constraints)[1] > _NEARLY_SOLVED:
        assert progress.best is not None
        last = progress.best() if progress.rank[0] <= _NEARLY_SOLVED else point
    if phase.method.previous is None or np.array_equal(last.x, point.x):
        stage.scales = None
        return None
    sizes = updated_sizes(stage.scaling.sizes, last.x)
    push = longest_safe_push(problem, last, sizes, abs(point.objective - last.objective))
    point = stage.first_point(last.x, push, sizes)
    return iterate_from(stage, point) if point.is_finite() else None
