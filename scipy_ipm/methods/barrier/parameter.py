"""The barrier parameter: free while the iteration makes progress, else fixed and monotone."""

from __future__ import annotations

from ...arrays import Array, dot, max_norm, one_norm, quotient
from ...options import Options
from .filter import Filter
from .form import Iterate
from .oracles import correct_centrality, probing_sigma, quality_sigma
from .step import Step, Stepper

_SUBPROBLEM_TOLERANCE = 10.0  # κ_ε
_LINEAR_DECREASE, _SUPERLINEAR_DECREASE = 0.2, 1.5  # κ_μ, θ_μ
_LEAST_TAU = 0.99  # τ_min
_LEAST_GAP = 1e-12  # 1 - τ is at least this, so that it survives rounding.
_MULTIPLIER_SCALE = 100.0  # s_max
_PROGRESS_MARGIN = 1e-5  # This is the margin γ of the filter that keeps the mode free.
_CEILING = 1e3  # The free μ is at most this multiple of the first mean complementarity product.
# On leaving the free mode, μ is this fraction of the mean product, but rises at most this much.
_FIXED_FRACTION, _MAX_MU_RISE = 0.8, 10.0
# The free μ stays above the lesser of these fractions of the violation and of the mean product.
_VIOLATION_FLOOR, _PRODUCT_FLOOR = 0.1, 0.01
_BLOCKED = 0.1  # An affine step this short says little about the second-order term.
# A crawl is a run of this many steps, each shorter than this size and ending above this θ.
_CRAWL_STEPS, _SHORT_STEP, _INFEASIBLE = 3, 0.05, 1e-4
_MAX_CRAWL_MU = 10.0  # A crawl fixes μ at this or less, since more outweighs a scaled objective.
FIRST_MU = 0.1  # μ_0


def barrier_error(it: Iterate, mu: float) -> float:
    """The scaled optimality error E_μ, (5)."""
    z_sum = one_norm(it.z)
    mean = (one_norm(it.y) + z_sum) / max(it.y.size + it.z.size, 1)
    return max(
        it.dual_error / max(mean / _MULTIPLIER_SCALE, 1.0),
        max_norm(it.residual),
        max_norm(it.products - mu) / max(z_sum / max(it.z.size, 1) / _MULTIPLIER_SCALE, 1.0),
    )


class Barrier:
    """Chooses μ and the step towards it.

    Attributes
    ----------
    floor : float
        The least μ that the tolerance calls for.
    """

    def __init__(self, options: Options, mu: float, floor: float, is_newton: bool = False) -> None:
        self.mu, self.floor, self.tau = mu, floor, _LEAST_TAU
        self._options = options
        self._adapts = options.barrier_strategy != "monotone"
        self.is_free = self._adapts and options.initial_barrier_parameter is None
        self._progress = Filter()
        self._ceiling = 0.0
        self._has_stepped = self._is_held = False
        # With a quasi-Newton Hessian, short steps are due to the model and are not a crawl.
        self._watches_steps = self._adapts and is_newton
        self._short_steps = 0

    def update(self, it: Iterate) -> None:
        """Step A-3, and the switch between the modes."""
        if not it.z.size:
            self.mu = self.floor
            return
        if self._watches_steps:
            self._watch_for_crawl(it)
        # The start is off the central path, so progress is not measured against it.
        if self._adapts and self._has_stepped and not self._is_held:
            if self._progress.accepts(it.theta, it.objective):
                margin = _PROGRESS_MARGIN * min(1.0, max(it.dual_error, it.theta))
                self._progress.add(it.theta - margin, it.objective - margin)
                self.is_free = True
            elif self.fix(it):
                return
        self._has_stepped = True
        while not self.is_free and barrier_error(it, self.mu) <= _SUBPROBLEM_TOLERANCE * self.mu:
            if not self.lower():
                break

    def fix(self, it: Iterate) -> bool:
        """Switch from the free mode to the monotone one. False if there is nothing to switch."""
        if not (self.is_free and it.z.size):
            return False
        self.is_free = False
        self._set(
            min(
                _FIXED_FRACTION * one_norm(it.products) / it.z.size,
                self._ceiling or self.mu,
                _MAX_MU_RISE * self.mu,
            )
        )
        return True

    def lower(self) -> bool:
        """Move on to the next barrier problem, (7), if there is one."""
        self._is_held = False
        if self.mu <= self.floor:
            return False
        superlinear = self.mu**_SUPERLINEAR_DECREASE if self.mu < 1 else self.mu  # Avoids overflow.
        self._set(min(_LINEAR_DECREASE * self.mu, superlinear))
        return True

    def step(self, stepper: Stepper, it: Iterate) -> Step:
        """Step A-4, with the choice of μ in the free mode."""
        if not (self.is_free and it.z.size):
            return stepper.direction(self.mu, self.mu)
        options, mean = self._options, dot(it.z, it.distance) / it.z.size
        violation = max_norm(it.residual)
        self._ceiling = self._ceiling or _CEILING * mean
        self.tau = max(_LEAST_TAU, 1 - max(it.dual_error, violation, mean, _LEAST_GAP))
        affine = stepper.direction(0.0, 0.0, rough=True)
        sigma, primal, dual = probing_sigma(it, affine, mean)
        if options.barrier_strategy == "quality":
            sigma = quality_sigma(it, affine, stepper.direction(mean, mean, rough=True), self.tau)
        # The oracles mistake a step that is short only because it was regularised for a success,
        # and a μ far below the errors that are left jams the iterates against curved rows.
        if stepper.system.regularization.primal:
            dual_floor = quotient(it.dual_error, _SUBPROBLEM_TOLERANCE * mean) if it.y.size else 0.0
            sigma = max(sigma, _LINEAR_DECREASE, min(dual_floor, 1.0))
        mu = max(sigma * mean, min(_VIOLATION_FLOOR * violation, _PRODUCT_FLOOR * mean))
        self.mu = mu = max(min(mu, self._ceiling), self.floor)
        target: Array | float = mu
        if options.predictor_corrector:
            # After a blocked affine step, only the part that could be taken is corrected for.
            weight = 1.0 if min(primal, dual) > _BLOCKED else primal * dual
            target = mu - weight * affine.distance * affine.z
        step = stepper.direction(mu, target)
        return correct_centrality(stepper, it, step, mu, self.tau, options.centrality_corrections)

    def _watch_for_crawl(self, it: Iterate) -> None:
        """After a run of short, infeasible steps, hold μ fixed until its problem is solved.

        The filter takes such steps for progress, while the oracle answers each with a μ so large
        that it pushes the iterates far from any solution.
        """
        is_short = 0 < it.step_size < _SHORT_STEP and it.theta > _INFEASIBLE
        self._short_steps = self._short_steps + 1 if is_short else 0
        if self._short_steps == _CRAWL_STEPS:
            self.is_free, self._is_held = False, True
            self._set(min(self.mu, _MAX_CRAWL_MU))

    def _set(self, mu: float) -> None:
        self.mu = max(mu, self.floor)
        self.tau = max(_LEAST_TAU, 1 - max(self.mu, _LEAST_GAP))  # (8)
