"""How a solution moves with the parameters of its problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..arrays import Array, all_finite, dot, max_norm
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.coerce import as_floats
from ..interface.model import UserProblem
from ..options import Options
from .lagrangian import Lagrangian
from .limits import all_limits
from .optimum import Optimum
from .reading import read_model, read_solution

_STEP = 1e-4  # of the parameter, or of 1 if it is 0
_FAINT, _GROWTH = 1e-7, 100.0  # a scaled response that rounding would spoil, and a longer step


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
        If `result.x` is no local minimum.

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
            gradient, rows, dx, value = conditions.derivative(k)
            dx[optimum.free] = optimum.response(-gradient, -rows)
            change.x[:, k], change.fun[k] = (
                dx,
                value.item() + dot(optimum.residual, dx[optimum.free]),
            )
    optimum.warn()
    change.x[optimum.undetermined] = np.nan
    return change


class _Conditions:
    """The KKT conditions as the parameters move, and with them only the variables on bounds."""

    def __init__(
        self, optimum: Optimum, user: UserProblem, problem: Callable[[Array], UserProblem], p: Array
    ) -> None:
        self._optimum, self._problem, self._p = optimum, problem, p
        self._limits = self._held_limits(user)
        free, sizes = optimum.free, optimum.sizes
        self._ends = np.cumsum((free.size, optimum.rows.size, sizes.size))
        units = sizes[free] / optimum.scale, 1 / optimum.lengths, 1 / sizes, [0.0]
        self._weights = np.concatenate(units)

    def derivative(self, k: int) -> list[Array]:
        """By `p[k]`: of the Lagrangian's gradient, the active rows, x, and the Lagrangian."""
        step = _STEP * (abs(self._p[k]) or 1.0)
        while (
            max_norm(self._weights * (far := self._difference(k, step))) < _FAINT and step < _STEP
        ):
            step = min(_GROWTH * step, _STEP)
        slopes = (8 * self._difference(k, 0.5 * step) - far) / (6 * step)  # Richardson
        if not all_finite(slopes):
            raise ValueError(f"The model is not finite on both sides of p[{k}] = {self._p[k]:.6g}.")
        return np.split(slopes, self._ends)

    def _difference(self, k: int, step: float) -> Array:
        move = step * (np.arange(self._p.size) == k)
        return self._at(self._p + move) - self._at(self._p - move)

    def _held_limits(self, user: UserProblem) -> Array:
        lower, upper = all_limits(user)
        if lower.size != self._optimum.sides.size:
            raise ValueError("model must give the same number of constraint rows for every p.")
        return np.where(self._optimum.sides > 0, upper, lower)

    def _at(self, p: Array) -> Array:
        optimum, user = self._optimum, self._problem(p)
        moves, m = self._held_limits(user) - self._limits, user.row_lower.size
        moves[m + optimum.free] = 0.0
        x = np.clip(optimum.x + moves[m:], user.lower, user.upper)
        objective, values = user.values(x)
        rows = values[optimum.rows] - moves[optimum.rows]
        gradient = Lagrangian(user, optimum.weights, optimum.steps).gradient(x)[optimum.free]
        value = objective + dot(optimum.weights[1:][optimum.rows], rows)
        return np.concatenate((gradient, rows, moves[m:], [value]))
