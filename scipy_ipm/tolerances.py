"""The thresholds that the iteration and the verdict must agree on."""

from __future__ import annotations

from .arrays import EPSILON

ACCEPTABLE = 1e-6  # A relative error this small suffices where a solve can get no further.
ACCEPTABLE_VIOLATION = 0.1 * ACCEPTABLE  # Tighter, as users check violations but seldom gradients.
ROUNDING = 10 * EPSILON  # This is the rounding error of a sum, relative to its terms.
NOISE_MARGIN = 10.0  # Values that differ by less than this times the noise may be equal.
NEARLY_FEASIBLE = 1e-4  # One projection onto the rows usually removes a violation this small.
# A differenced Hessian is reused within this relative accuracy, and the verdict allows for it.
HESSIAN_ERROR = 1e-6
EXACT = 1e-13  # A scaled violation, or a relative change in f, is only rounding below this.
WIDTHS_LEFT = 2.0  # A model of a noisy function may leave this many standard deviations to gain.
