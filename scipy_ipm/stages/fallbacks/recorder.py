"""What the fallbacks that use SciPy's solvers share."""

from __future__ import annotations

from math import isfinite

import numpy as np

from ...arrays import Array, all_finite
from ...problem.base import Problem
from ...problem.probing import inside
from ..progress import Progress


def clipped(problem: Problem, x: Array) -> Array:
    """`x` within the bounds, which SciPy's solvers may miss by rounding, or with NaN."""
    return inside(problem, np.nan_to_num(x))


class Recorder:
    """Counts another solver's iterations as our own, under the same limits and callback."""

    def __init__(self, problem: Problem, progress: Progress) -> None:
        self._problem, self._progress = problem, progress

    def allow_inner_iteration(self, x: Array) -> None:
        """Stop at the limits, in an iteration that does not count as ours."""
        self._progress.allow_iteration()

    def __call__(self, x: Array) -> None:
        problem, progress = self._problem, self._progress
        point = problem.lift(problem.evaluate(clipped(problem, x), derivatives=False))
        if isfinite(point.objective) and all_finite(point.constraints):
            progress.record_point(point, progress.stages[-1])
