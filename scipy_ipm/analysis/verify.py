"""The verdict on a point that any method has found."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from math import inf, isfinite
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..arrays import Array, all_finite, dot, max_norm
from ..interface.differentiation.check import JacobianChecker
from ..interface.differentiation.detector import SparsityDetector
from ..interface.edges import HiddenBounds
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..interface.reducing import reduce
from ..interface.results.diagnosis import remarks
from ..linalg.matrix import Sparse
from ..options import Options
from ..problem.base import Point
from ..problem.reduced import Reduced
from ..stages.outcome import Claim, Outcome
from ..stages.progress import Progress
from ..stages.recovery import solve
from ..status import Exit, Reason, Status, Stop
from ..termination.context import Hints, SolveContext
from ..termination.feasibility import violated_rows
from ..termination.tolerance import NOISE_LEVELS, DecreaseTolerance, decrease_tolerance
from ..termination.verdict import verdict
from .given import prepared, worst_violation
from .reading import read_model, read_point

_DEFAULT_TOL = 3e-4  # SciPy's methods seldom stop more than this fraction of |f| above a minimum.
# These fractions of `tol` are the tolerances on the gradient, the violation and the objective at
# the lowest point that is found.
_GRADIENT_FRACTION, _VIOLATION_FRACTION, _MARGIN_FRACTION = 0.01, 0.1, 0.25
# These limit the iterations of the solve that looks for a lower minimum from the point.
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 300, 10
# Once the point is refuted, that solve stops when the calls exceed both this multiple of the
# verdict's calls and this minimum.
_CALL_FACTOR, _MIN_CALLS = 3, 500
_ZERO_FRACTION = 1e-3  # A minimum under this fraction of the objective at the point counts as 0.
# Near a minimum of 0, a point passes if it is within this many times `tol` of it, relative either
# to the objective's scale or to each variable's size.
_NEAR_ZERO = 5.0
# `tol` applies to |f|, but to no less than this fraction of the objective's scale. Below that,
# rounding leaves the objective too few digits.
_OBJECTIVE_FLOOR = 1e-5
_UNTESTED = {
    Reason.UNDEFINED: "the functions are not finite around it, or no feasible point is near it",
    Reason.TOO_NOISY: "rounding or noise in the functions hides their shape there",
    Reason.WRONG_DERIVATIVE: "a supplied derivative disagrees with the function's values",
}


def verify(result_or_x: Any, *, tol: float | None = None, **model: Any) -> OptimizeResult:
    """Test whether a point is a local minimum, whichever method has found it.

    Parameters
    ----------
    result_or_x : scipy.optimize.OptimizeResult or array_like
        The point. Of a result, only `x` is read.
    tol : float, optional
        The part of the objective by which a nearby point may be lower. The default, 3e-4, accepts
        the accuracy at which SciPy's methods stop. Constraints may be violated by a tenth of it.
    **model
        The keyword arguments of `minimize`, but for `x0` and `method`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `success` is true if the point is a minimum, and `message` says why not. `verdict` is
        ``"confirmed"``, ``"refuted"`` or ``"inconclusive"``. `x` and `fun` hold a better feasible
        point if a refutation has found one, and else the given point. `nfev` counts the calls.

    Examples
    --------
    >>> from scipy_ipm import verify
    >>> saddle = verify([0, 0], fun=lambda x: (x[0] * x[1] - 1) ** 2)
    >>> saddle.success, round(saddle.fun, 6)
    (False, 0.0)
    >>> verify([1, 1], fun=lambda x: (x[0] * x[1] - 1) ** 2).success
    True
    """
    tol = _DEFAULT_TOL if tol is None else tol
    if not (isinstance(tol, Real) and 0 < tol < inf):
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    x = read_point(result_or_x)
    options = Options(
        tol=_GRADIENT_FRACTION * tol, catol=_VIOLATION_FRACTION * tol,
        barrier_tol=_MARGIN_FRACTION * tol, presolve=False,
        maxiter=_ITERATIONS + _ITERATIONS_PER_VARIABLE * x.size, fallback=("differenced-hessian",),
    )  # fmt: skip
    budget = EvaluationBudget(options)
    with budget.solving():
        user = read_model(model, x, budget)
        objective = user.objective(user.start)
        answer, message, better = _Audit(user, options, budget, tol).of(x)
        if answer == "inconclusive":
            budget.domain_errors.raise_if_in_the_way()
        x, objective = (x, objective) if better is None else better
        user.evaluator.visit(np.clip(x, user.lower, user.upper))  # as after a solve
    return OptimizeResult(
        success=answer == "confirmed", verdict=answer, message=message, x=x, fun=float(objective),
        nfev=user.cost.fun.count,
    )  # fmt: skip


class _Audit:
    """Judges the start of `user`. Unless that is confirmed, it solves on to find a lower point."""

    def __init__(
        self, user: UserProblem, options: Options, budget: EvaluationBudget, tol: float
    ) -> None:
        self._user, self._options, self._budget, self._tol = user, options, budget, tol
        self._problem, self._first = reduce(user, budget, options)
        self._checker = JacobianChecker(user, self._problem)

    def of(self, x: Array) -> tuple[str, str, tuple[Array, float] | None]:
        """The verdict on `x`, its message, and any better point with its objective."""
        user, first = self._user, self._first
        if not (isfinite(first.objective) and all_finite(first.constraints)):
            return "refuted", "The point is no minimum: the functions are not finite there.", None
        given = user, self._problem, first, self._options, self._checker, self._budget
        context, point, hints = prepared(*given)
        # Where a derivative is not finite, as a norm's at 0, the values must decide alone.
        flat = point._replace(
            gradient=0 * point.x, jacobian=Sparse.zeros(point.y.size, point.x.size)
        )
        known = point if point.is_finite() else flat
        reason, outcome = self._descent(context, point, known, hints)
        lowest, finding = outcome.claim.point, outcome.finding
        lowest = lowest if lowest.is_finite() else known.moved_to(lowest)
        is_feasible = not np.count_nonzero(violated_rows(context, lowest))
        better = (self._full_x(lowest.x), lowest.objective) if is_feasible else None
        if (violation := worst_violation(user, x, context, known)) is not None:
            return "refuted", f"The point is no minimum: it {violation}.", better
        if outcome.status is Status.UNBOUNDED:
            return "refuted", "The point is no minimum: the objective falls without limit.", better
        tolerance = finding.axes.tolerance if finding and finding.axes else None
        tolerance = tolerance or decrease_tolerance(context, known)
        if is_feasible and self._is_lower(lowest, point, tolerance):
            kind = "It is a saddle or on a plateau. " if reason is Reason.SADDLE else ""
            message = (
                f"The point is no minimum. {kind}A feasible point is lower by "
                f"{point.objective - lowest.objective:.3g}: see `x` and `fun`."
            )
            return "refuted", message + remarks(user, None, self._full_x), better
        # A solve that has ended at some higher minimum says nothing of this point.
        penalty = 2 * dot(abs(lowest.y), self._problem.violations(point.constraints))
        penalised = point._replace(objective=point.objective + penalty)
        if outcome.status is Status.SOLVED and not self._is_lower(penalised, lowest, tolerance):
            message = "The point is a local minimum." + remarks(user, finding, self._full_x)
            return "confirmed", message, None
        cause = _UNTESTED.get(reason, "the functions are not smooth there, or bend too sharply")
        return "inconclusive", f"No lower point was found, but the test failed: {cause}.", None

    def _descent(
        self, context: SolveContext, point: Point, known: Point, hints: Hints
    ) -> tuple[Reason, Outcome]:
        """The verdict's reason at the point, and the outcome of a solve unless it confirms."""
        if not point.x.size:
            return Reason.MINIMUM, Outcome(Status.SOLVED, Claim(Exit.CONVERGED, point))
        status, judged, restart, finding = verdict(context, Exit.KINK, point, hints)
        reason = Reason.UNDEFINED if finding is None else finding.reason
        if status in (Status.SOLVED, Status.UNBOUNDED):
            return reason, Outcome(status, Claim(Exit.CONVERGED, judged), finding=finding)
        problem, options = self._problem, replace(self._options, catol=Options.catol)
        most, lower = max(_CALL_FACTOR * self._budget.calls, _MIN_CALLS), finding and finding.lower
        tolerance = decrease_tolerance(context, known)

        def stop_if_refuted(progress: Progress) -> None:
            """Stop a long solve once it has a lower point. A refutation needs no minimum."""
            best = (None if progress.rank[0] else progress.best and progress.best()) or lower
            if best and self._budget.calls > most and self._is_lower(best, point, tolerance):
                raise Stop(Status.CALLBACK)

        start = point if restart is None else problem.evaluate(restart, derivatives=False)
        with closing(Progress(problem, options, self._budget, [stop_if_refuted])) as progress:
            helpers = SparsityDetector(self._user, problem, options), self._checker
            outcome = solve(
                start, options, progress, None, *helpers, HiddenBounds(self._user, problem)
            )
        if outcome.status is not Status.SOLVED and lower:
            if progress.rank[0] or outcome.claim.point.objective > lower.objective:
                return reason, Outcome(Status.STALLED, Claim(Exit.STUCK, lower), finding=finding)
        return reason, outcome

    def _is_lower(self, lowest: Point, point: Point, tolerance: DecreaseTolerance) -> bool:
        """Whether `lowest` is below `point` by more than `tol` and the noise allow."""
        tol, decrease = self._tol, point.objective - lowest.objective
        allowed = tol * max(abs(point.objective), _OBJECTIVE_FLOOR * tolerance.scale)
        if decrease <= allowed + 2 * NOISE_LEVELS * tolerance.noise:
            return False
        if lowest.objective > _ZERO_FRACTION * abs(point.objective):
            return True
        # Near a minimum of 0 every relative decrease is large, so the distance to it counts too.
        sizes = np.maximum(abs(point.x), self._problem.differences.sizes)
        is_near = max_norm((lowest.x - point.x) / sizes) <= _NEAR_ZERO * tol
        is_zero = -_ZERO_FRACTION * point.objective <= lowest.objective
        return not ((is_near and is_zero) or decrease <= _NEAR_ZERO * tol * tolerance.scale)

    def _full_x(self, x: Array) -> Array:
        return self._problem.inner_x(x) if isinstance(self._problem, Reduced) else x.copy()
