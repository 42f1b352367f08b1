"""The thresholds that the iteration and the verdict must agree on."""

from __future__ import annotations

from .arrays import EPSILON

ACCEPTABLE = 1e-6  # A relative error this small suffices where a solve can get no further.
ROUNDING = 10 * EPSILON  # This is the rounding error of a sum, relative to its terms.
NOISE_MARGIN = 4.0  # Measured noise is a typical error, and a single one can be this much larger.
# A differenced Hessian is reused within this relative accuracy, and the verdict allows for it.
HESSIAN_ERROR = 1e-6
