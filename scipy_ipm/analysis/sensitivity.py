"""How a solution moves with the parameters of its problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import closing
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ..arrays import Array, all_finite, dot, max_norm, power_of_two, smallest
from ..interface.differentiation.structured import weighted_gradient
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.coerce import as_floats
from ..interface.model import UserProblem
from ..model.steps import LOCAL
from ..options import Options
from ..problem.probing import values_at
from .optimum import Optimum
from .reading import read_model, read_solution

# The first step is this fraction of 1, or of the parameter if that is smaller and not 0. The
# longest is this fraction of the larger. A date is large, and yet matters over far less.
_STEP = 2.0**-13
_LEAST_STEP = 2.0**-48  # A step under this fraction of the parameter would be mostly rounding.
# Rounding would spoil a change in the solution of less than this fraction of the verdict's probes.
_MIN_RESPONSE = 1e-3
# The step grows by this factor while the response is too small, and shrinks while it is nonlinear.
_STEP_FACTOR = 2.0**7
_MAX_TRIES = 16  # This many step lengths are tried for each parameter.
_MAX_ERROR = 1e-2  # The changes over a step and over half of it may disagree by this fraction.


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
    optimum.report(np.arange(x.size))
    change.x[np.append(optimum.undetermined, optimum.unsure)] = np.nan
    return change


class _Conditions:
    """The KKT conditions at a minimum, as the parameters move. Vectors are in the user's terms."""

    def __init__(
        self, optimum: Optimum, user: UserProblem, problem: Callable[[Array], UserProblem], p: Array
    ) -> None:
        active, reduced, m = optimum.active, optimum.reduced, user.row_lower.size
        self._optimum, self._problem, self._p = optimum, problem, p
        self._x, self._weights = reduced.inner_x(active.point.x), np.append(1.0, active.point.y)
        self._steps = reduced.all_variables(active.probes.steps, 0.0)
        is_upper = active.above < active.below
        self._is_upper = np.append(is_upper[:m], reduced.all_variables(1.0 * is_upper[m:], 0.0) > 0)
        self._is_held = np.append(
            active.is_held[:m], reduced.all_variables(1.0 * active.is_held[m:], 1.0) > 0
        )
        self._limits, self._values = self._held_limits(user), user.evaluator.stacked(self._x)
        self._centre = self._state(user)

    def derivative(self, k: int) -> tuple[Array, float]:
        """The derivatives of x and of the objective with respect to `p[k]`.

        They come from the shortest step whose response stands clear of rounding.
        """
        magnitude, has_shrunk = abs(self._p.item(k)), False
        unit = power_of_two(np.array([magnitude or 1.0])).item()
        step, longest = max(_STEP * min(unit, 1.0), _LEAST_STEP * unit), _STEP * max(unit, 1.0)
        for _ in range(_MAX_TRIES):
            near, far, bend = self._changes(step * (np.arange(self._p.size) == k))
            if not all_finite(slopes := (8 * near - far) / (6 * step)):  # Richardson
                raise ValueError(
                    f"The model is not finite on both sides of p[{k}] = {self._p[k]:.6g}."
                )
            size, error = self._size(far), max(self._size(2 * near - far), self._size(bend))
            # A parameter of 0 shows no unit, so its step may grow for as long as it has an effect.
            room = inf if size and not magnitude else longest / step
            if error > _MAX_ERROR * max(size, _MIN_RESPONSE):
                step, has_shrunk = step / _STEP_FACTOR, True
            elif size < _MIN_RESPONSE and room > 1 and not has_shrunk:
                step *= min(_STEP_FACTOR, room)
            else:
                return slopes[:-1], slopes.item(-1)
            if step < _LEAST_STEP * magnitude:
                break
        raise ValueError(
            f"The derivative by p[{k}] cannot be trusted: the model is not smooth in it."
        )

    def _size(self, change: Array) -> float:
        """The size of a change in x and the objective, relative to the verdict's probes."""
        active = self._optimum.active
        moves = change[self._optimum.reduced.free] / active.probes.steps
        return max(max_norm(moves), LOCAL * abs(change.item(-1)) / active.probes.tolerance.rise)

    def _changes(self, move: Array) -> tuple[Array, Array, Array]:
        """Central differences of x and the objective over half the `move` of p, and over all of it.

        The third array is their fourth difference. It shows a peak or a kink at p itself, of which
        central differences see nothing.
        """
        try:
            parts = (0.5, -0.5, 1.0, -1.0)
            table = np.array([self._state(self._problem(self._p + t * move)) for t in parts])
        finally:
            self._problem(self._p)  # `model` may set a simulator that all its problems share.
        table -= self._centre
        near, far, bend = table[0] - table[1], table[2] - table[3], np.dot((4, 4, -1, -1), table)
        return self._solution(near), self._solution(far), self._solution(bend)

    def _state(self, user: UserProblem) -> Array:
        """x after a normal step to this problem's held limits, then L and its slopes there."""
        active, reduced, m = self._optimum.active, self._optimum.reduced, user.row_lower.size
        move = self._held_limits(user) - self._limits
        end = np.clip(self._x + move[m:], user.lower, user.upper)
        values = user.evaluator.stacked(end) - self._values
        values[1:] -= move[:m]
        across = reduced.all_variables(active.normals.across(-values[1:], active.is_held), 0.0)
        value = dot(self._weights, values)
        return np.concatenate((end - self._x + across, [value], self._slopes(user, end + across)))

    def _solution(self, change: Array) -> Array:
        """The change in x and in the objective for this change of state, with a tangential step."""
        optimum, n = self._optimum, self._x.size
        along = optimum.reduced.all_variables(optimum.inverse.response(-change[n + 1 :]), 0.0)
        return np.append(change[:n] + along, change[n])

    def _held_limits(self, user: UserProblem) -> Array:
        lower, upper = np.append(user.row_lower, user.lower), np.append(user.row_upper, user.upper)
        if lower.size != self._is_held.size:
            raise ValueError("model must give the same number of constraint rows for every p.")
        limits = np.where(self._is_upper, upper, lower)
        return np.where(self._is_held & np.isfinite(limits), limits, 0.0)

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
