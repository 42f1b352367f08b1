"""How well a run knows its functions: their scales, their noise, and their differences."""

from __future__ import annotations

from ...convergence.errors import Errors, errors
from ...convergence.scales import (
    NoiseFloor,
    Scales,
    with_curvature,
    with_noise,
)
from ...form.form import Iterate
from ...ipm.algorithm import InteriorPoint
from ...options import Options
from ...problem.base import Problem

_MAX_CALIBRATIONS = 6  # Each costs tens of calls, so a solve that keeps stalling must stop asking.
_NOISE_REUSE = 1e-3  # Noise that was measured within this many sizes is not measured anew.
_FORGET_AT = 0.2  # Noise that was measured more than this many sizes away is discarded.
# The tolerance that sets the least μ lies above rounding, and below what would bias the answer.
_MU_TOLERANCE_RANGE = 1e-13, 1e-4
_MU_MARGIN = 0.01  # The least μ is this fraction of the tolerance on each complementarity product.
_SUMMED_FROM = 1e3  # From this many bounds, the limit on the products' sum is the stricter one.


class Accuracy:
    """Measures the iterates of one scaled problem, whose objective has this `weight`.

    Attributes
    ----------
    is_forward : bool
        Whether the last iterate's derivatives are forward differences.
    """

    def __init__(
        self, method: InteriorPoint, original: Problem, scales: Scales, weight: float
    ) -> None:
        self._method, self._form, self._original = method, method.form, original
        self.scales, self.weight = scales, weight
        self.is_forward = self._form.problem.differences.is_forward
        self._calibrations = 0
        self._has_fitted = False
        self._set_floor()

    def errors(self, it: Iterate) -> Errors:
        """The errors at `it`."""
        return errors(self._original, self._form.point(it, 0.0), self.scales)

    def variation(self, it: Iterate) -> float:
        """The objective's local scale, in the scaled problem's units."""
        return self.scales.variation(self._form.point(it, 0.0)) * self.weight

    def follow(self, it: Iterate, previous: Iterate | None = None) -> Errors:
        """Update the scales and the least μ at `it`, and return the errors there."""
        point = self._form.point(it, 0.0)
        if self.scales.noise.x is not None and self.scales.distance_to_noise(point.x) > _FORGET_AT:
            self.scales = self.scales._replace(noise=NoiseFloor())
        if previous is not None:
            self.scales = with_curvature(self.scales, self._form.point(previous, 0.0), point)
        found = errors(self._original, point, self.scales)
        self.scales = self.scales._replace(objective=found.scale)
        self._set_floor()
        return found

    def switch_to_central(self, it: Iterate) -> bool:
        """Replace forward differences at `it` by central ones, if it has such."""
        if not self.is_forward:
            return False
        self._form.problem.differences.switch_to_central()
        self.is_forward = False
        self._differentiate_again(it)
        return True

    def calibrate(self, it: Iterate) -> bool:
        """Measure the noise; the next time, fit the differences. False if both were done here."""
        point, is_differenced = self._form.point(it, 0.0), self._form.problem.is_differenced
        is_measured = (
            self._calibrations > 0 and self.scales.distance_to_noise(point.x) < _NOISE_REUSE
        )
        is_done = is_measured and (self._has_fitted or not is_differenced)
        if is_done or self._calibrations >= _MAX_CALIBRATIONS:
            return False
        self._has_fitted, self._calibrations = is_measured, self._calibrations + 1
        values = self._original.differences.calibrate(point.x, is_measured)
        self.scales = with_noise(self.scales, point, values)
        self._method.line_search.noise = self.scales.noise.objective * self.weight
        self._method.line_search.knows_noise = True
        if is_measured:
            self._differentiate_again(it)
        return True

    def _set_floor(self) -> None:
        """Let μ fall as far as the tolerance on complementarity needs, and no further."""
        options, (least, most) = self._method.options, _MU_TOLERANCE_RANGE
        asked = options.stricter(
            min(options.barrier_tol, options.tol), self.scales.objective, Options.tol
        )
        tolerance = min(max(asked, least), most)
        tolerance *= min(1.0, _SUMMED_FROM / (self._form.bounded.size + 1))
        self._method.barrier.floor = _MU_MARGIN * tolerance * self.scales.objective * self.weight

    def _differentiate_again(self, it: Iterate) -> None:
        kept = it.gradient, it.jacobian
        if not self._form.differentiate(it):
            it.gradient, it.jacobian = kept
            self._form.update_residuals(it)
        self._method.line_search.restart()
