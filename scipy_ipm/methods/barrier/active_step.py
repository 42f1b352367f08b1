"""A Newton step that holds the active bounds and limits exactly."""

from __future__ import annotations

from math import isfinite

import numpy as np

from ...arrays import EPSILON, Array, Mask, all_finite, max_norm
from ...derivatives.quasi_newton import Curvature
from ...kkt.newton import NewtonSystem
from ...linalg.matrix import absolute
from .form import Form, Iterate

_PINNING = 1e30  # This diagonal entry pins a variable.
_PROXIMAL = 1e-11  # This term keeps the step unique where the solution or its multipliers are not.
_NO_BARRIER = 1e-16  # Passing this as μ makes the inertia correction use its least δ_c.
# A distance under this fraction of |limit| is zero, where |limit| counts as at least this much.
_NEGLIGIBLE, _LEAST_LIMIT = 1e-10, 1e-3
_WRONG_SIGN = 3e-9  # A relative multiplier under this, a third of the tolerance, counts as zero.
# A bound is reached if the step leaves under this fraction of the distance, and under this much.
_NEARLY_REACHED, _WITHIN_TOLERANCE = 1e-3, 1e-8
# Refinement makes up to this many passes, while each cuts the error to this fraction.
_PASSES, _CONVERGING = 5, 0.3
_CORRECTIONS = 4  # Up to this many second-order corrections are made, as in the line search.
_ROUNDINGS = 8  # A row within this many rounding errors of its limit is on it.
_LEAST_MULTIPLIER = 1e-12  # A bound nearer than this is active even if it has no multiplier.


def guess_active(it: Iterate, ratio: float = 1.0) -> Mask:
    """The bounds that an iterate is heading for: nearer than `ratio` times their multiplier."""
    active: Mask = it.distance < np.maximum(ratio * it.z, _LEAST_MULTIPLIER)
    return active


class KKTStep:
    """Solves the local quadratic program by exchanging bounds, one factorisation a round."""

    def __init__(self, form: Form, system: NewtonSystem, dual_shift: float) -> None:
        self._form, self._system = form, system.sibling()
        self._dual_shift = max(dual_shift, _PROXIMAL)
        self._limits = form.limits
        if form.slack_rows.size:
            relaxation = np.concatenate((np.zeros(form.n), form.relaxation[form.slack_rows]))
            self._limits = form.limits + form.sides * relaxation[form.bounded]

    def step(
        self,
        it: Iterate,
        curvature: Curvature,
        active: Mask,
        rounds: int,
        radius: float = np.inf,
        keeps_barrier: bool = False,
    ) -> Iterate | None:
        """The iterate on the active set, with its derivatives; None if no set is found.

        The other bounds are dropped, unless the step `keeps_barrier` for them and only moves onto
        the active ones, which serves where the solution is not unique or the Hessian poor.
        A relative step longer than `radius` shows that the set is far from right, and gives None.
        """
        form, wrong_sign = self._form, -_WRONG_SIGN * max(max_norm(it.gradient), 1.0)
        for _ in range(rounds):
            kept = it.z * ~active if keeps_barrier else np.zeros(it.z.size)
            if (solved := self._solve(it, curvature, active, kept, keeps_barrier)) is None:
                return None
            w, y, z = solved
            if radius < np.inf and max_norm((w - it.w) / np.maximum(abs(it.w), 1.0)) > radius:
                return None
            crossed, reached = self._bounds_met(it, w)
            released = active & (z < wrong_sign)
            if not np.count_nonzero(crossed | released):
                break
            active = (active | crossed) & ~released
        else:
            return None
        w[form.bounded[reached]] = self._limits[reached]
        self._pinned = form.bounded[reached]
        new = self._correct_for_curvature(form.clipped(w), reached, it)
        if keeps_barrier:
            kept *= 1 - form.bounds.pick(w - it.w) / it.distance
        np.copyto(kept, z, where=active)
        new.y, new.z = y, np.maximum(kept, 0.0, out=kept)
        del w, z, solved  # A large solve needs their memory for the derivatives.
        new.step_size, new.is_on_active_set = 1.0, True
        return new if isfinite(new.theta) and form.differentiate(new) else None

    def _bounds_met(self, it: Iterate, w: Array) -> tuple[Mask, Mask]:
        """The bounds that a step to `w` crosses, and those that it reaches."""
        distance = self._form.sides * (w[self._form.bounded] - self._limits)
        negligible = _NEGLIGIBLE * np.maximum(abs(self._limits), _LEAST_LIMIT)
        # A bound whose multiplier is zero is reached only to within rounding.
        near = np.maximum(negligible, np.minimum(_NEARLY_REACHED * it.distance, _WITHIN_TOLERANCE))
        return distance < -negligible, distance < near

    def _solve(
        self, it: Iterate, curvature: Curvature, active: Mask, kept: Array, keeps_barrier: bool
    ) -> tuple[Array, Array, Array] | None:
        form, n, pinned = self._form, self._form.n, self._form.bounded[active]
        w, y = it.w.copy(), it.y.copy()
        w[pinned] = self._limits[active]
        sigma = form.bounds.total(kept / it.distance)
        diagonal = sigma + _PROXIMAL
        diagonal[pinned] = _PINNING
        y[form.row_variables.positions[diagonal[n:] == _PROXIMAL]] = 0.0
        self._system.multipliers = y
        if not self._system.factor(curvature, it.jacobian, diagonal, _NO_BARRIER, self._dual_shift):
            return None
        known = form.bounds.spread(-kept)
        known[:n] += it.gradient
        if keeps_barrier:
            known -= it.dual_residual
        error = np.inf
        for remaining in range(_PASSES, -1, -1):  # Later passes undo the proximal terms' effect.
            dw = w - it.w
            stationarity = known + sigma * dw + form.transposed_product(it.jacobian, y)
            stationarity[:n] += curvature.dot(dw[:n])
            z = form.bounds.pick(stationarity)
            stationarity[pinned] = 0.0
            residual = np.concatenate((stationarity, it.residual + form.product(it.jacobian, dw)))
            previous, error = error, max_norm(residual)
            if not (remaining and EPSILON < error < _CONVERGING * previous):
                break
            solution = self._system.solve(residual, rough=True)
            solution[pinned] = 0.0
            w, y = w - solution[: form.size], y - solution[form.size :]
        return (w, y, z) if all_finite(w) and all_finite(y) else None

    def _correct_for_curvature(self, w: Array, active: Mask, old: Iterate) -> Iterate:
        """Correct for the constraints' curvature, ending on the feasible side of each limit."""
        form, problem = self._form, self._form.problem
        held = active & (form.bounded >= form.n)
        inward = np.zeros(form.m)
        inward[form.slack_rows[form.bounded[held] - form.n]] = form.sides[held]
        binding = (inward != 0) | (problem.row_lower == problem.row_upper)
        if np.count_nonzero(binding):
            target = form.target - form.row_variables.spread(w[form.n :])
            rounding = EPSILON * (absolute(old.jacobian).dot(abs(w[: form.n])) + abs(target))
            for attempt in range(_CORRECTIONS):
                residual = (problem.constraints(w[: form.n]) - target) * binding
                is_outside = residual * inward < 0
                if not all_finite(residual) or not np.count_nonzero(
                    is_outside | (abs(residual) > _ROUNDINGS * rounding)
                ):
                    break
                aim = inward * rounding * (attempt + is_outside)
                correction = self._system.solve(
                    np.concatenate((np.zeros(form.size), aim - residual)), rough=True
                )
                correction[self._pinned] = 0.0
                if not max_norm(correction[: form.n]) < 1.0:
                    break
                w = form.clipped(w + correction[: form.size])
        return form.evaluate(w)
