"""Finite-difference Jacobians that stay inside the bounds and become more accurate on demand."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Indices, all_finite, irregular, max_norm
from ..linalg.matrix import Matrix, absolute
from ..tolerances import NOISE_MARGIN
from .layout import DenseLayout, Layout, Sampler, sampler_of
from .precision import CENTRAL_STEP, FORWARD_STEP, Precision

_COMPLEX_STEP = 1e-20
# Three kinds of zero derivative are checked: a variable's in the objective, a variable's in all the
# other rows, and a whole row's.
_ZERO_KINDS = 3
_FAR_STEP = 1e-2  # A step of this many sizes shows a response even in single precision.
# Noise above this fraction of a function's variation leaves forward differences only two digits.
_NOISY = 1e-10
_FIT_RANGE = 0.2  # Fitted steps are dropped once a variable has moved this many sizes.
_LENGTHENING = 5.0  # Each trial step of a fit is this many times the last.
_MAX_LENGTHENINGS = 16
# A one-sided difference takes this fraction of a central step, and reuses a curvature measured
# within this many sizes. Each contributes an error of about 1e-9.
_ONE_SIDED, _REUSE_DISTANCE = 0.15, 2e-2
# A second probe takes this fraction of the far step. The response of a smooth function with zero
# slope then shrinks by the square of this fraction.
_NEAR_STEP = 1e-4
_TOO_LONG = 30.0  # A central step this many times longer than the curvature allows is retaken.


class Parabolas(NamedTuple):
    """Central differences at `x`, as entries of a layout, and the step of each variable."""

    x: Array
    slopes: Array
    curvatures: Array
    steps: Array
    share: float = 1.0  # The slopes' error is the noise divided by this fraction of `steps`.


class Differences:
    """Differentiates one vector function.

    With the scheme 'auto' the differences are forward for as long as the `precision` says so, and
    then central. Where rounding hides a response, the steps are fitted to the measured noise.
    """

    def __init__(
        self, sampler: Sampler, layout: Layout, precision: Precision, scheme: str,
        relative_step: Array | None = None, absolute_step: Array | None = None,
        has_objective: bool = False, residuals: int = 0,
    ) -> None:  # fmt: skip
        self._has_objective = has_objective  # If so, it is the first row.
        self._residuals = residuals  # So many of the first rows are a fit's, and share one unit.
        self._sampler, self._layout, self._precision = sampler, layout, precision
        self._scheme = scheme
        self._relative_step, self._absolute_step = relative_step, absolute_step
        self._adapts = relative_step is None and absolute_step is None
        self._is_fixed = precision.lower >= precision.upper
        self._free = (~self._is_fixed).nonzero()[0]
        self._reset()
        self._revise()

    def _revise(self) -> None:
        """Follow a change of the scheme, the sizes or the bounds."""
        precision = self._precision
        self._is_central = (
            not precision.is_forward if self._scheme == "auto" else self._scheme == "3-point"
        )
        self._revision = precision.revision
        if self._sizes is not precision.sizes or self._lower is not precision.lower:
            self._reset()

    def _reset(self) -> None:
        """Forget all that was measured, as is due when the sizes or the bounds have changed."""
        self._sizes, self._lower = self._precision.sizes, self._precision.lower
        self._lengths: Array | float = np.inf  # the function's length scales
        # For each kind of zero derivative, the variables whose zero may be due to rounding.
        self._unchecked_zeros = np.array([~self._is_fixed] * _ZERO_KINDS)
        self._zeros = 0  # how many the last derivatives had
        self._fitted_steps: Array | None = None
        self._curvature_point: Array | None = None  # where the curvatures were last measured
        self._parabolas: Parabolas | None = None
        self._noise: Array | float = 0.0
        self._fitted_at, self._is_noisy = self._sizes, False

    def error(self, x: Array, terms: Array, y: Array) -> Array:
        """The error from noise in the differences of `y · function`, given its terms' sizes."""
        if self._revision != self._precision.revision:
            self._revise()
        spans = (
            self._steps(x, CENTRAL_STEP) if self._is_central else 0.5 * self._steps(x, FORWARD_STEP)
        )
        error: Array = abs(y).dot(np.maximum(EPSILON * terms, NOISE_MARGIN * self._noise)) / spans
        if self._parabolas is not None:  # x itself is rounded
            error /= self._parabolas.share
            curvatures = np.fmax(abs(self._parabolas.curvatures), 0.0)
            error += NOISE_MARGIN * EPSILON * abs(x) * self._layout.matrix(curvatures).T.dot(abs(y))
        return error

    def __call__(self, x: Array, value: Array) -> Matrix:
        """The Jacobian at `x`, where the function is `value`. Fixed variables get zeros."""
        if self._revision != self._precision.revision:
            self._revise()
        layout = self._layout
        if (
            self._fitted_steps is not None
            and max_norm((x - self._fitted_at) / self._precision.scales(x)) > _FIT_RANGE
        ):
            self._fitted_steps = None
            if self._is_noisy:
                self._calibrate(x, value)
        if self._scheme == "cs":
            steps = _COMPLEX_STEP * self._precision.scales(x)
            sampled = layout.sample(self._sampler, x.astype(complex), x + 1j * steps, self._free)
            slopes: Array = sampled.imag / layout.of_columns(steps)
        elif self._is_central:
            slopes = self._central_slopes(x, value)
        else:
            slopes = self._forward_slopes(x, value)
        if self._free.size < x.size:
            slopes = np.where(layout.of_columns(self._is_fixed * 1.0) > 0, 0.0, slopes)
        may_be_noisy = self._adapts and self._scheme != "cs" and self._fitted_steps is None
        # Zeros are checked once each, and so need no new look while their number stays the same.
        known, self._zeros = self._zeros, slopes.size - int(np.count_nonzero(slopes))
        if (
            may_be_noisy
            and self._zeros not in (0, known)
            and self._hides_a_response(x, value, slopes)
        ):
            self._calibrate(x, value)
            if self._fitted_steps is not None:
                return self(x, value)
        return layout.matrix(slopes)

    def stencil(
        self, x: Array, value: Array, stretch: Array | None
    ) -> tuple[Matrix, Matrix, Array]:
        """The slopes and curvatures of central differences, and their steps.

        They reuse the last samples if those were taken at `x`, except where a factor in `stretch`
        asks for a longer or shorter step than last time.
        """
        if self._revision != self._precision.revision:
            self._revise()
        layout, known = self._layout, self._parabolas
        if known is None or not np.array_equal(known.x, x):
            first = np.maximum(self._steps(x, CENTRAL_STEP), self._least_steps(x))
            known = self._parabolas = self._sampled(x, value, first)
        if stretch is not None:
            steps, columns = stretch * known.steps, np.flatnonzero((stretch != 1) & ~self._is_fixed)
            known = self._parabolas = self._sampled(x, value, steps, known, columns)
        slopes, curvatures = (np.where(np.isfinite(part), part, 0.0) for part in known[1:3])
        return layout.matrix(slopes), layout.matrix(curvatures), known.steps

    def _least_steps(self, x: Array) -> Array:
        """A floor on the user's steps, which may be too short for central differences."""
        return CENTRAL_STEP * self._precision.scales(x) * (not self._adapts)

    def _sampled(
        self,
        x: Array,
        value: Array,
        steps: Array,
        known: Parabolas | None = None,
        columns: Indices | None = None,
        side: float = 0.0,
    ) -> Parabolas:
        """Central differences with these steps. Given `known`, only its `columns` are retaken."""
        columns = self._free if columns is None else columns
        slopes, curvatures, spans = self._stencil(x, value, steps, columns, side)
        if known is None:
            return self._repaired(value, Parabolas(x, slopes, curvatures, spans))
        is_new, spans_now = np.isfinite(slopes), known.steps.copy()
        spans_now[columns] = spans[columns]
        slopes = np.where(is_new, slopes, known.slopes)
        return Parabolas(x, slopes, np.where(is_new, curvatures, known.curvatures), spans_now)

    def _calibrate(self, x: Array, value: Array) -> None:
        """Measure the noise at `x`, and find the central step that suits each variable there."""
        precision, self._curvature_point = self._precision, None
        precision.switch_to_central()
        self._revise()
        self._noise = precision.noise(self._sampler, x, value.size, precision.scales(x))
        if self._is_central:
            self._fit_steps(x, value, np.maximum(self._noise, EPSILON * abs(value)))

    def _fit_steps(self, x: Array, value: Array, noise: Array) -> None:
        layout, scales = self._layout, self._precision.scales(x)
        weights = layout.of_rows(1 / np.maximum(noise, 1e-150))
        longest = 0.5 * np.maximum(scales, 1.0)
        steps = np.minimum(scales, self._lengths)
        steps = steps * CENTRAL_STEP * (1.0 if self._is_noisy else _LENGTHENING**-2)
        best, least_error, growing = steps.copy(), np.full(x.size, np.inf), self._free
        slopes, _, spans = self._stencil(x, value, steps, growing)
        # Lengthen the steps until truncation error (the change between trials) outweighs noise.
        for _ in range(_MAX_LENGTHENINGS):
            longer, _, longer_spans = self._stencil(x, value, steps * _LENGTHENING, growing)
            error = layout.column_maxima(abs(longer - slopes) * weights) + 1 / spans
            better = error < least_error
            best[better], least_error[better] = steps[better], error[better]
            steps, slopes, spans = steps * _LENGTHENING, longer, longer_spans
            promising = (error < 30 * least_error) & (steps * _LENGTHENING <= longest)
            growing = growing[promising[growing]]
            if not growing.size:
                break
        self._is_noisy = self._is_noisy or bool(
            np.median((best / scales)[self._free]) > 20 * CENTRAL_STEP
            and np.max(noise) > 1e3 * EPSILON * max_norm(value)
        )
        self._fitted_steps, self._fitted_at = 2 * best / scales, x.copy()

    def _steps(self, x: Array, relative: float) -> Array:
        steps: Array
        if self._relative_step is not None:
            steps = self._relative_step * np.maximum(abs(x), self._precision.sizes)
        elif self._absolute_step is not None:
            precision = self._precision
            steps = np.maximum(self._absolute_step, 4 * precision.resolution(x))
            steps = precision.on_grid(x, steps)
        elif self._fitted_steps is not None:
            steps = self._fitted_steps * self._precision.scales(x)
        else:
            steps = relative * np.minimum(self._precision.scales(x), self._lengths)
        return steps

    def _changes(self, x: Array, value: Array, moved: Array, columns: Indices) -> Array:
        return self._layout.sample(self._sampler, x, moved, columns) - self._layout.of_rows(value)

    def _forward_slopes(self, x: Array, value: Array) -> Array:
        precision, steps = self._precision, self._steps(x, FORWARD_STEP)
        moved = x + steps
        if np.count_nonzero(moved > precision.upper) > x.size - self._free.size:
            moved = x + precision.inward(x, steps)
        slopes = self._changes(x, value, moved, self._free) / self._layout.of_columns(moved - x)
        if all_finite(slopes):
            return slopes
        return self._repaired(value, Parabolas(x, slopes, 0 * slopes, steps)).slopes

    def _central_slopes(self, x: Array, value: Array) -> Array:
        layout, steps = self._layout, self._steps(x, CENTRAL_STEP)
        if (one_sided := self._one_sided(x, value, steps)) is not None:
            self._parabolas = one_sided
            return one_sided.slopes
        self._curvature_point = x.copy()
        parabolas = self._sampled(x, value, steps)
        slopes, curvatures = parabolas.slopes, parabolas.curvatures
        if self._adapts and self._fitted_steps is None:
            # Cap each variable's scale at the distance over which the function curves.
            magnitudes = layout.of_rows(
                abs(value) + layout.matrix(np.fmax(abs(slopes), 0.0)).dot(abs(x))
            )
            curvature = layout.column_maxima(np.fmax(abs(curvatures) / magnitudes, 0.0))
            away = abs(x if self._precision.origin is None else x - self._precision.origin)
            self._lengths = np.maximum(curvature**-0.5, 1e-2 * away + 1e-4 * self._precision.sizes)
            shorter = self._steps(x, CENTRAL_STEP)
            retaken = np.flatnonzero(steps > _TOO_LONG * shorter)
            if retaken.size:
                parabolas = self._sampled(x, value, shorter, parabolas, retaken)
        self._parabolas = parabolas
        return parabolas.slopes

    def _one_sided(self, x: Array, value: Array, steps: Array) -> Parabolas | None:
        """One-sided differences, corrected by the curvature of a nearby central one, or None."""
        known, precision = self._parabolas, self._precision
        if known is None or self._curvature_point is None or not self._has_default_steps:
            return None
        if not max_norm((x - self._curvature_point) / steps) <= _REUSE_DISTANCE / CENTRAL_STEP:
            return None
        moved = x + precision.inward(x, _ONE_SIDED * known.steps)
        spans = self._layout.of_columns(moved - x)
        slopes = self._changes(x, value, moved, self._free) / spans - 0.5 * spans * known.curvatures
        found = Parabolas(x, slopes, known.curvatures, known.steps, 0.5 * _ONE_SIDED)
        return found if self._are_finite(slopes) else None

    def _are_finite(self, slopes: Array) -> bool:
        """Whether every free variable's slopes are finite. The first test is the cheaper one."""
        return all_finite(slopes) or all_finite(self._layout.column_maxima(abs(slopes))[self._free])

    @property
    def _has_default_steps(self) -> bool:
        """Whether neither the user nor measured noise has prescribed the steps."""
        return self._scheme == "auto" and self._adapts and self._fitted_steps is None

    def _stencil(
        self, x: Array, value: Array, steps: Array, columns: Indices, side: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """Slopes and curvatures of the parabola through three points, and half its width.

        The points straddle `x` where the bounds allow, unless `side` prescribes a direction.
        """
        precision, of_columns = self._precision, self._layout.of_columns
        first, second = x + steps, x - steps
        if side:
            span = np.minimum(
                2 * steps, 0.5 * (precision.upper - x if side > 0 else x - precision.lower)
            )
            first, second = x + 0.5 * side * span, x + side * span
        elif np.count_nonzero(blocked := (first > precision.upper) | (second < precision.lower)):
            span = precision.inward(x, 2 * steps)
            first = np.where(blocked, x + 0.5 * span, first)
            second = np.where(blocked, x + span, second)
        a, b = of_columns(first - x), of_columns(second - x)
        near = self._changes(x, value, first, columns) / a
        far = self._changes(x, value, second, columns) / b
        half_curvatures = (far - near) / (b - a)
        return near - a * half_curvatures, 2 * half_curvatures, 0.5 * abs(second - first)

    def _repaired(self, value: Array, parabolas: Parabolas) -> Parabolas:
        """Where a sample left the function's domain, try each side, and then shorter steps."""
        x, steps = parabolas.x, parabolas.steps
        if self._are_finite(parabolas.slopes) or not all_finite(value):
            return parabolas
        for shrink, side in ((1, -1), (1, 1), (1e-2, 0), (1e-2, -1), (1e-2, 1), (1e-5, 0)):
            broken = ~np.isfinite(self._layout.column_maxima(abs(parabolas.slopes)))
            if not (columns := np.flatnonzero(broken & ~self._is_fixed)).size:
                break
            parabolas = self._sampled(x, value, shrink * steps, parabolas, columns, side)
        return parabolas

    def _value_at(self, x: Array, rows: int) -> Array:
        values = np.empty((1, rows))
        self._sampler([x], values)
        return values.ravel()

    def _hides_a_response(self, x: Array, value: Array, slopes: Array) -> bool:
        """Whether variables that seemed to have no effect have one that rounding has hidden."""
        layout, precision = self._layout, self._precision
        magnitudes, scales = absolute(layout.matrix(slopes)), self._precision.scales(x)
        variation = magnitudes.dot(scales)
        if count := self._residuals:  # A few of them may well be constant, or have saturated.
            if 2 * np.count_nonzero(variation[:count]) > count:
                variation[:count] = max_norm(variation[:count])
        is_row = np.arange(value.size) >= self._has_objective
        zeros = (
            magnitudes.T.dot(1.0 * ~is_row) == 0 if self._has_objective else False,
            magnitudes.T.dot(1.0 * is_row) == 0 if value.size > self._has_objective else False,
            np.count_nonzero(variation) < value.size,
        )
        for unchecked, is_zero in zip(self._unchecked_zeros, zeros, strict=True):
            if not np.count_nonzero(suspect := unchecked & is_zero):
                continue
            unchecked &= ~suspect
            length = _FAR_STEP * scales * irregular(x.size) * suspect
            step = precision.inward(x, length)
            far = abs(self._value_at(x + step, value.size) - value) * (magnitudes.dot(length) == 0)
            far[:count] *= far[:count] > _NEAR_STEP * max_norm(variation[:count])
            if np.count_nonzero(far > 0):
                near = abs(self._value_at(x + _NEAR_STEP * step, value.size) - value)
                far *= ~((near > 0) & (near < _NEAR_STEP**1.5 * far))
            if np.count_nonzero(far > 0):
                noise = precision.noise(self._sampler, x, value.size, scales)
                noise = np.maximum(noise, EPSILON * abs(value))
                variation[:count] = max_norm(variation[:count])
                is_noisy = (far > 0) & (noise > _NOISY * (far / _FAR_STEP + variation))
                self._is_noisy = bool(np.count_nonzero(is_noisy))
                return self._is_noisy
        return False


def difference_hessian(
    gradient: Callable[[Array], Array], x: Array, precision: Precision, is_differenced: bool
) -> Array:
    """The symmetrised differences of a gradient, with longer steps if that is differenced too."""
    step = np.array(CENTRAL_STEP if is_differenced else FORWARD_STEP)
    differences = Differences(sampler_of(gradient), DenseLayout(x.size), precision, "2-point", step)
    hessian = np.asarray(differences(x, gradient(x)))
    symmetric: Array = 0.5 * (hessian + hessian.T)
    return symmetric
