"""One solve of the user's problem: translate, solve, report."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from ..arrays import Array
from ..model.context import SolveContext
from ..model.tolerance import decrease_tolerance
from ..options import Options
from ..solve.attempt import Solve
from ..solve.driver import solve
from ..solve.progress import Progress
from ..state import State
from ..structure.sparsity import Sparsity
from ..verdict.record import Verdict
from .differentiation.check import JacobianChecker, check_derivatives
from .differentiation.detector import SparsityDetector
from .edges import HiddenBounds
from .evaluation.budget import EvaluationBudget
from .evaluation.workers import Workers
from .model import UserProblem
from .reducing import options_for, reduce
from .results.callback import read_callback
from .results.progress_bar import ProgressBar
from .results.result import Reporter
from .results.warm_start import read_warm_start


class Arguments(NamedTuple):
    """The arguments that `minimize` passes to a method, and that define the problem."""

    fun: Any
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    bounds: Any
    constraints: Any

    def problem(
        self, x: Array, budget: EvaluationBudget, options: Options, workers: Workers | None = None
    ) -> UserProblem:
        """The problem with its start at `x`, where its functions are called."""
        return UserProblem(self.fun, x, *self[1:], budget, options, workers)


class Outcome(NamedTuple):
    """A solve's result, and its verdict with the context in which that holds."""

    result: Any
    verdict: Verdict
    context: SolveContext
    sparsity: Sparsity | None

    @property
    def margin(self) -> float:
        """The decrease in the objective that the verdict allows to be left."""
        if self.verdict.probes is not None:
            return self.verdict.probes.tolerance.margin
        if (tested := self.verdict.state.tested) is not None:
            return tested.margin
        point = self.verdict.point
        return decrease_tolerance(self.context, point).margin if point.is_finite() else 0.0


def solve_once(
    arguments: Arguments, x: Array, options: Options, callback: Any = None,
    observer: Callable[[Progress], None] | None = None, sparsity: Sparsity | None = None,
    budget: EvaluationBudget | None = None,
) -> Outcome:  # fmt: skip
    """Solve from `x`, with any `sparsity` that is known. The `observer` sees each iteration."""
    budget = budget or EvaluationBudget(options)
    with budget.solving(), ExitStack() as stack:
        workers = None
        if options.workers is not None:
            workers = stack.enter_context(closing(Workers(options.workers, budget)))
        user = arguments.problem(x, budget, options, workers)
        problem, first = reduce(user, budget, options)
        warm_start = read_warm_start(options.warm_start, user, problem, first.x)
        if sparsity is not None:
            warm_start = State(first.without_derivatives(), sparsity=sparsity)
        detector = SparsityDetector(user, problem, options)
        reporter = Reporter(user, problem, budget, options, detector)
        observers = [] if callback is None else [read_callback(callback, reporter, budget)]
        observers += [] if observer is None else [observer]
        if options.check_derivatives:
            with budget.unlimited():
                check_derivatives(user)
        if bar := options.progress and ProgressBar(options, user.cost.fun):
            observers.insert(0, stack.enter_context(closing(bar)))
        progress = stack.enter_context(
            closing(Progress(problem, first, options, budget, observers))
        )
        helpers = detector, JacobianChecker(user, problem), HiddenBounds(user, problem)
        run = Solve(options_for(problem, options), progress, *helpers)
        try:
            verdict = solve(run, warm_start)
            result = reporter.result(verdict, progress)
        except BaseException as error:
            with suppress(Exception):  # nothing may hide the exception itself
                attach(error, partial(reporter.interrupted, error, progress))
            raise
        if bar:
            bar.finish(result)
    return Outcome(result, verdict, run.context, detector.sparsity)


def attach(error: BaseException, result: Callable[[], OptimizeResult]) -> None:
    """Attach the result to an exception that ends a solve, unless it has a `result` already."""
    if not hasattr(error, "result"):
        error.result = result()  # type: ignore[attr-defined]
        error.add_note(
            "scipy_ipm: this exception's attribute `result` holds the best point so far."
        )
