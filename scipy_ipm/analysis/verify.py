"""The verdict on a point that any method has found."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from math import inf, isfinite, nan
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from ..arrays import Array, dot, max_norm
from ..interface.differentiation.check import JacobianChecker
from ..interface.differentiation.detector import SparsityDetector
from ..interface.edges import HiddenBounds
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..interface.reducing import reduce
from ..interface.results.diagnosis import remarks
from ..linalg.matrix import Sparse
from ..model.context import SolveContext
from ..model.tolerance import DecreaseTolerance, decrease_tolerance
from ..options import Options
from ..problem.base import Point, Values
from ..problem.reduced import Reduced
from ..solve.attempt import Solve
from ..solve.driver import solve
from ..solve.newton import polished
from ..solve.progress import Progress
from ..state import State
from ..status import Exit, Reason, Status, Stop
from ..tolerances import NOISE_MARGIN
from ..verdict.feasibility import violated_rows
from ..verdict.judge import judge
from ..verdict.record import Verdict
from .given import ZERO_FRACTION, is_beside_origin, prepared, worst_violation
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
# Near a minimum of 0, a point passes if it is within this many times `tol` of it, relative either
# to the objective's scale or to each variable's size.
_NEAR_ZERO = 5.0
# `tol` applies to |f|, but to no less than this fraction of the objective's scale. Below that,
# rounding leaves the objective too few digits.
_OBJECTIVE_FLOOR = 1e-5
_NO_MINIMUM = "The point is no minimum"
_UNTESTED = {
    Reason.NOISY: "noise hides the way down",
    Reason.UNDEFINED: "the functions are not finite around it, or no feasible point is near it",
    Reason.UNRESOLVED: "it lies in a narrow valley, of which too many directions are left to check",
    Reason.TOO_NOISY: "rounding or noise in the functions hides their shape there",
    Reason.WRONG_DERIVATIVE: "a supplied derivative disagrees with the function's values",
}


class Allowance(NamedTuple):
    """By how much a nearby point may be lower: as a part of the objective, and in its units."""

    tol: float
    atol: float


class _Report(NamedTuple):
    """The fields of the result that describe the verdict, and any better point with its f."""

    verdict: str
    message: str
    gain: float
    better: tuple[Array, float] | None = None


def read_allowance(tol: Any, atol: Any) -> Allowance:
    """The arguments of `verify`. One that is not given sets no limit, unless neither is."""
    for name, value in (("tol", tol), ("atol", atol)):
        if not (value is None or (isinstance(value, Real) and 0 < float(value) < inf)):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return Allowance(tol or (inf if atol else _DEFAULT_TOL), atol or inf)


def verify(
    result_or_x: Any, *, tol: float | None = None, atol: float | None = None, **model: Any
) -> OptimizeResult:
    """Test whether a point is a local minimum, whichever method has found it.

    Parameters
    ----------
    result_or_x : scipy.optimize.OptimizeResult or array_like
        The point. Of a result, only `x` is read.
    tol : float, optional
        The part of the objective by which a nearby point may be lower. The default, 3e-4, accepts
        the accuracy at which SciPy's methods stop. Constraints may be violated by a tenth of it.
    atol : float, optional
        The amount by which a nearby point may be lower, in the objective's own units. It replaces
        the default of `tol`. If both are given, the stricter one holds.
    **model
        The keyword arguments of `minimize`, but for `x0` and `method`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `success` is true if the point is a minimum, and `message` says why not. `verdict` is
        ``"confirmed"``, ``"refuted"`` or ``"inconclusive"``. `x` and `fun` hold a better feasible
        point if a refutation has found one, and else the given point. `gain` is how much lower
        the lowest point found is, also after a confirmation. `nfev` counts the calls.

    Examples
    --------
    >>> from scipy_ipm import verify
    >>> saddle = verify([0, 0], fun=lambda x: (x[0] * x[1] - 1) ** 2)
    >>> saddle.success, round(saddle.fun, 6)
    (False, 0.0)
    >>> verify([1, 1], fun=lambda x: (x[0] * x[1] - 1) ** 2).success
    True
    """
    allowance, x = read_allowance(tol, atol), read_point(result_or_x)
    budget = EvaluationBudget(Options())
    with budget.solving():
        user = read_model(model, x, budget)
        objective = user.objective(user.start)
        report = _Audit(user, _options(allowance, objective, x.size), budget, allowance).of(x)
        if report.verdict == "inconclusive":
            budget.domain_errors.raise_if_in_the_way()
        x, objective = report.better or (x, objective)
        user.evaluator.visit(np.clip(x, user.lower, user.upper))  # as after a solve
    return OptimizeResult(
        success=report.verdict == "confirmed", verdict=report.verdict, message=report.message,
        x=x, fun=float(objective), gain=float(report.gain), nfev=user.cost.fun.count,
    )  # fmt: skip


def _options(allowance: Allowance, objective: float, n: int) -> Options:
    """The settings of the verdict, and of the solve that looks for a lower point."""
    tol = _DEFAULT_TOL if allowance.tol == inf else allowance.tol
    # The objective's scale never exceeds max(|f|, 1), so this fraction of it is within `atol`.
    size = max(abs(objective), 1.0) if isfinite(objective) else 1.0
    relative = min(tol, allowance.atol / size)
    return Options(
        tol=_GRADIENT_FRACTION * relative, catol=_VIOLATION_FRACTION * tol,
        barrier_tol=_MARGIN_FRACTION * relative, margin=_MARGIN_FRACTION * relative,
        maxiter=_ITERATIONS + _ITERATIONS_PER_VARIABLE * n, fallback=("differenced-hessian",),
        presolve=False,
    )  # fmt: skip


class _Audit:
    """Judges the start of `user`. Unless that is confirmed, it solves on to find a lower point."""

    def __init__(
        self, user: UserProblem, options: Options, budget: EvaluationBudget, allowance: Allowance
    ) -> None:
        self._user, self._options, self._budget, self._allowance = user, options, budget, allowance
        self._problem, self._first = reduce(user, budget, options)
        self._checker = JacobianChecker(user, self._problem)

    def of(self, x: Array) -> _Report:
        """The verdict on `x`."""
        user, first = self._user, self._first
        if not first.are_finite():
            return _Report("refuted", f"{_NO_MINIMUM}: the functions are not finite there.", nan)
        given = user, self._problem, first, self._options, self._checker, self._budget
        context, state = prepared(*given)
        point = state.point
        # Where a derivative is not finite, as a norm's at 0, the values must decide alone.
        flat = point._replace(
            gradient=0 * point.x, jacobian=Sparse.zeros(point.y.size, point.x.size)
        )
        known = point if point.is_finite() else flat
        reason, outcome = self._descent(context, state, known)
        lowest = (
            outcome.point if outcome.point.is_finite() else known.moved_to(outcome.point.values)
        )
        is_feasible = not np.count_nonzero(violated_rows(context, lowest))
        better = (self._full_x(lowest.x), lowest.objective) if is_feasible else None
        gain = max(point.objective - lowest.objective, 0.0) if is_feasible else 0.0
        if (violation := worst_violation(user, x, context, known)) is not None:
            return _Report("refuted", f"{_NO_MINIMUM}: it {violation}.", gain, better)
        if outcome.status is Status.UNBOUNDED:
            message = f"{_NO_MINIMUM}: the objective falls without limit."
            return _Report("refuted", message, inf, better)
        tolerance = (
            outcome.probes.tolerance
            if outcome.probes
            else decrease_tolerance(context, known, 0.0, outcome.noise)
        )
        # Along an asymptote every point has a lower one, so only the margin counts.
        is_level = outcome.runaway is not None and gain <= tolerance.margin
        if is_feasible and not is_level and self._is_lower(lowest.values, point.values, tolerance):
            kind = "It is a saddle or on a plateau. " if reason is Reason.SADDLE else ""
            message = (
                f"{_NO_MINIMUM}. {kind}A feasible point is lower by {gain:.3g}: see `x` and `fun`."
            )
            return _Report("refuted", message + remarks(user, None, self._full_x), gain, better)
        found = (
            f"The lowest point found is lower by {gain:.3g}" if gain else "No lower point was found"
        )
        # A solve that has ended at some higher minimum says nothing of this point.
        penalty = 2 * dot(abs(lowest.y), self._problem.violations(point.constraints))
        penalised = point._replace(objective=point.objective + penalty)
        if outcome.status is Status.SOLVED and not self._is_lower(
            penalised.values, lowest.values, tolerance
        ):
            message = f"The point is a local minimum. {found}." + remarks(
                user, outcome, self._full_x
            )
            return _Report("confirmed", message, gain)
        cause = _UNTESTED.get(reason, "the functions are not smooth there, or bend too sharply")
        return _Report("inconclusive", f"{found}, but the test failed: {cause}.", gain)

    def _descent(self, context: SolveContext, state: State, known: Point) -> tuple[Reason, Verdict]:
        """The verdict's reason at the point, and the end of a solve unless it confirms."""
        if not (given := state.point.values).x.size:
            return Reason.MINIMUM, Verdict(Reason.MINIMUM, state)
        # The last Newton step of `polished` shows the gain, also where that is far below `tol`.
        found = polished(context, judge(context, state._replace(exit=Exit.BALANCED)))
        reason, lower = (found.reason, found.lower) if found.is_tested else (Reason.UNDEFINED, None)
        if found.status in (Status.SOLVED, Status.UNBOUNDED):
            return reason, found
        problem, options = self._problem, replace(self._options, catol=Options.catol)
        most, tolerance = (
            max(_CALL_FACTOR * self._budget.calls, _MIN_CALLS),
            decrease_tolerance(context, known),
        )

        def stop_if_refuted(progress: Progress) -> None:
            """Stop a long solve once it has a lower point. A refutation needs no minimum."""
            best = progress.best.point().values if progress.best.is_feasible else lower
            if best and self._budget.calls > most and self._is_lower(best, given, tolerance):
                raise Stop(Status.CALLBACK)

        start = found.lowest
        with closing(
            Progress(problem, start, options, self._budget, [stop_if_refuted])
        ) as progress:
            helpers = SparsityDetector(self._user, problem, options), self._checker
            outcome = solve(Solve(options, progress, *helpers, HiddenBounds(self._user, problem)))
        if outcome.status is not Status.SOLVED and lower:
            if not progress.best.is_feasible or outcome.point.objective > lower.objective:
                return reason, found._replace(state=State(lower.without_derivatives()))
        return reason, outcome

    def _is_lower(self, lowest: Values, point: Values, tolerance: DecreaseTolerance) -> bool:
        """Whether `lowest` is below `point` by more than the allowance and the noise."""
        (tol, atol), decrease = self._allowance, point.objective - lowest.objective
        noise = 2 * NOISE_MARGIN * tolerance.noise
        if decrease > atol + noise:
            return True
        if decrease <= tol * max(abs(point.objective), _OBJECTIVE_FLOOR * tolerance.scale) + noise:
            return False
        if abs(lowest.objective) > ZERO_FRACTION * abs(point.objective):
            return True
        # Near a minimum of 0 every relative decrease is large, so the distance to it counts too.
        sizes = self._problem.precision.scales(point.x)
        near = _NEAR_ZERO * tol
        is_near = max_norm((lowest.x - point.x) / sizes) <= near
        is_near |= decrease <= near * ZERO_FRACTION and is_beside_origin(point, lowest, near)
        return not (is_near or decrease <= near * tolerance.scale)

    def _full_x(self, x: Array) -> Array:
        return self._problem.inner_x(x) if isinstance(self._problem, Reduced) else x.copy()
