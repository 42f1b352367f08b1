"""The free mode's choice of μ, and corrections of the step. None needs a new factorisation."""

from __future__ import annotations

import numpy as np

from ...arrays import advanced, dot
from .form import Iterate
from .step import Step, Stepper, fraction_to_boundary

# The quality function is flat near its least value, so a coarse grid serves.
_SIGMAS = np.array([1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0, 3.0, 10.0, 100.0])
_LARGEST_SIGMA = float(_SIGMAS[-1])  # Neither oracle chooses a larger σ.
_LONG_ENOUGH = 0.9  # A step whose primal and dual sizes exceed this needs no correction.
_LEAST_LENGTHENING = 0.1  # A correction is kept if the sizes grow by this fraction of its aim.
_BOX = 10.0  # Gondzio's corrections aim for products within this factor of μ.
_ASPIRATION = 0.3  # A correction aims to raise the step sizes by this much.


def probing_sigma(it: Iterate, affine: Step, mean: float) -> tuple[float, float, float]:
    """Mehrotra's σ = (μ_affine / μ)³, and the affine step's primal and dual sizes."""
    primal, dual = affine.sizes(1.0)
    reached = dot(advanced(it.distance, primal, affine.distance), advanced(it.z, dual, affine.z))
    ratio = max(reached, 0.0) / (mean * it.z.size) if mean else 0.0  # The products may underflow.
    return min(ratio, _LARGEST_SIGMA ** (1 / 3)) ** 3, primal, dual


def quality_sigma(it: Iterate, affine: Step, centred: Step, tau: float) -> float:
    """The σ whose step leaves the least linearised KKT error (Nocedal, Wächter and Waltz).

    `centred` is the step for σ = 1; steps are linear in σ.
    """
    dual_error = dot(it.dual_residual, it.dual_residual) / it.dual_residual.size
    primal_error = dot(it.residual, it.residual) / max(it.residual.size, 1)
    distance_rate, z_rate = centred.distance - affine.distance, centred.z - affine.z

    def quality(sigma: float) -> float:
        distance, z = affine.distance + sigma * distance_rate, affine.z + sigma * z_rate
        primal = fraction_to_boundary(it.distance, distance, tau)
        dual = fraction_to_boundary(it.z, z, tau)
        products = (it.distance + primal * distance) * (it.z + dual * z)
        left = (1 - dual) ** 2 * dual_error + (1 - primal) ** 2 * primal_error
        return left + dot(products, products) / products.size

    return float(min(_SIGMAS, key=quality))


def correct_centrality(
    stepper: Stepper, it: Iterate, step: Step, mu: float, tau: float, corrections: int
) -> Step:
    """Gondzio's corrections: pull in the products that would block a longer step."""
    for _ in range(corrections):
        primal, dual = step.sizes(tau)
        if min(primal, dual) > _LONG_ENOUGH:
            break
        distance = advanced(it.distance, min(primal + _ASPIRATION, 1.0), step.distance)
        products = distance * advanced(it.z, min(dual + _ASPIRATION, 1.0), step.z)
        shift = np.maximum(
            np.minimum(np.maximum(products, mu / _BOX), mu * _BOX) - products, -_BOX * mu
        )
        corrected = stepper.direction(mu, step.target + shift)
        new_primal, new_dual = corrected.sizes(tau)
        if not new_primal + new_dual >= primal + dual + _LEAST_LENGTHENING * _ASPIRATION:
            break
        step = corrected
    return step
