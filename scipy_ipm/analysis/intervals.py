"""Profile-likelihood intervals."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from math import nan, sqrt
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeWarning
from scipy.special import ndtri

from ..arrays import EPSILON, Array, Indices, squared
from ..caller import warn_caller
from ..interface.arguments.options import read_options
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.workers import Workers
from ..interface.session import Arguments, solve_once
from ..linalg.matrix import Matrix, to_dense
from ..methods.sqp.quasi_newton import with_measurement
from ..model.free_space import FreeSpace
from ..model.steps import COMPLETE_UP_TO
from ..options import Options
from ..problem.reduced import Reduced
from ..verdict.record import Verdict
from .asymptotes import drawn_back, running_at_the_start
from .profile import Guess, distance_to_level
from .reading import read_arguments, read_solution, read_variables
from .refits import LOWER, MARGIN, WIDTHS, Minimum, Side, refusal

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


def _options(given: Mapping[str, Any], workers: Any, n: int) -> Options:
    """The options of the fit that describe its functions. Its limits and tolerances do not hold."""
    kept = "domain_errors", "eps", "finite_diff_rel_step", "finite_diff_scheme", "workers"
    own = {name: given[name] for name in kept if name in given}
    return read_options(own if workers is None else own | {"workers": workers}, n)


def _minimum_near(arguments: Arguments, options: Options, x: Array) -> Minimum:
    """Confirm `x` by a solve from there, which also measures the curvature."""
    options = replace(options, absolute_margin=MARGIN, presolve=False)
    with (budget := EvaluationBudget(options)).solving():
        user = arguments.problem(x, budget, options)
        is_running = running_at_the_start(user, options, budget)
    # A variable that runs away has nothing more to gain, and would only lose the last digits.
    held = Bounds(*np.where(is_running, x, [user.lower, user.upper]))
    arguments = arguments._replace(bounds=held) if is_running.any() else arguments
    result, verdict, context, _ = solve_once(arguments, x, options)
    problem, first = context.problem, context.first.objective
    if not result.success:
        raise refusal(f"result.x is not confirmed as a minimum. {result.message}", result)
    if (fall := first - result.fun) > LOWER + _EARLY_STOP * abs(first) + WIDTHS * result.noise:
        raise refusal(f"result.x is no minimum: `fun` can fall by {fall:.3g}.", result)
    free: Indices | slice = problem.free if isinstance(problem, Reduced) else slice(None)
    point, sizes, pulls = verdict.point, abs(x) * is_running, np.zeros(x.size)
    sizes[free], pulls[free] = problem.precision.scales(point.x), point.z
    groups = [np.arange(x.size) == j for j in np.flatnonzero(is_running)]
    if verdict.runaway is not None:  # These may run only together.
        groups.append(np.zeros(x.size, bool))
        groups[-1][free] = verdict.runaway
    with budget.solving():
        runaway, back = np.sign(result.x) * np.any(groups, 0), drawn_back(user, result.x, groups)
    minimum = Minimum(
        result.x, result.fun, result.noise, user.lower, user.upper, sizes, pulls, runaway, back
    )
    known = _best_hessian(verdict, sizes[free]) if 0 < x.size <= COMPLETE_UP_TO else None
    if known is None or not point.is_finite():
        return minimum
    with np.errstate(all="ignore"):
        space = FreeSpace(problem, point, sizes[free], MARGIN)
        if (directions := space.directions(known := to_dense(known), 1 / MARGIN)) is None:
            return minimum
    hessian, covariance = np.zeros((2, x.size, x.size))
    block = np.ix_(*[np.arange(x.size)[free]] * 2)
    hessian[block], covariance[block] = known, directions.T.dot(directions) / (2 * MARGIN)
    return minimum._replace(hessian=hessian, covariance=covariance)


def _best_hessian(verdict: Verdict, sizes: Array) -> Matrix | None:
    """What the verdict has measured, or else the method's. That may have learned from no step."""
    model, probes = verdict.model, verdict.probes
    if model is not None and probes is not None and model.is_complete and model.basis.size:
        rise = probes.tolerance.rise
        alone = np.diag(np.fmax(probes.curvature, rise / probes.radius**2))
        if found := with_measurement(alone, model.basis, np.diag(model.curvatures), sizes, rise):
            return found[0]
    return verdict.state.guessed_hessian()


class _Search(NamedTuple):
    """Finds one end, given its variable and its side."""

    arguments: Arguments
    options: Options
    minimum: Minimum
    level: float

    def __call__(self, end: tuple[int, int]) -> float:
        (j, side), minimum = end, self.minimum
        bound = (minimum.upper if side > 0 else minimum.lower).item(j)
        if minimum.runaway[j] == side or bound == minimum.x[j]:
            return bound
        guess = self._guess(j, side, abs(bound - minimum.x.item(j)))
        profile = Side(self.arguments, self.options, minimum, j, side)
        distance = distance_to_level(profile, guess, self.level)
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
