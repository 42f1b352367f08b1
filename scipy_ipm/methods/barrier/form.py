"""The form that the iteration works on, and its iterates:

    min f(x) + costᵀe   subject to   c(x) + E e = target,   bounds on w = (x, e).

The row variables e are a slack for each inequality and, in restoration, the elastics p and n.
All finite bounds, lower and upper, stand in one list.
"""

from __future__ import annotations

from math import inf, isfinite

import numpy as np

from ...arrays import (
    EPSILON,
    Array,
    Indices,
    Mask,
    dot,
    largest,
    max_norm,
    one_norm,
    smallest,
    total,
)
from ...linalg.incidence import Incidence
from ...linalg.matrix import Matrix
from ...problem.base import Point, Problem

# This is κ_d of §3.7. The barrier pushes a variable that nothing else holds out to 1 / κ_d, which
# must be less than the growth that triggers rescaling.
_DAMPING = 1e-3
# Where equalities hold a variable on its bound, this keeps z = μ / distance finite. It does the
# work of §3.5 without moving the bound.
_LEAST_DISTANCE = 1e-14
_SPACING = EPSILON / 4  # No two floats are this close, relative to their magnitude.


class Iterate:
    """A primal point, which is given multipliers and then derivatives once it is accepted.

    Attributes
    ----------
    theta : float
        The 1-norm of `residual`; infinite where a value is not finite.
    barrier : float
        What μ multiplies in the barrier objective.
    dual_residual : Array
        The gradient in w of the Lagrangian.
    complementarity : float
        The largest of the `products`.
    """

    w: Array
    x: Array
    smooth_objective: float
    objective: float
    constraints: Array
    residual: Array
    theta: float
    distance: Array
    barrier: float

    y: Array
    z: Array
    step_size = 0.0
    is_on_active_set = False

    gradient: Array
    jacobian: Matrix
    dual_residual: Array
    dual_error: float
    complementarity: float

    @property
    def products(self) -> Array:
        """Each distance times its multiplier."""
        return self.z * self.distance

    def phi(self, mu: float) -> float:
        """The barrier objective."""
        return self.objective + mu * self.barrier


def kkt_error(it: Iterate) -> float:
    """The largest residual of the KKT conditions, in the scaled problem's units."""
    return max(it.dual_error, it.theta, it.complementarity)


class Form:
    """A problem in the form above. A `penalty` gives every row elastic variables of that cost.

    The bounds of `pinned` variables get no barrier, as equalities imply them. Only clipping keeps
    the functions from being called beyond those bounds.

    Attributes
    ----------
    row_variables : Incidence
        The matrix E of the module's docstring.
    bounds : Incidence
        The gradients in w of the distances to the bounds.
    """

    def __init__(
        self, problem: Problem, relaxation: Array, penalty: float = 0.0, pinned: Mask | None = None
    ) -> None:
        self.problem, self.relaxation, self.penalty = problem, relaxation, penalty
        self.pinned = pinned
        self.n = problem.lower.size
        m = self.m = problem.row_lower.size
        is_inequality = problem.row_lower < problem.row_upper
        rows = self.slack_rows = is_inequality.nonzero()[0]
        self.target = np.where(is_inequality, 0.0, problem.row_lower)
        lower, upper = problem.lower, problem.upper
        if pinned is not None:
            lower, upper = np.where(pinned, -inf, lower), np.where(pinned, inf, upper)
        self._exact_slacks = rows
        self._nonlinear_slacks: tuple[Indices | slice, Indices, Array, Array] | None = None
        if rows.size:
            row_lower, row_upper = problem.row_lower[rows], problem.row_upper[rows]
            is_free = (row_lower == -inf) & (row_upper == inf)
            self._exact_slacks = (problem.kept_rows[rows] | is_free).nonzero()[0]
            lower = np.concatenate((lower, row_lower - relaxation[rows]))
            upper = np.concatenate((upper, row_upper + relaxation[rows]))
            if (curved := (~problem.linear_rows[rows]).nonzero()[0]).size:
                slots = (
                    slice(self.n, self.n + rows.size)
                    if curved.size == rows.size
                    else self.n + curved
                )
                self._nonlinear_slacks = slots, rows[curved], lower[slots], upper[slots]
        signs, self.cost = np.full(rows.size, -1.0), np.zeros(rows.size)
        if penalty:
            rows = np.concatenate((rows, np.arange(m), np.arange(m)))
            signs = np.concatenate((signs, -np.ones(m), np.ones(m)))
            self.cost = np.concatenate((self.cost, np.full(2 * m, penalty)))
            lower, upper = np.append(lower, np.zeros(2 * m)), np.append(upper, np.full(2 * m, inf))
        self.row_variables = Incidence(rows, signs, m)
        self.lower, self.upper, self.size = lower, upper, lower.size

        below, above = (lower > -inf).nonzero()[0], (upper < inf).nonzero()[0]
        self.bounded = np.concatenate((below, above))
        self.limits = np.concatenate((lower[below], upper[above]))
        self.sides = np.ones(self.bounded.size)
        self.sides[below.size :] = -1.0
        self.bounds = Incidence(self.bounded, self.sides, self.size)
        self.damping: Array = np.zeros(0)
        if self.bounded.size:
            self.damping = _DAMPING * ((upper - lower)[self.bounded] == inf)
            self._safe_distance = _SPACING * max_norm(self.limits) + _LEAST_DISTANCE

    def product(self, jacobian: Matrix, dw: Array) -> Array:
        """`A dw`, with `A = [J, E]`."""
        product: Array = jacobian.dot(dw[: self.n])
        if self.row_variables.size:
            product += self.row_variables.spread(dw[self.n :])
        return product

    def transposed_product(self, jacobian: Matrix, y: Array) -> Array:
        """`Aᵀy`."""
        product: Array = jacobian.T.dot(y)
        if self.row_variables.size:
            return np.concatenate((product, self.row_variables.pick(y)))
        return product

    def clipped(self, w: Array) -> Array:
        """`w` within its bounds, those of the pinned variables included."""
        w = np.minimum(np.maximum(w, self.lower), self.upper)
        if self.pinned is not None:
            np.clip(w[: self.n], self.problem.lower, self.problem.upper, out=w[: self.n])
        return w

    def evaluate(
        self, w: Array, known: Point | None = None, resets_slacks: bool = False
    ) -> Iterate:
        """The iterate at `w`, whose values may be `known`. This may adjust `w` in place.

        With `resets_slacks`, a nonlinear row's slack moves to its value, or halfway to a limit.
        """
        it, n = Iterate(), self.n
        if self.pinned is not None:
            np.clip(w[:n], self.problem.lower, self.problem.upper, out=w[:n])
        it.distance = self._distance(w)
        it.w, it.x = w, w[:n]
        objective, c = known[1:3] if known else self.problem.values(it.x)
        it.objective = it.smooth_objective = objective
        it.residual = it.constraints = c
        if self._exact_slacks.size:
            # These slacks follow their rows exactly, so that the barrier guards the rows.
            slots, values = n + self._exact_slacks, c[self.slack_rows[self._exact_slacks]]
            inside = (self.lower[slots] < values) & (values < self.upper[slots])
            w[slots[inside]] = values[inside]
            it.distance = self._distance(w)
        if resets_slacks and self._nonlinear_slacks is not None:
            places, rows, lower, upper = self._nonlinear_slacks
            slacks, values = w[places], c[rows]
            if self.penalty:  # The elastics keep their share of the value.
                values = values + (w[-self.m :] - w[-2 * self.m : -self.m])[rows]
            w[places] = np.fmin(np.fmax(values, 0.5 * (slacks + lower)), 0.5 * (slacks + upper))
            it.distance = self._distance(w)
        it.theta = it.barrier = 0.0
        if self.m:
            it.residual = c - self.target
            if self.row_variables.size:
                it.residual += self.row_variables.spread(w[n:])
            it.theta = one_norm(it.residual)
        if self.penalty:
            it.objective += dot(self.cost, w[n:])
        if it.distance.size:
            it.barrier = dot(self.damping, it.distance) - total(np.log(it.distance))
        if not isfinite(it.objective + it.theta + it.barrier):
            it.theta = it.objective = inf
        return it

    def differentiate(self, it: Iterate) -> bool:
        """Give the iterate its derivatives, and say whether they are finite."""
        it.gradient, it.jacobian = self.problem.slopes(it.x)
        self.update_residuals(it)
        return isfinite(it.dual_error)

    def update_residuals(self, it: Iterate) -> None:
        """Recompute all that depends on the multipliers."""
        slopes = it.gradient + it.jacobian.T.dot(it.y) if self.m else it.gradient
        if self.row_variables.size:
            own = self.row_variables.pick(it.y)
            slopes = np.concatenate((slopes, own + self.cost if self.penalty else own))
        it.dual_residual = slopes
        it.complementarity = 0.0
        if it.z.size:
            it.dual_residual = slopes - self.bounds.spread(it.z)
            it.complementarity = largest(it.z * it.distance)
        it.dual_error = max_norm(it.dual_residual)

    def point(self, it: Iterate, mu: float) -> Point:
        """The iterate as a point of this form's problem."""
        net, y = self.bounds.spread(-it.z), it.y
        if self.slack_rows.size:
            # A slack's bound multipliers have the right sign, which y has only in the limit.
            y = y.copy()
            y[self.slack_rows] = net[self.n : self.n + self.slack_rows.size]
        return Point(
            it.x,
            it.smooth_objective,
            it.constraints,
            it.gradient,
            it.jacobian,
            y,
            net[: self.n],
            mu,
        )

    def _distance(self, w: Array) -> Array:
        if not self.bounded.size:
            return self.limits
        distance = (w[self.bounded] - self.limits) * self.sides
        if (nearest := smallest(distance)) >= self._safe_distance:
            return distance
        if not nearest > 0:
            np.clip(w, self.lower, self.upper, out=w)
        return np.maximum(distance, _SPACING * abs(self.limits) + _LEAST_DISTANCE, out=distance)
