"""A Newton step that holds the active bounds and limits exactly, and ignores the others."""

from __future__ import annotations

from math import isfinite

import numpy as np

from ..arrays import EPSILON, Array, Mask, all_finite, max_norm
from ..derivatives.quasi_newton import Curvature
from ..kkt.choice import LinearSolver
from ..kkt.newton import NewtonSystem
from .form import Form, Iterate
from ..knobs import K

_RIGID = 1e30  # the diagonal entry that pins a variable
_PROXIMAL = 1e-11  # keeps the step unique where the solution or its multipliers are not
_NEGLIGIBLE = 1e-10
_CORRECTIONS = 4


def guess_active(it: Iterate) -> Mask:
    """The bounds that an interior iterate is heading for, those with a zero multiplier included."""
    return (it.distance < it.z) | (it.distance < 1e-12) | ((it.distance < 1e-3) & (it.distance < 100 * it.z))


class ActiveSet:
    """Solves the local quadratic program by exchanging bounds, one factorisation a round."""

    def __init__(self, form: Form, solver: LinearSolver) -> None:
        self._form = form
        self._system = NewtonSystem(solver, form.n, form.m, form.rows, form.signs)
        relaxation = np.concatenate((np.zeros(form.n), form.relaxation[form.slack_rows]))
        self._limits = form.limits + form.sides * relaxation[form.bounded]

    def step(self, it: Iterate, curvature: Curvature, active: Mask, rounds: int) -> Iterate | None:
        """The iterate on the active set, with its derivatives; None if no set is consistent."""
        form = self._form
        for _ in range(rounds):
            solved = self._solve(it, curvature, active)
            if solved is None:
                return None
            w, y, z = solved
            crossed = form.sides * (w[form.bounded] - self._limits) < -_NEGLIGIBLE * np.maximum(abs(self._limits), 1e-3)
            released = active & (z < -_NEGLIGIBLE * max(max_norm(it.gradient), 1.0))
            if not (crossed.any() or released.any()):
                break
            active = (active | crossed) & ~released
        else:
            return None
        new = self._settle(w, active, it)
        new.y, new.z, new.step_size = y, np.maximum(z, 0.0) * active, 1.0
        new.is_on_active_set = True
        return new if isfinite(new.theta) and form.differentiate(new) else None

    def _solve(self, it: Iterate, curvature: Curvature, active: Mask) -> tuple[Array, Array, Array] | None:
        form, n = self._form, self._form.n
        self._pinned = pinned = form.bounded[active]
        w = it.w.copy()
        w[pinned] = self._limits[active]
        diagonal = np.full(form.size, _PROXIMAL)
        diagonal[pinned] = _RIGID
        y = it.y.copy()
        y[form.rows[diagonal[n:] < _RIGID]] = 0.0
        if not self._system.factor(curvature, it.jacobian, diagonal, 1e-16, K("ASD", 1e-11)):
            return None
        for remaining in (2, 1, 0):  # the second pass removes the proximal terms' effect
            dx = w[:n] - it.x
            stationarity = form.transposed_product(it.jacobian, y)
            stationarity[:n] += it.gradient + curvature.dot(dx)
            z = form.sides * stationarity[form.bounded]
            stationarity[pinned] = 0.0
            residual = it.residual + it.jacobian.dot(dx)
            residual += np.bincount(form.rows, form.signs * (w[n:] - it.w[n:]), form.m)
            rhs = -np.concatenate((stationarity, residual))
            if not remaining or max_norm(rhs) < 1e-14:
                break
            solution = self._system.solve(rhs, rough=True)
            solution[pinned] = 0.0
            w, y = w + solution[: form.size], y + solution[form.size :]
        return (w, y, z) if all_finite(w) and all_finite(y) else None

    def _settle(self, w: Array, active: Mask, old: Iterate) -> Iterate:
        """Correct for the constraints' curvature, ending on the feasible side of each limit."""
        form, problem = self._form, self._form.problem
        w = np.minimum(np.maximum(w, form.lower), form.upper)
        held = active & (form.bounded >= form.n)
        inward = np.zeros(form.m)
        inward[form.rows[form.bounded[held] - form.n]] = form.sides[held]
        binding = (inward != 0) | (problem.row_lower == problem.row_upper)
        if not binding.any():
            return form.evaluate(w)
        target = form.target - np.bincount(form.rows, form.signs * w[form.n :], form.m)
        rounding = EPSILON * (abs(old.jacobian).dot(abs(w[: form.n])) + abs(target))
        for attempt in range(_CORRECTIONS):
            residual = (problem.constraints(w[: form.n]) - target) * binding
            is_outside = residual * inward < 0
            if not all_finite(residual) or not (is_outside | (abs(residual) > 8 * rounding)).any():
                break
            aim = inward * rounding * (attempt + is_outside)
            correction = self._system.solve(np.concatenate((np.zeros(form.size), aim - residual)), rough=True)
            correction[self._pinned] = 0.0
            if not max_norm(correction[: form.n]) < 1.0:
                break
            w = np.minimum(np.maximum(w + correction[: form.size], form.lower), form.upper)
        return form.evaluate(w)
