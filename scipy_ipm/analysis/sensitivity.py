"""How a solution moves with the parameters of its problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..arrays import Array, all_finite, dot, max_norm, smallest
from ..interface.differentiation.structured import weighted_gradient
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.coerce import as_floats
from ..interface.model import UserProblem
from ..options import Options
from ..problem.probing import values_at
from ..termination.axes import LOCAL
from .optimum import Optimum
from .reading import read_model, read_solution

_STEP = 1e-4  # The first difference step is this fraction of the parameter, or of 1 if that is 0.
# Rounding would spoil a change in the solution of less than this fraction of the verdict's probes.
_MIN_RESPONSE = 1e-3
# The step grows by this factor while the response is too small, and shrinks while it is nonlinear.
_STEP_FACTOR = 100.0
_MAX_TRIES = 16  # This many step lengths are tried for each parameter.
_MAX_ERROR = 1e-2  # The slopes over a step and over half of it may differ by this fraction.


def sensitivity(
    model: Callable[[Any], Mapping[str, Any]], p: ArrayLike, result: Any
) -> OptimizeResult:
    """Differentiate a solution and its objective by the parameters of the problem.

    Nothing is solved again. The answer holds for as long as the same limits stay active.

    Parameters
    ----------
    model : callable
        ``model(p)`` gives the keyword arguments of `minimize`, but for `x0` and `method`. The
        parameters may enter its functions, bounds and limits.
    p : array_like
        The k parameters for which `result` was computed.
    result : scipy.optimize.OptimizeResult
        From any method. Only `x` is read.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` is dx/dp, of shape (n, k), with NaN for a variable that is not determined. `fun` is the
        objective's derivative, of shape (k,).

    Raises
    ------
    ValueError
        If `result.x` is no local minimum, or a derivative there cannot be measured to 1%.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        Of a weakly active or dependent limit, and of a variable that is not determined.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from scipy_ipm import ripopt_method, sensitivity
    >>> model = lambda p: dict(fun=lambda x: x @ x, bounds=[(p[0], None)])
    >>> result = minimize(x0=[5.0], method=ripopt_method, **model([3.0]))
    >>> change = sensitivity(model, [3.0], result)
    >>> change.x.round(6).tolist(), change.fun.round(6).tolist()
    ([[1.0]], [6.0])
    """
    if not callable(model):
        raise TypeError(f"model must be callable, not {type(model).__name__}.")
    x, given, budget = read_solution(result), as_floats(p, "p holds"), EvaluationBudget(Options())
    if not all_finite(values := given.ravel()):
        raise ValueError("p must be finite.")

    def problem(at: Array) -> UserProblem:
        own = at.reshape(given.shape).copy() if given.ndim else at.item()
        return read_model(budget.as_user(model, own), x, budget)

    change = OptimizeResult(x=np.zeros((x.size, values.size)), fun=np.zeros(values.size))
    with budget.solving(), closing(Optimum(user := problem(values), x, budget)) as optimum:
        conditions = _Conditions(optimum, user, problem, values)
        for k in range(values.size):
            change.x[:, k], change.fun[k] = conditions.derivative(k)
    optimum.warn()
    change.x[optimum.undetermined] = np.nan
    return change


class _Conditions:
    """The KKT conditions at a minimum, as the parameters move. Vectors are in the user's terms."""

    def __init__(
        self, optimum: Optimum, user: UserProblem, problem: Callable[[Array], UserProblem], p: Array
    ) -> None:
        active, reduced, m = optimum.active, optimum.reduced, user.row_lower.size
        self._optimum, self._problem, self._p = optimum, problem, p
        self._x, self._weights = reduced.inner_x(active.point.x), np.append(1.0, active.point.y)
        self._steps = reduced.all_variables(active.axes.steps, 0.0)
        is_upper = active.above < active.below
        self._is_upper = np.append(is_upper[:m], reduced.all_variables(1.0 * is_upper[m:], 0.0) > 0)
        self._is_held = np.append(
            active.is_held[:m], reduced.all_variables(1.0 * active.is_held[m:], 1.0) > 0
        )
        self._limits = self._held_limits(user)

    def derivative(self, k: int) -> tuple[Array, float]:
        """The derivatives of x and of the objective with respect to `p[k]`."""
        step, last_change = _STEP * (abs(self._p[k]) or 1.0), 0.0
        for _ in range(_MAX_TRIES):
            moves = step * np.outer((0.5, -0.5, 1.0, -1.0), np.arange(self._p.size) == k)
            problems = [self._problem(self._p + move) for move in moves]
            near, far = self._change(*problems[:2]), self._change(*problems[2:])
            if not all_finite(slopes := (8 * near - far) / (6 * step)):  # Richardson
                raise ValueError(
                    f"The model is not finite on both sides of p[{k}] = {self._p[k]:.6g}."
                )
            size, error = self._size(far), self._size(2 * near - far)
            if size < _MIN_RESPONSE and step < _STEP and last_change <= 0:
                last_change, step = -1.0, min(_STEP_FACTOR * step, _STEP)
            elif error > _MAX_ERROR * max(size, _MIN_RESPONSE):
                last_change, step = 1.0, step / _STEP_FACTOR
            else:
                return slopes[:-1], slopes.item(-1)
        raise ValueError(
            f"The derivative by p[{k}] cannot be trusted: the model is not smooth in it."
        )

    def _size(self, change: Array) -> float:
        """The size of a change in x and the objective, relative to the verdict's probes."""
        active = self._optimum.active
        moves = change[self._optimum.reduced.free] / active.axes.steps
        return max(max_norm(moves), LOCAL * abs(change.item(-1)) / active.axes.tolerance.rise)

    def _change(self, ahead: UserProblem, behind: UserProblem) -> Array:
        """The difference in x and then in the objective between two problems, to first order."""
        optimum, m = self._optimum, ahead.row_lower.size
        active, reduced = optimum.active, optimum.reduced
        moves = [self._held_limits(user) - self._limits for user in (ahead, behind)]
        ends = [
            np.clip(self._x + move[m:], user.lower, user.upper)
            for user, move in zip((ahead, behind), moves, strict=True)
        ]
        values = ahead.evaluator.stacked(ends[0]) - behind.evaluator.stacked(ends[1])
        values[1:] -= (moves[0] - moves[1])[:m]
        # Take a normal step to where the held rows have moved, and then a tangential step.
        across = reduced.all_variables(active.normals.across(-values[1:], active.is_held), 0.0)
        slopes = self._slopes(ahead, ends[0] + across / 2) - self._slopes(
            behind, ends[1] - across / 2
        )
        along = reduced.all_variables(optimum.inverse.response(-slopes), 0.0)
        return np.append(ends[0] - ends[1] + across + along, dot(self._weights, values))

    def _held_limits(self, user: UserProblem) -> Array:
        lower, upper = np.append(user.row_lower, user.lower), np.append(user.row_upper, user.upper)
        if lower.size != self._is_held.size:
            raise ValueError("model must give the same number of constraint rows for every p.")
        return np.where(self._is_held, np.where(self._is_upper, upper, lower), 0.0)

    def _slopes(self, user: UserProblem, x: Array) -> Array:
        """The Lagrangian's slopes along the inverse's basis, or along the variables without one."""
        basis, reduced = self._optimum.inverse.basis, self._optimum.reduced
        x, own = np.clip(x, user.lower, user.upper), np.zeros(self._weights.size)
        gradient = weighted_gradient(user, user.functions, self._weights, x)
        for block in user.blocks:
            if block.function is None and block.lower.size:
                gradient += block.matrix.T @ self._weights[1:][block.rows]
        slopes: Array = (
            gradient[reduced.free] if basis is None else basis.dot(gradient[reduced.free])
        )
        for function in (function for function in user.functions if function.spec):
            own[user.evaluator.places[function]] = self._weights[user.evaluator.places[function]]
        for index in range(slopes.size if own.any() else 0):
            if basis is not None:
                step, unit = reduced.all_variables(basis[index], 0.0), 1.0
            elif not self._is_held[own.size - 1 + (j := reduced.free[index])]:
                step, unit = self._steps * (np.arange(x.size) == j), self._steps[j]
            else:
                continue
            room = np.minimum(x - user.lower, user.upper - x)[step != 0] / abs(step[step != 0])
            step = (part := smallest(np.append(room, 1.0))) * step
            first, second = values_at(user, (x + step, x - step))
            slopes[index] += dot(own, first - second) / (2 * part * unit)
        return slopes
