"""The main phase on what looks like a convex quadratic program. It has no remedies."""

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

_FROM = 50  # variables and rows; with fewer the general iteration is as quick, and keeps the start
_PROXIMAL = 1e-12, 1e-14  # δ_w and δ_c, which make each step unique and do not move the solution
_PATIENCE, _HALVED = 10, (0.5, 0.5, 0.5)  # steps, for the violation, the gap or the dual error
_SUSPECT, _NEARLY_FEASIBLE = (3, 6), 1e-4  # such steps, at such a θ: the factorisation is too rough
_WIDENED = 1e6  # a gap that grows by this factor shows an unbounded or infeasible program
_ROUNDING_SHIFT = 1e-10  # a δ_w: in a convex program only rounding calls for one
_OF_THE_BARRIER = "barrier_strategy", "initial_barrier_parameter", "predictor_corrector", "scaling"


def may_be_a_program(problem: Problem, options: Options) -> bool:
    """Whether the rows are linear, the Hessian is known, and no option asks for another way."""
    return (
        options.convex_programs
        and problem.lower.size + problem.row_lower.size >= _FROM
        and problem.row_lower.size > 0  # under bounds alone, active-set steps finish sooner
        and not (problem.lacks_curvature or problem.has_products)
        and (problem.is_bounded or _has_inequalities(problem))
        and not np.count_nonzero(problem.kept_rows | ~problem.linear_rows)
        and options.are_default(_OF_THE_BARRIER)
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
        self._widest_gap = _WIDENED * one_norm(start.products)
        return None, start

    def advance(self, method: InteriorPoint, it: Iterate) -> Exit | None:
        self._stagnation.see(it.theta, gap := one_norm(it.products), it.dual_error)
        if self._stagnation.waited in _SUSPECT and it.theta < _NEARLY_FEASIBLE:
            method.solver.improve()
        has_diverged = gap > self._widest_gap or max(max_norm(it.w), max_norm(it.y)) > DIVERGED
        if self._stagnation.is_over or has_diverged:
            return self._settle_for(it) or Exit.STUCK
        return super().advance(method, it)

    def prepare_step(self) -> bool:
        return True

    def recover(
        self, method: InteriorPoint, it: Iterate, step: Step | None
    ) -> tuple[Exit | None, Iterate]:
        return self._settle_for(it) or Exit.STUCK, it
