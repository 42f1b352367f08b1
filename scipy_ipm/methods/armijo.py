"""The constants that the line searches of SQP and L-BFGS share."""

ARMIJO = 1e-4  # This is c₁, the constant of the sufficient-decrease condition.
CUTS = 0.1, 0.5  # Backtracking by interpolation multiplies the step by a factor in this range.
TRIALS = 10  # After this many trials, the derivatives are more likely at fault than the length.
FIRST_RADIUS = 1e-3  # The first trial moves a variable by this fraction of its size, max(|x|, 1).
LENGTHENING = 30.0  # Extrapolation by a parabola lengthens a trial by at most this factor.
LEAST_MERIT_CHANGE = 1e-6  # A trial must change the merit by this fraction to show its curvature.
