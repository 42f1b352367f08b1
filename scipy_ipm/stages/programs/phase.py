"""The main phase on what looks like a convex quadratic program. It has no restoration."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import max_norm, one_norm
from ...convergence.patience import Patience
from ...form.form import Iterate
from ...ipm.algorithm import InteriorPoint
from ...ipm.step import Step
from ...options import Options
from ...problem.base import Problem
from ...status import Exit
from ..interior.optimality import OptimalityPhase
from .mehrotra import DIVERGED, FullSteps, ProbingBarrier, mehrotra_start

# With fewer variables and rows in all, the general iteration is as quick, and keeps the start.
_LEAST_DIMENSION = 50
_PROXIMAL = 1e-12, 1e-14  # These δ_w and δ_c make each step unique, and do not move the solution.
# So many steps in a row may fail to halve the violation, the duality gap or the dual error.
_PATIENCE, _HALVED = 10, (0.5, 0.5, 0.5)
# After 3 and after 6 steps without progress, with θ below this, a more accurate factor is sought.
_IMPROVE_AFTER, _NEARLY_FEASIBLE = (3, 6), 1e-4
_MAX_GAP_GROWTH = 1e6  # A gap that grows by this factor shows an unbounded or infeasible program.
_ROUNDING_SHIFT = 1e-10  # The search for δ_w starts from this, as only rounding calls for one here.
_BARRIER_OPTIONS = "barrier_strategy", "initial_barrier_parameter", "predictor_corrector", "scaling"


def may_be_a_program(problem: Problem, options: Options) -> bool:
    """Whether the rows are linear, the Hessian is known, and no option asks for another way."""
    return (
        options.convex_programs
        and problem.lower.size + problem.row_lower.size >= _LEAST_DIMENSION
        and problem.row_lower.size > 0  # under bounds alone, active-set steps finish sooner
        and not (problem.lacks_curvature or problem.has_products)
        and (problem.is_bounded or _has_inequalities(problem))
        and not np.count_nonzero(problem.kept_rows | ~problem.linear_rows)
        and options.are_default(_BARRIER_OPTIONS)
    )


def _has_inequalities(problem: Problem) -> bool:
    lower, upper = problem.row_lower, problem.row_upper
    return bool(np.count_nonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))))


class ProgramPhase(OptimalityPhase):
    """Ends with STUCK where the general iteration would restore, or find the problem unbounded."""

    barrier, search = ProbingBarrier, FullSteps

    @cached_property
    def _stagnation(self) -> Patience:
        return Patience(_PATIENCE, *_HALVED)

    def begin(self, it: Iterate, is_warm: bool) -> tuple[Exit | None, Iterate]:
        """Move to Mehrotra's start."""
        method, self._crossover = self.method, 0.0
        method.stepper.primal_shift, method.stepper.dual_shift = _PROXIMAL
        start = mehrotra_start(method.stepper, it, method.hessian.at(it))
        if start is None:
            return Exit.STUCK, it
        method.stepper.system.regularization.expect(_ROUNDING_SHIFT)
        self._max_gap = _MAX_GAP_GROWTH * one_norm(start.products)
        return None, start

    def advance(self, method: InteriorPoint, it: Iterate) -> Exit | None:
        self._stagnation.see(it.theta, gap := one_norm(it.products), it.dual_error)
        if self._stagnation.waited in _IMPROVE_AFTER and it.theta < _NEARLY_FEASIBLE:
            method.solver.improve()
        has_diverged = gap > self._max_gap or max(max_norm(it.w), max_norm(it.y)) > DIVERGED
        if self._stagnation.is_over or has_diverged:
            return self._settle_for(it) or Exit.STUCK
        return super().advance(method, it)

    def prepare_step(self) -> bool:
        return True

    def recover(
        self, method: InteriorPoint, it: Iterate, step: Step | None
    ) -> tuple[Exit | None, Iterate]:
        return self._settle_for(it) or Exit.STUCK, it
