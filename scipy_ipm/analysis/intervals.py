"""Profile-likelihood intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from copy import copy
from dataclasses import replace
from math import inf, isfinite, nan, sqrt
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning
from scipy.special import ndtri

from ..arrays import EPSILON, Array, Indices, squared
from ..caller import warn_caller
from ..interface.arguments.options import read_options
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.workers import Workers
from ..interface.session import Arguments, solve_once
from ..linalg.matrix import to_dense
from ..model.free_space import FreeSpace
from ..model.steps import COMPLETE_UP_TO
from ..options import Options
from ..problem.probing import noise_at
from ..problem.reduced import Reduced
from ..status import Status
from ..verdict.runaway import lone_runaways
from .profile import Guess, Sample, distance_to_level
from .reading import read_arguments, read_solution, read_variables

_MARGIN = 4e-3  # Each solve is confirmed to this much of the log-likelihood, and is far nearer.
_LOWER = 1e-2  # A point that is lower by this much, beyond any noise, is another minimum.
_WIDTHS = 10.0  # Noise explains a decrease of up to this many of its widths.
# Where noise has grown by this factor a formula has lost its digits, and may be biased.
_LOST = 1e3
_ROUNDED = 1e-2  # An end may be off by this fraction through rounding.
_EARLY_STOP = 1e-5  # Other methods may stop this fraction of the objective above the minimum.
_FIRST = 0.7  # The first solve is at most this many sizes away, and so keeps a variable's sign.
_UNDETERMINED = 1e2  # An error of more sizes than this is the model's floor, and no measurement.
_BLIND = 1e-2  # Without a model of the curvature, it is this many sizes away.


def confidence_intervals(
    result: Any, level: float = 0.95, variables: ArrayLike | None = None, *, workers: Any = None,
    **problem: Any,
) -> Array:  # fmt: skip
    """Find how far each variable can move before the best fit with it is clearly worse.

    These are the profile-likelihood intervals of MINOS. Unlike error bars they may be lopsided,
    and they respect bounds and constraints. `fun` must be a negative log-likelihood, such as a
    `SumOfSquares` of residuals that are divided by their standard errors.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From any method. Only `x` is read.
    level : float, optional
        The confidence level. At each end, `fun` has risen by ``chi2.ppf(level, 1) / 2``.
    variables : array_like of int or bool, optional
        The variables that are wanted. The default is all.
    workers : int or map-like callable, optional
        Finds the ends side by side, in so many processes (-1 for all cores) or through this `map`.
    **problem
        The keyword arguments of `minimize`, but for `x0` and `method`.

    Returns
    -------
    numpy.ndarray
        A row for each variable, with the lower and the upper end. Where `fun` never rises enough,
        the end is the variable's bound, the furthest feasible value, or an infinity.

    Raises
    ------
    ValueError
        If `result.x` is no minimum, or a lower one is found. The exception's `result` holds that.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        Of an end that is NaN, because the solves towards it have failed.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import confidence_intervals, ripopt_method
    >>> problem = dict(fun=lambda m: m[0] - 3 * np.log(m[0]), bounds=[(1e-9, None)])
    >>> result = minimize(x0=[1.0], method=ripopt_method, **problem)
    >>> confidence_intervals(result, **problem).round(2).tolist()
    [[0.75, 7.78]]
    """
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a number between 0 and 1, not {level!r}.")
    x, root = read_solution(result), float(ndtri(0.5 + 0.5 * level))
    wanted, arguments = read_variables(variables, x.size), read_arguments(problem, x)
    options = _options(problem.get("options") or {}, workers, x.size)
    sides = [(j, side) for j in wanted.tolist() for side in (-1, 1)]
    serial, budget = replace(options, workers=None), EvaluationBudget(options)
    search = _Search(arguments, serial, _minimum_near(arguments, serial, x), root)
    with closing(pool := Workers(options.workers, budget)):
        if options.workers is not None:
            with budget.solving():
                arguments.problem(x, budget, serial, pool)
        if options.workers is not None and pool.check_for(search):
            found = list(pool.run(sides))
        else:
            found = list(
                map(search._replace(options=options if pool.is_vectorised else serial), sides)
            )
    ends = np.array(found).reshape(-1, 2)
    if failed := [f"x[{j}]" for j in wanted[np.isnan(ends).any(axis=1)]]:
        message = f"An end is NaN, because the solves towards it have failed: {', '.join(failed)}."
        warn_caller(message, OptimizeWarning)
    return ends


class _Minimum(NamedTuple):
    """What all profiles start from. The matrices are None where they would be too large.

    Attributes
    ----------
    hessian : Array or None
        A positive definite model of the Lagrangian's.
    covariance : Array or None
        Its inverse along the active limits.
    runaway : Array
        The sign of each variable that runs away, and 0 for the others.
    """

    x: Array
    objective: float
    noise: float
    lower: Array
    upper: Array
    sizes: Array
    pulls: Array
    runaway: Array
    hessian: Array | None
    covariance: Array | None


def _options(given: Mapping[str, Any], workers: Any, n: int) -> Options:
    """The options of the fit that describe its functions. Its limits and tolerances do not hold."""
    kept = "domain_errors", "eps", "finite_diff_rel_step", "finite_diff_scheme", "workers"
    own = {name: given[name] for name in kept if name in given}
    return read_options(own if workers is None else own | {"workers": workers}, n)


def _minimum_near(arguments: Arguments, options: Options, x: Array) -> _Minimum:
    """Confirm `x` by a solve from there, which also measures the curvature."""
    outcome = solve_once(arguments, x, replace(options, absolute_margin=_MARGIN, presolve=False))
    result, verdict, context, _ = outcome
    problem, first = context.problem, context.first.objective
    if not result.success:
        raise _refusal(f"result.x is not confirmed as a minimum. {result.message}", result)
    if (fall := first - result.fun) > _LOWER + _EARLY_STOP * abs(first) + _WIDTHS * result.noise:
        raise _refusal(f"result.x is no minimum: `fun` can fall by {fall:.3g}.", result)
    user = problem.inner if isinstance(problem, Reduced) else problem
    free: Indices | slice = problem.free if isinstance(problem, Reduced) else slice(None)
    point, (sizes, pulls, runaway) = verdict.point, np.zeros((3, x.size))
    sizes[free], pulls[free] = problem.precision.scales(point.x), point.z
    is_running = verdict.runaway
    if is_running is None and verdict.state.tested is None and point.is_finite():
        with EvaluationBudget(options).solving():
            is_running = lone_runaways(context, point)
    if is_running is not None:
        runaway[free] = is_running * np.sign(result.x[free])
    minimum = _Minimum(
        result.x,
        result.fun,
        result.noise,
        user.lower,
        user.upper,
        sizes,
        pulls,
        runaway,
        None,
        None,
    )
    known = verdict.state.guessed_hessian() if 0 < x.size <= COMPLETE_UP_TO else None
    if known is None or not point.is_finite():
        return minimum
    with np.errstate(all="ignore"):
        space = FreeSpace(problem, point, sizes[free], _MARGIN)
        if (directions := space.directions(known := to_dense(known), 1 / _MARGIN)) is None:
            return minimum
    hessian, covariance = np.zeros((2, x.size, x.size))
    block = np.ix_(*[np.arange(x.size)[free]] * 2)
    hessian[block], covariance[block] = known, directions.T.dot(directions) / (2 * _MARGIN)
    return minimum._replace(hessian=hessian, covariance=covariance)


def _refusal(message: str, result: OptimizeResult) -> ValueError:
    error = ValueError(f"{message} This exception's `result` holds that point.")
    error.result = result  # type: ignore[attr-defined]
    return error


class _Search(NamedTuple):
    """Finds one end, given its variable and its side."""

    arguments: Arguments
    options: Options
    minimum: _Minimum
    level: float

    def __call__(self, end: tuple[int, int]) -> float:
        (j, side), minimum = end, self.minimum
        bound = (minimum.upper if side > 0 else minimum.lower).item(j)
        if minimum.runaway[j] == side or bound == minimum.x[j]:
            return bound
        guess = self._guess(j, side, abs(bound - minimum.x.item(j)))
        distance = distance_to_level(_Side(self, j, side), guess, self.level)
        if distance >= guess.room:
            return bound
        found = minimum.x.item(j) + side * distance
        # An end near zero, reached from far away, is lost in the rounding of that sum.
        is_lost = EPSILON * distance > _ROUNDED * max(abs(found), 1.0)
        return nan if is_lost else found

    def _guess(self, j: int, side: int, room: float) -> Guess:
        minimum, covariance = self.minimum, self.minimum.covariance
        size, tangent = minimum.sizes.item(j), side * (np.arange(minimum.x.size) == j) * 1.0
        first, error = _BLIND * size, nan
        if covariance is not None and covariance[j, j] > 0:
            error, tangent = sqrt(covariance[j, j]), side * covariance[j] / covariance[j, j]
            first = self.level * error
        elif minimum.hessian is not None and minimum.hessian[j, j] > 0:  # A limit holds it.
            slope, curvature = abs(minimum.pulls.item(j)), minimum.hessian.item(j, j)
            first = self.level**2 / (slope + sqrt(squared(slope) + curvature * self.level**2))
        if minimum.runaway[j] or not first < _UNDETERMINED * max(size, 1.0):
            error = nan
        outward = max(-2 * side * minimum.x.item(j), 0.0)
        return Guess(minimum.x, tangent, error, min(first, _FIRST * size), size, room, outward)


class _Side:
    """The solves along one side of one variable."""

    def __init__(self, search: _Search, j: int, side: int) -> None:
        self._arguments, options, self._minimum, _ = search
        self._j, self._side, minimum = j, side, search.minimum
        self._sizes = np.where(minimum.sizes > 0, minimum.sizes, 1.0)
        self._options = replace(options, absolute_margin=_MARGIN, x_scale=self._sizes)
        self._loose = _without_keeping(self._arguments.constraints)
        is_free = (minimum.lower < minimum.upper) & (np.arange(minimum.x.size) != j)
        if minimum.hessian is not None and is_free.any():
            hessian = minimum.hessian[np.ix_(is_free, is_free)]
            if np.linalg.eigvalsh(hessian)[0] > 0:
                self._options = replace(self._options, hess_inv0=np.linalg.inv(hessian))

    def at(self, distance: float, start: Array) -> Sample:
        minimum, j = self._minimum, self._j
        # A variable that runs away has nothing more to gain, and would only lose the last digits.
        lower = np.where(minimum.runaway < 0, minimum.x, minimum.lower)
        upper = np.where(minimum.runaway > 0, minimum.x, minimum.upper)
        lower[j] = upper[j] = np.clip(minimum.x[j] + self._side * distance, lower[j], upper[j])
        start = np.clip(start, lower, upper)
        arguments = self._arguments._replace(bounds=Bounds(lower, upper))
        if self._loose is not None:  # No solve may start outside the `keep_feasible` rows.
            nearest = self._without_objective(
                arguments._replace(constraints=self._loose), start,
                lambda x: np.sum(np.square((x - start) / self._sizes)),
            )  # fmt: skip
            if not nearest.success:
                return Sample(distance, inf, start, Status(nearest.status))
            start = nearest.x
        budget = EvaluationBudget(self._options)
        try:
            result, _, context, _ = solve_once(arguments, start, self._options, budget=budget)
        except Exception as error:
            if not budget.domain_errors.marks_an_edge(error):
                raise
            return Sample(distance, inf, start, Status.NOT_FINITE)
        rise, status = result.fun - minimum.objective, Status(result.status)
        if not (isfinite(rise) and (result.success or not result.maxcv)):
            return Sample(distance, inf, start, status)
        sample = Sample(distance, rise, result.x, status, context.first.objective - result.fun)
        if -rise > _LOWER + _WIDTHS * max(result.noise, minimum.noise):
            noise, usual = self.noise(sample), self.noise(sample._replace(x=minimum.x))
            if not (-rise > _LOWER + _WIDTHS * noise and noise < max(_LOWER, _LOST * usual)):
                return Sample(distance, inf, result.x, Status.STALLED)
            fall = f"`fun` is lower by {-rise:.3g} at x[{j}] = {lower[j]:.6g}"
            raise _refusal(f"result.x is not the lowest minimum: {fall}.", result)
        return sample

    def noise(self, sample: Sample) -> float:
        options, x = replace(self._options, workers=None), sample.x
        with (budget := EvaluationBudget(options)).solving(), suppress(*options.domain_errors):
            user = self._arguments.problem(x, budget, options)
            return noise_at(user, x, np.maximum(abs(x), self._minimum.sizes)).item(0)
        return nan

    def edge(self, start: Array) -> float:
        x, j, size = self._minimum.x, self._j, self._minimum.sizes[self._j]
        result = self._without_objective(
            self._arguments, start, lambda at: self._side * (x[j] - at[j]) / size
        )
        return max(float(self._side * (result.x[j] - x[j])), 0.0) if result.success else nan

    def _without_objective(
        self, given: Arguments, start: Array, aim: Callable[[Array], Any]
    ) -> Any:
        """The result of minimising `aim` under the same limits."""

        def objective(x: Array, *args: Any) -> Any:
            if self._loose is None:  # The constraints may read the state that `fun` leaves.
                with suppress(*self._options.domain_errors):
                    given.fun(x.copy(), *args)
            return aim(x)

        arguments = given._replace(fun=objective, jac=None, hess=None, hessp=None)
        options = replace(self._options, absolute_margin=0.0, hess_inv0=None)
        return solve_once(arguments, start, options).result


def _without_keeping(constraints: Any) -> list[Any] | None:
    """The constraints without `keep_feasible`, or None if they have none."""
    is_one = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    copies, is_kept = list(map(copy, [constraints] if is_one else constraints)), False
    for constraint in copies:
        if np.any(getattr(constraint, "keep_feasible", False)):
            constraint.keep_feasible, is_kept = False, True
    return copies if is_kept else None
