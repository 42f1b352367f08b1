"""How well a run knows its functions: their scales, their noise, and their differences."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, max_norm
from ..form.form import Iterate
from ..ipm.algorithm import InteriorPoint
from ..problem.base import Problem
from ..termination.errors import Errors, errors
from ..termination.scales import Scales, with_curvature, with_noise

_MAX_CALIBRATIONS = 6  # each costs tens of calls, so a solve that keeps stalling must stop asking
_SAME_PLACE = 1e-3  # in sizes: noise measured this near still holds
_TOLERANCES_OF_MU = 1e-13, 1e-4  # between rounding, and a barrier that would bias the answer
_MU_MARGIN = 0.01  # the least μ, as a part of the tolerance on each product
_SUMMED_FROM = 1e3  # bounds, from which the products' sum is the stricter limit


class Accuracy:
    """Measures the iterates of one scaled problem, whose objective has this `weight`.

    Attributes
    ----------
    is_coarse : bool
        Whether the last iterate's derivatives are forward differences.
    calibrations : int
        How often the noise has been measured.
    """

    def __init__(
        self, method: InteriorPoint, original: Problem, scales: Scales, weight: float
    ) -> None:
        self._method, self._form, self._original = method, method.form, original
        self.scales, self.weight = scales, weight
        self.is_coarse = self._form.problem.is_coarse()
        self.calibrations = 0
        self._calibrated_at: Array | None = None
        self._has_fitted = False
        self._observed: Iterate | None = None
        self._set_floor()

    def errors(self, it: Iterate, at_floor: bool = False) -> Errors:
        """The errors at `it`."""
        return errors(self._original, self._form.point(it, 0.0), self.scales, at_floor)

    def variation(self, it: Iterate) -> float:
        """The objective's local scale, in the scaled problem's units."""
        return self.scales.variation(self._form.point(it, 0.0)) * self.weight

    def follow(self, it: Iterate, previous: Iterate | None = None) -> Errors:
        """Bring the scales and the least μ up to `it`, and hand on the errors there."""
        point = self._form.point(it, 0.0)
        if previous is not None and self._observed is not it:
            self.scales = with_curvature(self.scales, self._form.point(previous, 0.0), point)
            self._observed = it
        found = errors(self._original, point, self.scales)
        self.scales = self.scales._replace(objective=found.scale)
        self._set_floor()
        return found

    def sharpen(self, it: Iterate) -> bool:
        """Replace forward differences at `it` by central ones, if it has such."""
        if not self.is_coarse:
            return False
        self._form.problem.sharpen()
        self.is_coarse = False
        self._differentiate_again(it)
        return True

    def calibrate(self, it: Iterate) -> bool:
        """Measure the noise; the next time, fit the differences. False if both were done here."""
        last, is_differenced = self._calibrated_at, self._form.problem.is_differenced
        is_measured = (
            last is not None and max_norm((it.x - last) / np.maximum(abs(last), 1.0)) < _SAME_PLACE
        )
        is_done = is_measured and (self._has_fitted or not is_differenced)
        if is_done or self.calibrations >= _MAX_CALIBRATIONS:
            return False
        self._calibrated_at, self._has_fitted = it.x, is_measured
        self.calibrations += 1
        point = self._form.point(it, 0.0)
        values = self._original.calibrate(point.x, is_measured)
        self.scales = with_noise(self._original, self.scales, point, values)
        self._method.line_search.noise = self.scales.noise.objective * self.weight
        self._method.line_search.knows_noise = True
        if is_measured:
            self._differentiate_again(it)
        return True

    def _set_floor(self) -> None:
        """Let μ fall as far as the tolerance on complementarity needs, and no further."""
        options, (least, most) = self._method.options, _TOLERANCES_OF_MU
        tolerance = min(max(min(options.barrier_tol, options.tol), least), most)
        tolerance *= min(1.0, _SUMMED_FROM / (self._form.bounded.size + 1))
        self._method.barrier.floor = _MU_MARGIN * tolerance * self.scales.objective * self.weight

    def _differentiate_again(self, it: Iterate) -> None:
        kept = it.gradient, it.jacobian
        if not self._form.differentiate(it):
            it.gradient, it.jacobian = kept
            self._form.update_residuals(it)
        self._method.line_search.restart()
