"""Newton directions for the primal-dual equations, (11) to (15)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, advanced, smallest
from ...derivatives.quasi_newton import Curvature
from ...kkt.choice import LinearSolver
from ...kkt.newton import NewtonSystem
from .form import Form, Iterate

_MULTIPLIER_SPREAD = 1e10  # κ_Σ


class Step(NamedTuple):
    """A direction, and the complementarity products that it aims at.

    The two decreases are the largest relative ones of a distance and of a z.
    """

    w: Array
    y: Array
    z: Array
    distance: Array
    target: Array | float
    primal_decrease: float = 0.0
    dual_decrease: float = 0.0

    def sizes(self, tau: float) -> tuple[float, float]:
        """The longest primal and dual steps in (0, 1] that leave `1 - tau` of each, (15)."""
        primal, dual = self.primal_decrease, self.dual_decrease
        return tau / primal if primal > tau else 1.0, tau / dual if dual > tau else 1.0


def fraction_to_boundary(values: Array, changes: Array, tau: float) -> float:
    """The longest step in (0, 1] along `changes` that leaves `1 - tau` of each positive value."""
    decrease = -smallest(changes / values)
    return tau / decrease if decrease > tau else 1.0


def advance_multipliers(
    it: Iterate, step: Step, trial: Iterate, alpha: float, mu: float, tau: float
) -> None:
    """Give the trial point its multipliers, by (14) and the safeguard (16)."""
    trial.step_size = alpha
    trial.y = advanced(it.y, alpha, step.y) if it.y.size else it.y
    trial.z = it.z
    if it.z.size:
        z = advanced(it.z, step.sizes(tau)[1], step.z)
        ceiling = (mu * _MULTIPLIER_SPREAD) / trial.distance
        # Working in place saves a large solve much memory.
        np.minimum(z, ceiling, out=z)
        ceiling *= _MULTIPLIER_SPREAD**-2
        trial.z = np.maximum(z, ceiling, out=z)


class Stepper:
    """Computes any number of directions from one factorisation."""

    def __init__(self, form: Form, solver: LinearSolver) -> None:
        self.form = form
        self.system = NewtonSystem(solver, form.n, form.row_variables)
        self.primal_shift = self.dual_shift = 0.0  # Every factorisation adds this δ_w and δ_c.

    def factor(self, it: Iterate, curvature: Curvature, mu: float) -> bool:
        """Factorise at `it`. False if the inertia cannot be corrected."""
        self._iterate, self._ratio = it, it.z / it.distance if it.z.size else it.z
        self.system.multipliers = it.y
        sigma = self.form.bounds.total(self._ratio)
        sigma = sigma + self.primal_shift if self.primal_shift else sigma
        return self.system.factor(curvature, it.jacobian, sigma, mu, self.dual_shift)

    def direction(
        self, mu: float, target: Array | float, residual: Array | None = None, rough: bool = False
    ) -> Step:
        """The step that brings each `distance * z` to `target`, and removes `residual`."""
        form, it = self.form, self._iterate
        rhs: Array
        if it.z.size:
            pull = target / it.distance - it.z
            rhs = form.bounds.spread(pull - mu * form.damping if mu else pull) - it.dual_residual
        else:
            rhs = -it.dual_residual
        if form.m:
            rhs = np.concatenate((rhs, -(it.residual if residual is None else residual)))
        solution = self.system.solve(rhs, rough)
        del rhs  # A large solve's memory peaks in the lines below.
        dw, dy = solution[: form.size], solution[form.size :]
        if not it.z.size:
            return Step(dw, dy, it.z, it.z, target)
        distance = form.bounds.pick(dw)
        dz = np.subtract(pull, self._ratio * distance, out=pull)
        primal_decrease, dual_decrease = -smallest(distance / it.distance), -smallest(dz / it.z)
        return Step(dw, dy, dz, distance, target, primal_decrease, dual_decrease)
