"""Steps A-5 to A-7: the filter line search, with second-order corrections and the watchdog."""

from __future__ import annotations

from enum import Enum, auto
from functools import partial
from math import inf, isfinite

from ...arrays import EPSILON, Array, advanced, dot, max_norm, quotient
from ...options import Options
from .extrapolation import extrapolate
from .filter import Filter
from .form import Iterate
from .reference import Reference
from .step import Step, Stepper, advance_multipliers

_THETA_MARGIN, _PHI_MARGIN = 1e-5, 1e-8  # γ_θ, γ_φ
_THETA_MAX, _THETA_MIN = 1e4, 1e-4  # (21) and (19)
_ARMIJO = 1e-8  # η_φ
_THETA_EXPONENT, _PHI_EXPONENT = 1.1, 2.3  # s_θ, s_φ
_LARGEST_BASE = 1e100  # Bases are capped at this, so that the powers s_θ and s_φ do not overflow.
_LEAST_STEP_SAFETY = 0.05  # γ_α
_CORRECTION_DECREASE = 0.99  # κ_soc
_TINY_STEP = 10 * EPSILON  # §3.9
_MAX_OBJECTIVE_GROWTH = 1e5  # No decrease in θ justifies a rise in φ of this many times |φ|.
_LEAST_PHI_SCALE = 10.0  # In limits on the rise in φ, |φ| counts as at least this.
_FILTER_RESET_AFTER, _MAX_FILTER_RESETS = 5, 5  # §3.2, case I
_WATCHDOG_AFTER, _WATCHDOG_TRIALS = 10, 3  # §3.2, case II
_FEASIBLE = 1e-6  # A violation this small counts as none.
# Backtracking halves a Newton step, whose length is right but for degeneracy. A quasi-Newton step
# may be far too long, so interpolation may cut it to a tenth.
_HALF, _QUASI_NEWTON_CUT = 0.5, 0.1
_OUT_OF_RANGE_CUT = 0.25  # This factor shortens a step whose θ is infinite or above θ_max.
# A step cut below this fraction adds to δ_w. Each full step then multiplies δ_w by this.
_FAR_TOO_LONG = 0.03
_DAMPING = 0.3  # Levenberg's term is this fraction of the δ_w that would have cut the step as much.


class Acceptance(Enum):
    """What steps A-5.3 and A-5.4 say of a trial point."""

    REFUSED = auto()
    FILTERED = auto()  # Only the filter refuses it.
    DECREASE = auto()
    ARMIJO = auto()  # An objective step, which leaves the filter as it is.

    def __bool__(self) -> bool:
        return self is Acceptance.ARMIJO or self is Acceptance.DECREASE


class LineSearch:
    """Finds the next iterate along a step.

    Attributes
    ----------
    non_finite : Array or None
        The last trial point since the last full step at which something was not finite.
    resets_multipliers : bool
        Whether y is estimated anew after a huge step in it, which dependent rows can cause.
    """

    resets_multipliers = True

    def __init__(self, stepper: Stepper, options: Options, first_theta: float) -> None:
        self._stepper, self._form, self._options = stepper, stepper.form, options
        self.theta_max = _THETA_MAX * max(1.0, first_theta)
        self._theta_min = _THETA_MIN * max(1.0, first_theta)
        self._filter, self._filter_mu = Filter(), 0.0
        self._shortened = self._blocked = self._filter_resets = self._watched_trials = 0
        self._watched: Reference | None = None
        self.non_finite: Array | None = None
        is_learned = stepper.form.problem.lacks_objective_hessian
        self._sharpest_cut = _QUASI_NEWTON_CUT if is_learned else _HALF
        self._extrapolates = options.extrapolation and not is_learned and not stepper.form.penalty
        # Without rows there is no Maratos effect, and a quasi-Newton step is not reliable.
        self._has_watchdog = options.watchdog and not (is_learned and not stepper.form.m)
        self._regularization = stepper.system.regularization

    @property
    def is_watchdog_trial(self) -> bool:
        """Whether the iterate is one of the watchdog's trials, which may yet be taken back."""
        return self._watched is not None

    def search(self, it: Iterate, step: Step, mu: float, tau: float) -> Iterate | None:
        """The accepted iterate with its derivatives, or None if the step size gets too small."""
        self._set_filter_mu(mu)
        reference = Reference(self._form, it, step, mu, tau)
        if not isinstance(step.target, float):
            # A corrected step need not descend, so it gets one trial.
            if (trial := self._try_corrected(reference)) is not None:
                return trial
            step = self._stepper.direction(mu, mu)
            reference = Reference(self._form, it, step, mu, tau)
        if not isfinite(reference.slope):
            return None
        if self._has_watchdog and (self._watched or self._shortened >= _WATCHDOG_AFTER):
            return self._watchdog_step(reference)
        return self._backtrack(reference, reference.longest)

    def forbid(self, it: Iterate, mu: float) -> None:
        """Augment the filter with the iterate's neighbourhood, (22)."""
        self._set_filter_mu(mu)
        self._filter.add((1 - _THETA_MARGIN) * it.theta, it.phi(mu) - _PHI_MARGIN * it.theta)

    def allows(self, it: Iterate, mu: float) -> bool:
        """Whether the filter accepts the iterate."""
        return it.theta < self.theta_max and self._filter.accepts(it.theta, it.phi(mu))

    def is_within_limits(self, it: Iterate, trial: Iterate, mu: float) -> bool:
        """The test of a step that bypasses the filter: neither θ nor φ may explode."""
        rise, scale = trial.phi(mu) - it.phi(mu), max(_LEAST_PHI_SCALE, abs(it.phi(mu)))
        return trial.theta < self.theta_max and rise <= scale

    def restart(self) -> None:
        """Clear the filter and the watchdog, because the derivatives have changed."""
        self._filter.clear()
        self._watched, self._shortened = None, 0

    def _set_filter_mu(self, mu: float) -> None:
        if mu != self._filter_mu:
            self._filter.clear()
            self._filter_mu = mu

    def _trial(self, it: Iterate, step: Step, alpha: float) -> Iterate:
        # Unless slacks follow their rows, the curvature of inactive rows counts as a violation.
        resets_slacks = it.theta > self._theta_min
        trial = self._form.evaluate(advanced(it.w, alpha, step.w), None, resets_slacks)
        if trial.theta == inf:
            self.non_finite = trial.x
        return trial

    def _try_corrected(self, reference: Reference) -> Iterate | None:
        if self._watched or not isfinite(reference.slope):
            return None
        if reference.slope > 0 and not reference.iterate.theta:
            return None
        alpha = reference.longest
        trial = self._trial(reference.iterate, reference.step, alpha)
        acceptance = self._acceptance(reference, trial, alpha)
        if acceptance and (taken := self._extend(reference, trial, alpha, acceptance)):
            self._record_step(None)
            self._damp(reference, alpha)
            return taken
        return None

    def _damp(self, reference: Reference, alpha: float) -> None:
        """After a Newton step that was far too long, add a δ_w that shortens the next ones."""
        stepper, part = self._stepper, quotient(alpha, reference.longest)
        if self._extrapolates and part < _FAR_TOO_LONG and reference.slope < 0:
            curvature = quotient(-reference.slope, dot(reference.step.w, reference.step.w))
            stepper.primal_shift += quotient(_DAMPING * curvature, alpha)
        elif part == 1:
            stepper.primal_shift *= _FAR_TOO_LONG

    def _backtrack(self, reference: Reference, alpha: float) -> Iterate | None:
        it, step = reference.iterate, reference.step
        least, refusal = 0.0, None if alpha == reference.longest else Acceptance.REFUSED
        while True:
            trial = self._trial(it, step, alpha)
            acceptance = self._acceptance(reference, trial, alpha)
            if acceptance and (taken := self._extend(reference, trial, alpha, acceptance)):
                self._record_step(refusal)
                self._damp(reference, alpha)
                return taken
            if refusal is None and it.theta <= trial.theta < inf and trial.theta > 0:
                if (corrected := self._second_order_correction(reference, trial)) is not None:
                    self._record_step(None)
                    return corrected
            refusal = acceptance
            if not least:
                relative = max_norm(step.w / (1 + abs(it.w)))
                if relative < _TINY_STEP and trial.theta < inf:
                    return self._take(reference, step, trial, alpha, Acceptance.DECREASE)
                least = max(self._least_step(reference), EPSILON / max(relative, EPSILON))
            alpha *= self._shortening(reference, trial, alpha)
            if not alpha > least:
                return None

    def _extend(
        self, reference: Reference, trial: Iterate, alpha: float, acceptance: Acceptance
    ) -> Iterate | None:
        """Take an acceptable trial point, or a better one that needs no new derivatives."""
        if alpha == 1 and self._extrapolates and (self._regularization.primal or not self._form.m):
            accepts = partial(self._acceptance, reference, alpha=1.0)
            if (longer := extrapolate(self._stepper, reference, trial, accepts)) is not trial:
                trial, acceptance = longer, accepts(longer) or acceptance
        return self._take(reference, reference.step, trial, alpha, acceptance)

    def _shortening(self, reference: Reference, trial: Iterate, alpha: float) -> float:
        """The backtracking factor: one half, or less if θ is too large or by interpolating φ."""
        if trial.theta == inf or trial.theta > self.theta_max:
            return _OUT_OF_RANGE_CUT
        rise = trial.phi(reference.mu) - reference.phi - alpha * reference.slope
        if reference.slope < 0 < rise and reference.iterate.theta <= self._theta_min:
            return min(_HALF, max(self._sharpest_cut, -0.5 * alpha * reference.slope / rise))
        return _HALF

    def _least_step(self, reference: Reference) -> float:
        """The least step size to try before giving up, (23)."""
        theta, descent, least = reference.iterate.theta, -reference.slope, _THETA_MARGIN
        if descent > 0:
            least = min(least, _PHI_MARGIN * theta / descent)
            if theta <= self._theta_min:
                least = min(least, _switching_step(theta, descent))
        return _LEAST_STEP_SAFETY * least

    def _acceptance(self, reference: Reference, trial: Iterate, alpha: float) -> Acceptance:
        if trial.theta >= self.theta_max:
            return Acceptance.REFUSED
        if self._regularization.primal and _has_strayed(reference.iterate, trial):
            return Acceptance.REFUSED
        theta, phi = reference.iterate.theta, trial.phi(reference.mu) - reference.slack
        rise = phi - reference.phi
        switches = reference.slope < 0 and alpha > _switching_step(theta, -reference.slope)
        is_objective_step = switches and rise <= _ARMIJO * alpha * reference.slope
        if switches and theta <= self._theta_min:
            decreases = is_objective_step
        elif rise > _MAX_OBJECTIVE_GROWTH * max(_LEAST_PHI_SCALE, abs(reference.phi)):
            decreases = False
        else:
            decreases = trial.theta < (1 - _THETA_MARGIN) * theta or rise <= -_PHI_MARGIN * theta
        if not decreases:
            return Acceptance.REFUSED
        if not self._filter.accepts(trial.theta, phi):
            return Acceptance.FILTERED
        return Acceptance.ARMIJO if is_objective_step else Acceptance.DECREASE

    def _second_order_correction(self, reference: Reference, trial: Iterate) -> Iterate | None:
        """An acceptable corrected point, or None: steps A-5.5 to A-5.9."""
        it, alpha, residual = reference.iterate, reference.longest, reference.iterate.residual
        for _ in range(self._options.second_order_corrections):
            theta, residual = trial.theta, alpha * residual + trial.residual
            step = self._stepper.direction(reference.mu, reference.step.target, residual)
            if not isfinite(dot(step.w, step.w)):
                break
            alpha = step.sizes(reference.tau)[0]
            trial = self._trial(it, step, alpha)
            if acceptance := self._acceptance(reference, trial, reference.longest):
                return self._take(reference, step, trial, alpha, acceptance)
            if not trial.theta <= _CORRECTION_DECREASE * theta:
                break
        return None

    def _take(
        self, reference: Reference, step: Step, trial: Iterate, alpha: float, acceptance: Acceptance
    ) -> Iterate | None:
        """Steps A-6 and A-7. None if the derivatives at the trial point are not finite."""
        advance_multipliers(reference.iterate, step, trial, alpha, reference.mu, reference.tau)
        if not self._form.differentiate(trial):
            self.non_finite = trial.x
            return None
        if acceptance is not Acceptance.ARMIJO and reference.iterate.theta > 0:
            self.forbid(reference.iterate, reference.mu)
        return trial

    def _record_step(self, last_refusal: Acceptance | None) -> None:
        """Count shortened steps, and reset a filter that keeps causing them (§3.2, case I)."""
        self._shortened = 0 if last_refusal is None else self._shortened + 1
        if last_refusal is None:
            self.non_finite = None
        self._blocked = self._blocked + 1 if last_refusal is Acceptance.FILTERED else 0
        if self._blocked >= _FILTER_RESET_AFTER and self._filter_resets < _MAX_FILTER_RESETS:
            self._filter.clear()
            self._blocked, self._filter_resets = 0, self._filter_resets + 1

    def _watchdog_step(self, reference: Reference) -> Iterate | None:
        """Take a few full steps, and go back unless one is acceptable (§3.2, case II)."""
        if self._watched is None:
            self._watched, self._watched_trials, self._shortened = reference, 0, 0
        watched, alpha = self._watched, reference.longest
        self._watched_trials += 1
        trial = self._trial(reference.iterate, reference.step, alpha)
        if accepted := self._acceptance(watched, trial, watched.longest):
            self._watched = None
        is_trusted = self._watched_trials <= _WATCHDOG_TRIALS
        if accepted or (is_trusted and self.is_within_limits(watched.iterate, trial, watched.mu)):
            if self._take(reference, reference.step, trial, alpha, Acceptance.ARMIJO):
                return trial
        self._watched = None
        return self._backtrack(watched, _HALF * watched.longest)


def _has_strayed(it: Iterate, trial: Iterate) -> bool:
    """Whether the rows are further from their linearisation than the step is long.

    A δ_w that only just corrects the inertia gives a step of any length, and the filter would
    trade any violation for that step's decrease in the objective.
    """
    return (
        trial.theta > 2 * it.theta
        and max_norm(trial.residual) > max_norm(trial.w - it.w) + _FEASIBLE
    )


def _switching_step(theta: float, descent: float) -> float:
    """The step size above which the switching condition (19) holds."""
    denominator = min(descent, _LARGEST_BASE) ** _PHI_EXPONENT
    if not theta:
        return 0.0
    return float(min(theta, _LARGEST_BASE) ** _THETA_EXPONENT / denominator) if denominator else inf
