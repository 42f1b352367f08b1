"""The loop's strategies for a convex quadratic program, which needs no filter (Mehrotra)."""

from __future__ import annotations

import numpy as np

from ...arrays import advanced, all_finite, dot, one_norm, quotient, smallest
from ...derivatives.quasi_newton import Curvature
from ...form.form import Iterate
from ...ipm.barrier import Barrier
from ...ipm.line_search import LineSearch
from ...ipm.oracles import correct_centrality, probing_sigma
from ...ipm.step import Step, Stepper

_LEAST_TAU, _LEAST_GAP = 0.995, 1e-6  # The fraction to the boundary τ lies in [0.995, 1 - 1e-6].
# μ may fall to this fraction of its usual floor, because where no point is strictly inside the
# bounds, the violation falls only as fast as μ does.
_FLOOR_FRACTION = 1e-4
_MAX_CONVEX_SHIFT = 1e-4  # A larger δ_w shows negative curvature, and a smaller one only rounding.
_RIDGE = 1e-8  # This regularises the start's least squares for dependent rows and free variables.
# Mehrotra's start shifts a vector by 1.5 times its most negative entry, and by at least 1.
_OVERSHOOT, _LEAST_SHIFT = 1.5, 1.0
DIVERGED = 1e14  # A larger scaled variable or multiplier shows an unbounded or infeasible program.
_FAR_BOUND = 100.0  # A bound more than this many shifts away starts with a smaller multiplier.


class ProbingBarrier(Barrier):
    """Takes μ from the affine step in every iteration, however the last one went."""

    def update(self, it: Iterate) -> None:
        self.is_free = True

    def fix(self, it: Iterate) -> bool:
        return False

    def lower(self) -> bool:
        return False

    def step(self, stepper: Stepper, it: Iterate) -> Step:
        mean, affine = dot(it.z, it.distance) / it.z.size, stepper.direction(0.0, 0.0, rough=True)
        self.mu = mu = max(
            min(probing_sigma(it, affine, mean)[0], 1.0) * mean, _FLOOR_FRACTION * self.floor
        )
        self.tau = max(_LEAST_TAU, 1 - max(mean, _LEAST_GAP))
        step = stepper.direction(mu, mu - affine.distance * affine.z)
        return correct_centrality(
            stepper, it, step, mu, self.tau, self._options.centrality_corrections
        )


class FullSteps(LineSearch):
    """Goes as far as the bounds allow, in the variables and in the multipliers separately."""

    def search(self, it: Iterate, step: Step, mu: float, tau: float) -> Iterate | None:
        if not all_finite(step.w) or self._regularization.primal > _MAX_CONVEX_SHIFT:
            return None
        primal, dual = step.sizes(tau)
        trial = self._form.evaluate(advanced(it.w, primal, step.w))
        trial.y, trial.z = advanced(it.y, dual, step.y), advanced(it.z, dual, step.z)
        trial.step_size = primal
        return trial if trial.theta < np.inf and self._form.differentiate(trial) else None


def mehrotra_start(stepper: Stepper, it: Iterate, curvature: Curvature) -> Iterate | None:
    """The least-squares solution of the equations, shifted so that all products are alike."""
    form, system = stepper.form, stepper.system
    weights = np.minimum(form.bounds.total(np.ones(it.z.size)), 1.0)
    if not system.factor(curvature, it.jacobian, weights + _RIDGE, 1.0, _RIDGE):
        return None
    size, none = form.size, np.zeros(form.m)
    nearest = np.clip(0.0, form.lower, form.upper)
    pull = weights * (nearest - it.w)
    w = it.w + system.solve(np.concatenate((pull, -it.residual)), rough=True)[:size]
    cost = np.concatenate((it.gradient + curvature.dot((w - it.w)[: form.n]), form.cost))
    y = system.solve(np.concatenate((-cost, none)), rough=True)[size:]
    reduced = cost + form.transposed_product(it.jacobian, y)
    if not (all_finite(w) and all_finite(reduced)):
        return None
    distance, z = form.sides * (w[form.bounded] - form.limits), form.bounds.pick(reduced)
    widths = (form.upper - form.lower)[form.bounded]
    is_boxed = widths < np.inf
    z = np.where(is_boxed, np.maximum(z, 0.0), z)
    shift, z_shift = (max(-_OVERSHOOT * smallest(v), _LEAST_SHIFT) for v in (distance, z))
    near = np.minimum(distance + shift, 0.5 * widths)
    near[near > DIVERGED] = 0.0  # the iteration gives up before it reaches such a bound
    gap = dot(near, z + z_shift)
    shift, z_shift = (
        shift + quotient(0.5 * gap, one_norm(z + z_shift)),
        z_shift + 0.5 * gap / (one_norm(near) or 1.0),
    )
    margin = np.minimum(shift, 0.5 * (form.upper - form.lower))
    w = np.where(form.upper == np.inf, w + shift * (form.lower > -np.inf), w)
    w = np.where(form.lower == -np.inf, w - shift * (form.upper < np.inf), w)
    inner = np.clip(w, form.lower + margin, form.upper - margin)
    new = form.evaluate(np.where(form.upper - form.lower < np.inf, inner, w))
    new.y, new.z = y, (z + z_shift) * np.minimum(1.0, _FAR_BOUND * shift / new.distance)
    return new if new.theta < np.inf and form.differentiate(new) else None
