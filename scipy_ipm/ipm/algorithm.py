"""Algorithm A of Wächter and Biegler. Restoration runs the same loop on the elastic problem."""

from __future__ import annotations

from typing import Protocol

from ..form.form import Form, Iterate
from ..form.hessian import HessianModel
from ..kkt.choice import LinearSolver
from ..options import Options
from ..status import Exit
from .barrier import Barrier
from .line_search import LineSearch
from .start import estimate_multipliers
from .step import Step, Stepper


class Phase(Protocol):
    """What a run of the loop is for: when it ends, and what it does when no step is found."""

    def advance(self, method: InteriorPoint, it: Iterate) -> Exit | None:
        """Take note of the iterate `it`. Return an `Exit` to end the loop there."""

    def prepare_step(self) -> bool:
        """Get ready for another step. False if it is time to `recover` instead."""

    def recover(
        self, method: InteriorPoint, it: Iterate, step: Step | None
    ) -> tuple[Exit | None, Iterate]:
        """Find an iterate to go on from, or else end the loop."""

    def record(self, method: InteriorPoint, it: Iterate) -> None:
        """Count an iteration that has led to `it`."""


class InteriorPoint:
    """Holds the barrier, Newton system, Hessian and line search, and runs one iteration."""

    def __init__(
        self, form: Form, solver: LinearSolver, options: Options, barrier: Barrier, start: Iterate,
        search: type[LineSearch] = LineSearch,
    ) -> None:  # fmt: skip
        self.form, self.solver, self.options, self.barrier = form, solver, options, barrier
        self.stepper = Stepper(form, solver)
        self.hessian = HessianModel(form.problem, options)
        self.line_search = search(self.stepper, options, start.theta)

    def iterate(self, it: Iterate, phase: Phase) -> tuple[Exit | None, Iterate]:
        """One iteration from `it`, unless the phase ends there."""
        barrier, stepper, hessian = self.barrier, self.stepper, self.hessian
        if (ending := phase.advance(self, it)) is not None:
            return ending, it
        step = trial = None
        if phase.prepare_step():
            barrier.update(it)
            if stepper.factor(it, hessian.at(it), barrier.mu):  # Algorithm IC
                step = barrier.step(stepper, it)
                trial = self.line_search.search(it, step, barrier.mu, barrier.tau)
        if trial is None:
            return phase.recover(self, it, step)
        if stepper.system.has_huge_multipliers:
            estimate_multipliers(stepper, trial)
        hessian.update(it, trial)
        phase.record(self, trial)
        return None, trial
