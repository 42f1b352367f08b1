"""SQP or projected L-BFGS as a `Method`: the first resort for a problem without Hessians."""

from __future__ import annotations

from math import inf
from time import perf_counter

import numpy as np

from ..arrays import EPSILON, Array, largest, max_norm
from ..kkt.choice import LinearSolver
from ..options import Options
from ..problem.scaled import Scaled
from ..status import Exit
from .base import Method, Observer
from .lbfgs import ProjectedLBFGS
from .sqp import SHARP_CUT, SequentialQP

_EXACT = 1e-13  # A scaled violation below this is only rounding.
_PATIENCE = 10  # So many steps, and one more for each variable, may pass without progress.
_CUT_STEPS = 3  # The model is of no use once the search has sharply cut this many steps in a row.
_RESOLUTIONS = 3.0  # The functions cannot resolve a step under this many times the last digit.
_IDLE = 1e-13  # A step is idle if it changes f by at most this fraction, which is only rounding.
# So many idle or acceptable steps have met the noise. L-BFGS converges slowly and unevenly, and so
# gets more where its gradients are exact.
_NOISE_PATIENCE, _LBFGS_NOISE_PATIENCE = 2, 14


class QuasiNewtonMethod(Method):
    """Measures the iterates of the `steps`. The `solver` accounts for the time of subproblems."""

    phase = "active-set"

    def __init__(
        self, problem: Scaled, steps: SequentialQP | ProjectedLBFGS, solver: LinearSolver
    ) -> None:
        self.problem, self._steps, self._solver = problem, steps, solver
        self._is_lbfgs = isinstance(steps, ProjectedLBFGS)
        is_uneven = self._is_lbfgs and not problem.lacks_gradient
        self.noise_patience = _LBFGS_NOISE_PATIENCE if is_uneven else _NOISE_PATIENCE
        self._cut_short = self._idle = 0
        self._least_step = (
            _RESOLUTIONS * EPSILON * max_norm(problem.precision.offset / problem.scaling.sizes)
        )
        self._measure()

    def step(self, monitor: Observer) -> Exit | None:
        if self._solution is None:
            return Exit.STALLED
        if self._is_unresolved or not (size := self._steps.step(self._solution)):
            return Exit.NO_STEP
        old = self.previous = self.point
        self.step_size = size
        self._cut_short = self._cut_short + 1 if self._steps.cut <= SHARP_CUT else 0
        self._measure()
        is_idle = (
            abs(old.objective - self.merit) <= _IDLE * abs(self.merit) and self.violation <= _EXACT
        )
        self._idle = self._idle + 1 if is_idle and np.count_nonzero(self.point.gradient) else 0
        monitor.record()
        return None

    def recover(self, monitor: Observer) -> Exit | None:
        # Feasible steps that find no descent have met noise, which the verdict measures.
        is_feasible = min(monitor.infeasibility(self.point), self.violation) <= Options.catol
        has_settled = self._is_unresolved or (is_feasible and self.previous is not None)
        return Exit.NOISE_FLOOR if has_settled else Exit.STALLED

    def differentiate_again(self) -> None:
        self._steps.differentiate_again()
        self._idle = 0
        self._measure()

    @property
    def patience(self) -> float:
        return -inf if self._cut_short >= _CUT_STEPS else _PATIENCE + self.point.x.size

    @property
    def is_exact(self) -> bool:
        problem, x, z = self.problem, self.point.x, self.point.z
        is_off_a_bound = problem.is_bounded and np.count_nonzero(
            z * (x != problem.lower) * (x != problem.upper)
        )
        return self.violation <= _EXACT and not is_off_a_bound

    def curvature(self) -> tuple[Array, None]:
        return self._steps.model.export(), None

    @property
    def _is_unresolved(self) -> bool:
        """Whether rounding hides the effect of the steps."""
        if self._least_step and self._solution and max_norm(self._solution.step) < self._least_step:
            return True
        return self._idle >= self.noise_patience

    def _measure(self) -> None:
        """Solve the subproblem at the iterate, which gives the multipliers and the next step."""
        steps, start = self._steps, perf_counter()
        solution = self._solution = steps.direction()
        if not self._is_lbfgs:
            self._solver.account("dense", start)
        self.point = steps.point if solution is None else steps.with_multipliers(solution)
        self.dual_error = inf if solution is None else steps.residual(solution)
        self.violation = largest(steps.outside) if steps.outside.size else 0.0
        self.merit = self.point.objective
