"""Algorithm A of Wächter and Biegler. Restoration takes the same steps in the elastic problem.

The test for convergence (A-2) is the monitor's, and restoration (A-9) is in `method.py`.
"""

from __future__ import annotations

from ...kkt.choice import LinearSolver
from ...options import Options
from .form import Form, Iterate
from .gauss_newton import GaussNewtonModel
from .hessian import HessianModel
from .line_search import LineSearch
from .parameter import Barrier
from .start import estimate_multipliers
from .step import Step, Stepper


class InteriorPoint:
    """Holds the barrier, Newton system, Hessian and line search, and runs one iteration."""

    def __init__(
        self, form: Form, solver: LinearSolver, options: Options, barrier: Barrier, start: Iterate,
        search: type[LineSearch] = LineSearch,
    ) -> None:  # fmt: skip
        self.form, self.solver, self.options, self.barrier = form, solver, options, barrier
        self.stepper = Stepper(form, solver)
        self.hessian = (GaussNewtonModel if form.problem.is_fit else HessianModel)(
            form.problem, options
        )
        self.line_search = search(self.stepper, options, start.theta)

    def step(self, it: Iterate) -> tuple[Iterate | None, Step | None]:
        """Steps A-3 to A-8: the next iterate if there is one, and the direction that was tried."""
        barrier, stepper, hessian = self.barrier, self.stepper, self.hessian
        barrier.update(it)
        if not stepper.factor(it, hessian.at(it), barrier.mu):  # Algorithm IC
            return None, None
        step = barrier.step(stepper, it)
        trial = self.line_search.search(it, step, barrier.mu, barrier.tau)
        if trial is not None:
            if stepper.system.has_huge_multipliers and self.line_search.resets_multipliers:
                estimate_multipliers(stepper, trial)
            hessian.update(it, trial)
        return trial, step
