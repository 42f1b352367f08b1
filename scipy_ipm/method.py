"""The `method=` callable: translate, solve, report."""

from __future__ import annotations

from collections.abc import Callable, Sized
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .arrays import Array
from .interface.arguments.options import read_options
from .interface.differentiation.check import JacobianChecker, check_derivatives
from .interface.differentiation.detector import SparsityDetector
from .interface.edges import HiddenBounds
from .interface.evaluation.budget import EvaluationBudget
from .interface.evaluation.workers import Workers
from .interface.model import UserProblem, read_start
from .interface.reducing import options_for, reduce
from .interface.results.callback import read_callback
from .interface.results.inverse import require_room_for_inverse
from .interface.results.printing import print_summary
from .interface.results.progress_bar import ProgressBar
from .interface.results.result import Reporter
from .interface.results.warm_start import read_warm_start
from .options import Options
from .solve.attempt import Solve
from .solve.driver import solve
from .solve.progress import Progress


def ripopt_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a function under bounds and constraints by an interior-point method.

    Pass this as the `method` of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for SLSQP or trust-constr. Any derivative may be left out.
    **options
        Those of SLSQP and trust-constr, such as `maxiter`, `tol` and `disp`, and those in
        ``docs/options.md``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With the fields of both those methods, and those in ``docs/results.md``. `success` is
        true only if a separate test has confirmed `x` as a local minimum.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import ripopt_method
    >>> result = minimize(lambda x: x @ x, [3.0, 1.0], method=ripopt_method,
    ...                   constraints={"type": "ineq", "fun": lambda x: x.sum() - 1})
    >>> result.x.round(6).tolist()
    [0.5, 0.5]
    """
    x = read_start(x0)
    has_none = constraints is None or (isinstance(constraints, Sized) and not len(constraints))
    settings = read_options(options, x.size, not has_none)
    return run_solver(settings, fun, x, args, jac, hess, hessp, bounds, constraints, callback)


def run_solver(
    settings: Options, fun: Any, x: Array, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any,
    bounds: Any, constraints: Any, callback: Any,
) -> OptimizeResult:  # fmt: skip
    """`ripopt_method`, once the options and the start have been read."""
    require_room_for_inverse(x.size, settings)
    budget = EvaluationBudget(settings)
    with budget.solving(), ExitStack() as stack:
        workers = None
        if settings.workers is not None:
            workers = stack.enter_context(closing(Workers(settings.workers, budget)))
        given = fun, x, args, jac, hess, hessp, bounds, constraints
        user = UserProblem(*given, budget, settings, workers)
        problem, first = reduce(user, budget, settings)
        warm_start = read_warm_start(settings.warm_start, user, problem, first.x)
        detector = SparsityDetector(user, problem, settings)
        reporter = Reporter(user, problem, budget, settings, detector)
        observers = [] if callback is None else [read_callback(callback, reporter, budget)]
        if settings.check_derivatives:
            with budget.unlimited():
                check_derivatives(user)
        if bar := settings.progress and ProgressBar(settings, user.cost.fun):
            observers.insert(0, stack.enter_context(closing(bar)))
        progress = stack.enter_context(
            closing(Progress(problem, first, settings, budget, observers))
        )
        helpers = detector, JacobianChecker(user, problem), HiddenBounds(user, problem)
        try:
            verdict = solve(Solve(options_for(problem, settings), progress, *helpers), warm_start)
            result = reporter.result(verdict, progress)
        except BaseException as error:
            with suppress(Exception):  # nothing may hide the exception itself
                _attach(error, partial(reporter.interrupted, error, progress))
            raise
        if bar:
            bar.finish(result)
    if settings.verbose:
        print_summary(result)
    return result


def _attach(error: BaseException, result: Callable[[], OptimizeResult]) -> None:
    """Attach the result to an exception that ends a solve, unless it has a `result` already."""
    if not hasattr(error, "result"):
        error.result = result()  # type: ignore[attr-defined]
        error.add_note(
            "scipy_ipm: this exception's attribute `result` holds the best point so far."
        )


class _ShgoMethod:
    """`ripopt_method` for `scipy.optimize.shgo`, which calls ``method.lower()``.

    It is a separate object because other callers take anything with `lower` for a method's name.
    """

    __call__ = staticmethod(ripopt_method)

    def lower(self) -> str:
        return "_custom"


ripopt = ripopt_method
ripopt_shgo = _ShgoMethod()
