"""The fits of a profile, each with one variable fixed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from math import inf, isfinite, nan
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from ..arrays import Array
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.session import Arguments, solve_once
from ..options import Options
from ..problem.probing import noise_at
from ..solve.cancellation import last_with_digits
from ..status import Status
from ..verdict.runaway import GROWN
from .profile import Sample

MARGIN = 4e-3  # Each solve is confirmed to this much of the log-likelihood, and is far nearer.
LOWER = 1e-2  # A point that is lower by this much, beyond any noise, is another minimum.
WIDTHS = 10.0  # Noise explains a decrease of up to this many of its widths.
# Where noise has grown by this factor a formula has lost its digits, and may be biased.
_LOST = 1e3
_QUIET = 1e-5  # Variables that run away are kept where the noise is below this.
_FAR = 2.0  # They may be doing so once they have grown by this factor.


class Minimum(NamedTuple):
    """What all profiles start from. The matrices are None where they would be too large.

    Attributes
    ----------
    hessian : Array or None
        A positive definite model of the Lagrangian's.
    covariance : Array or None
        Its inverse along the active limits.
    runaway : Array
        The sign of each variable that runs away, and 0 for the others.
    back : Array
        `x` with those variables drawn back to where they have an effect.
    """

    x: Array
    objective: float
    noise: float
    lower: Array
    upper: Array
    sizes: Array
    pulls: Array
    runaway: Array
    back: Array
    hessian: Array | None = None
    covariance: Array | None = None


def refusal(message: str, result: OptimizeResult) -> ValueError:
    """The error that ends the search for intervals, with the `result` that refutes the minimum."""
    error = ValueError(f"{message} This exception's `result` holds that point.")
    error.result = result  # type: ignore[attr-defined]
    return error


class Side:
    """The `Profile` along one side of one variable."""

    def __init__(
        self, arguments: Arguments, options: Options, minimum: Minimum, j: int, side: int
    ) -> None:
        self._arguments, self._minimum, self._j, self._side = arguments, minimum, j, side
        self._sizes = np.where(minimum.sizes > 0, minimum.sizes, 1.0)
        self._far = np.maximum(_FAR * abs(minimum.back), GROWN)
        self._options = replace(options, absolute_margin=MARGIN, x_scale=self._sizes)
        self._loose = _without_keeping(self._arguments.constraints)
        is_free = (minimum.lower < minimum.upper) & (np.arange(minimum.x.size) != j)
        if minimum.hessian is not None and is_free.any():
            hessian = minimum.hessian[np.ix_(is_free, is_free)]
            if np.linalg.eigvalsh(hessian)[0] > 0:
                self._options = replace(self._options, hess_inv0=np.linalg.inv(hessian))

    def at(self, distance: float, start: Array) -> Sample:
        # A variable that runs away has little more to gain, and would only lose the last digits.
        sample = self._solved(distance, start, (minimum := self._minimum).runaway)
        # It may now be better further back, where no slope leads it.
        is_out = minimum.runaway * (sample.x - minimum.back) > 0
        is_out[self._j] = False
        if not is_out.any():
            return sample
        other = self._solved(distance, np.where(is_out, minimum.back, sample.x), 0 * sample.x)
        return min(sample, other, key=lambda one: (not one.is_confirmed, one.rise))

    def _solved(self, distance: float, start: Array, closed: Array) -> Sample:
        """One solve, in which no variable passes the minimum on its `closed` side."""
        minimum, j = self._minimum, self._j
        lower = np.where(closed < 0, minimum.x, minimum.lower)
        upper = np.where(closed > 0, minimum.x, minimum.upper)
        lower[j] = upper[j] = np.clip(minimum.x[j] + self._side * distance, lower[j], upper[j])
        sample = self._within(distance, start, lower, upper)
        # Others may have begun to run away, and have gone on to where values mean nothing.
        far = np.where((np.arange(start.size) == j) | (closed != 0), inf, self._far)
        if (limits := self._last_with_digits(sample.x, far)).any():
            lower, upper = np.where(limits < 0, limits, lower), np.where(limits > 0, limits, upper)
            return self._within(distance, start, lower, upper)
        return sample

    def _within(self, distance: float, start: Array, lower: Array, upper: Array) -> Sample:
        minimum, j = self._minimum, self._j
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
        if result.noise > max(LOWER, _LOST * minimum.noise):
            status = Status.STALLED
        sample = Sample(distance, rise, result.x, status, context.first.objective - result.fun)
        if -rise > LOWER + WIDTHS * max(result.noise, minimum.noise):
            noise, usual = self.noise(sample), self.noise(sample._replace(x=minimum.x))
            is_clear = -rise > LOWER + WIDTHS * noise and noise < max(LOWER, _LOST * usual)
            if not is_clear or self.has_lost_digits(sample):
                return Sample(distance, inf, result.x, Status.STALLED)
            fall = f"`fun` is lower by {-rise:.3g} at x[{j}] = {lower[j]:.6g}"
            raise refusal(f"result.x is not the lowest minimum: {fall}.", result)
        return sample

    def noise(self, sample: Sample) -> float:
        options, x = replace(self._options, workers=None), sample.x
        with (budget := EvaluationBudget(options)).solving(), suppress(*options.domain_errors):
            user = self._arguments.problem(x, budget, options)
            return noise_at(user, x, np.maximum(abs(x), self._minimum.sizes)).item(0)
        return nan

    def has_lost_digits(self, sample: Sample) -> bool:
        return bool(self._last_with_digits(sample.x, self._far).any())

    def _last_with_digits(self, x: Array, far: Array) -> Array:
        if not (abs(x) > far).any():
            return np.zeros(x.size)
        options = replace(self._options, workers=None)
        with (budget := EvaluationBudget(options)).solving():
            user = self._arguments.problem(self._minimum.x, budget, options)
            return last_with_digits(user, self._minimum.back, x, far, _QUIET)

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
