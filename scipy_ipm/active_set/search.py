"""The constants that the line searches of the SQP phase's methods share."""

ARMIJO = 1e-4
CUTS = 0.1, 0.5  # the least and the most that interpolation leaves of a step
TRIALS = 10  # then the derivatives are more likely at fault than the step's length
FIRST_RADIUS = 1e-3  # in sizes: how far the first trial moves a variable
LENGTHENING = 30.0  # the furthest that a parabola through a shorter trial is believed
VISIBLE = 1e-6  # of the merit: a trial that changes it by less shows no curvature
