"""A minimum with its active limits, its multipliers and its factorised KKT matrix."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np
from scipy.optimize import OptimizeWarning
from scipy.sparse import diags_array

from ..arrays import Array, all_finite, dot, max_norm, scatter
from ..derivatives.layout import TABLE_ENTRIES
from ..interface.differentiation.structured import weighted_gradient
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..problem.base import Point
from .lagrangian import FITTED_UP_TO, Lagrangian, first_steps, fitted_steps, noise_at
from .limits import multipliers, name_of, near_limits
from .system import SolutionSystem

_SIZE_IN_STEPS = 1e3  # a fitted step is about this part of the distance over which a function bends
_ON, _WEAK = 1e-9, 1e-5  # in sizes: a gap that is none; a gap and a push that decide nothing
_FLAT = 1e-12, 1e-8  # equilibrated curvature that is rounding: if supplied, and if differenced
# What one Newton step may still gain, of |f| and of its variation: other methods stop this early.
_GAIN, _GAIN_NEAR_ZERO = 1e-5, 1e-4
_NAMED = 8  # more are only counted


class Optimum:
    """Raises `ValueError` unless `x` is a local minimum of `user`.

    Attributes
    ----------
    free, rows : Indices
        The variables that no bound holds, and the rows that are held at a limit.
    sides : Array
        For each row and then each variable, 1 if it is held at its upper limit, and else -1.
    weights : Array
        Of the objective and the rows, in the Lagrangian.
    residual : Array
        The Lagrangian's gradient in the free variables.
    undetermined : Indices
        The variables that can move with no change in the objective.
    """

    def __init__(self, user: UserProblem, x: Array, budget: EvaluationBudget) -> None:
        self._user, self.x, m = user, user.start, user.row_lower.size
        if not all_finite(user.evaluator.stacked(self.x)):
            raise ValueError("result.x is no minimum: the functions are not finite there.")
        noise = noise_at(user, self.x)
        is_small = x.size <= FITTED_UP_TO
        steps = fitted_steps(user, self.x, noise) if is_small else first_steps(self.x)
        user.differences.resize(
            np.minimum(_SIZE_IN_STEPS * steps, 1.0) if is_small else np.ones(x.size)
        )
        self.sizes, point = np.maximum(abs(self.x), user.differences.sizes), self._differentiated()
        assert point.gradient is not None
        gradient = point.gradient * self.sizes
        limits = near_limits(user, x, point, self.sizes)
        prices = multipliers(limits, gradient)
        self.weights = np.append(
            1.0, scatter(limits.indices, prices / limits.lengths, m + x.size)[:m]
        )
        is_firm = (limits.sides == 0) | (limits.gaps <= _ON)
        is_pinned = scatter(limits.indices, 1.0 * is_firm, m + x.size)[m:] > 0
        hessian = Lagrangian(user, self.weights, steps * ~is_pinned).hessian(self.x, noise)
        if not all_finite(hessian.data):
            raise ValueError("The functions have no finite second derivatives at result.x.")
        hessian = (diags_array(self.sizes) @ hessian @ diags_array(self.sizes)).tocsr()
        self.scale = max(max_norm(gradient), max_norm(hessian.data)) or 1.0
        bends = np.maximum(abs(hessian.diagonal()), max_norm(gradient) or self.scale)
        # How far each limit's multiplier would move the point, were the limit taken away.
        pushes = abs(prices) / np.maximum(limits.normals.power(2) @ bends, np.finfo(float).tiny)
        is_held = is_firm | (pushes > limits.gaps)
        self._weak = limits.indices[
            (limits.sides != 0) & (np.maximum(pushes, limits.gaps) <= _WEAK)
        ]
        held, is_row = limits.indices[is_held], limits.indices < m
        self.rows, self.free = held[held < m], np.setdiff1d(np.arange(x.size), held - m)
        self.sides = scatter(limits.indices, limits.sides, m + x.size)
        self.steps, self.lengths = (
            scatter(self.free, steps[self.free], x.size),
            limits.lengths[is_held & is_row],
        )
        rows = limits.normals[np.flatnonzero(is_held & is_row)][:, self.free]
        is_differenced = not all(function.jac and function.hess for function in user.functions)
        square = hessian[self.free][:, self.free]
        self._system = SolutionSystem(
            square, rows, self.scale, _FLAT[is_differenced], budget.threads
        )
        try:
            self._check(point, gradient + limits.normals.T @ prices, bends)
        except ValueError:
            self.close()
            raise

    def close(self) -> None:
        """Release the factorisation."""
        self._system.close()

    def response(self, force: Array, shifts: Array) -> Array:
        """dx of the free variables with `H dx + Aᵀdy = force` and `A dx = shifts`."""
        sizes, is_singular = (
            self.sizes[self.free],
            self.undetermined.size + self._dependent.size > 0,
        )
        solution = self._system.solve(np.append(force * sizes, shifts / self.lengths), is_singular)
        step: Array = solution[: sizes.size] * sizes
        return step

    def warn(self) -> None:
        """Name what makes an answer doubtful, on behalf of the public function's caller."""
        doubts = {
            "Weakly active, so that the answer holds on one side only": self._names(self._weak),
            "Dependent on other active limits, so that they cannot move alone": self._names(
                self._dependent
            ),
            "Not determined by the problem": [f"x[{j}]" for j in self.undetermined],
        }
        for text, names in doubts.items():
            if names:
                more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
                warnings.warn(f"{text}: {', '.join(names[:_NAMED])}{more}.", OptimizeWarning, 3)

    def _names(self, indices: Iterable[int]) -> list[str]:
        return [name_of(self._user, int(index)) for index in indices]

    def _differentiated(self) -> Point:
        user, point = self._user, self._user.evaluate(self.x, derivatives=False)
        user.differences.sharpen()
        if user.is_differenced and self.x.size * point.y.size > TABLE_ENTRIES:
            user.differences.localise(self.x)
            given = weighted_gradient(user, [user.cost], np.ones(1), self.x)
            gradient, jacobian, *_ = user.differences.stencil(
                point._replace(gradient=given), 1.0, None
            )
            point = point._replace(gradient=gradient, jacobian=jacobian)
        elif not (point := user.differentiate(point)).is_finite():
            raise ValueError("The functions have no finite derivatives at result.x.")
        return point

    def _check(self, point: Point, residual: Array, bends: Array) -> None:
        """Find what is singular, and raise unless the scaled `residual` leaves nothing to gain."""
        if not self._system.is_convex:
            raise ValueError("result.x is no minimum: the objective curves down along the limits.")
        singular, count = self._system.singular(), self.free.size
        self.undetermined, self._dependent = (
            self.free[singular[:count]],
            self.rows[singular[count:]],
        )
        self.residual = (residual / self.sizes)[self.free]
        newton = dot(self.residual, self.response(self.residual, np.zeros(self.rows.size)))
        gain = 0.5 * max(newton, max_norm(residual**2 / bends))
        if not gain <= _GAIN * abs(point.objective) + _GAIN_NEAR_ZERO * min(self.scale, 1.0):
            raise ValueError(
                f"result.x is no minimum: the objective can fall by about {gain:.3g}, "
                f"mostly through x[{np.argmax(residual**2 / bends)}]."
            )
