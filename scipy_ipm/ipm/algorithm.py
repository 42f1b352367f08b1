"""Algorithm A of Wächter and Biegler. Restoration is this same loop on another form."""

from __future__ import annotations

from typing import Protocol

from ..form.form import Form, Iterate
from ..form.hessian import HessianModel
from ..kkt.choice import LinearSolver
from ..options import Options
from ..status import Status
from .barrier import Barrier
from .line_search import LineSearch
from .start import estimate_multipliers
from .step import Step, Stepper


class Phase(Protocol):
    """What a run of the loop is for: when it ends, and what it does when no step is found."""

    def check(self, method: InteriorPoint, it: Iterate) -> Status | None:
        """The status with which to end at `it`, if any."""

    def may_step(self) -> bool:
        """Whether another step is worth trying, or else it is time to `recover`."""

    def recover(self, method: InteriorPoint, it: Iterate, step: Step | None) -> Iterate | Status:
        """An iterate to go on from, or the status with which to end."""

    def record(self, method: InteriorPoint, it: Iterate) -> None:
        """Count an iteration that has led to `it`."""


class InteriorPoint:
    """The parts of the iteration, and the loop that joins them."""

    def __init__(
        self, form: Form, solver: LinearSolver, options: Options, barrier: Barrier, start: Iterate
    ) -> None:
        self.form, self.solver, self.options, self.barrier = form, solver, options, barrier
        self.stepper = Stepper(form, solver)
        self.hessian = HessianModel(form.problem, options)
        self.line_search = LineSearch(self.stepper, options, start.theta)

    def run(self, it: Iterate, phase: Phase) -> tuple[Status, Iterate]:
        """Iterate from `it` until the phase ends."""
        barrier, stepper, hessian = self.barrier, self.stepper, self.hessian
        while (status := phase.check(self, it)) is None:
            step = trial = None
            if phase.may_step():
                barrier.update(it)
                if stepper.factor(it, hessian.at(it), barrier.mu):  # Algorithm IC
                    step = barrier.step(stepper, it)
                    trial = self.line_search.search(it, step, barrier.mu, barrier.tau)
            if trial is None:
                outcome = phase.recover(self, it, step)
                if isinstance(outcome, Status):
                    return outcome, it
                it = outcome
            else:
                if stepper.system.has_wild_multipliers:
                    estimate_multipliers(stepper, trial)
                hessian.update(it, trial)
                it = trial
                phase.record(self, it)
        return status, it
