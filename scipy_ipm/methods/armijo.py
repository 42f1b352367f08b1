"""What the line searches of SQP and L-BFGS share."""

from ..arrays import EPSILON, max_norm
from ..problem.scaled import Scaled

ARMIJO = 1e-4  # This is c₁, the constant of the sufficient-decrease condition.
CUTS = 0.1, 0.5  # Backtracking by interpolation multiplies the step by a factor in this range.
TRIALS = 10  # After this many trials, the derivatives are more likely at fault than the length.
_RESOLUTIONS = 3.0  # The functions cannot resolve a step under this many times the last digit.


def least_step(problem: Scaled) -> float:
    """The shortest step that the variables' offsets do not round away; 0 if there are none."""
    return _RESOLUTIONS * EPSILON * max_norm(problem.precision.offset / problem.scaling.sizes)
