"""Takes the multiplier from a bound that holds its variable only over a finite difference's step.

The slope of `x log x` falls without limit towards 0. So the minimum of a trace species lies far
closer to its bound than any usual step, which then sees the bound press.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..arrays import dot
from ..model.context import SolveContext
from ..status import Stop
from ..tolerances import NOISE_MARGIN
from ..verdict.record import Verdict

# A slope is in doubt if it changes by this fraction of its multiplier over the verdict's probe.
_UNSTEADY = 0.02
_ABOVE_NOISE = 100.0  # The shortest move changes the Lagrangian by this many times its noise.
_MOST_VARIABLES = 50  # Each costs a call, so only so many are checked.


def without_false_bounds(context: SolveContext, found: Verdict) -> Verdict:
    """The verdict, with no multiplier for a bound from which the shortest move descends."""
    problem, point, probes = context.problem, found.point, found.probes
    if not (probes and found.reason.confirms and problem.lacks_gradient and problem.is_bounded):
        return found
    changes, noise = probes.curvature * probes.steps, probes.tolerance.noise
    doubtful = np.flatnonzero((point.z != 0) & (changes > _UNSTEADY * abs(point.z)))
    gradient, z = point.gradient.copy(), point.z.copy()
    with suppress(Stop):  # Reaching a limit now does not undo the success.
        for j in doubtful[:_MOST_VARIABLES].tolist():
            x = point.x.copy()
            x[j] -= np.copysign(_ABOVE_NOISE * noise / changes[j], z[j])
            x, objective, rows = problem.probe(x)
            change = objective - point.objective + dot(point.y, rows - point.constraints)
            if change < -NOISE_MARGIN * noise:
                gradient[j] += z[j] + change / (x[j] - point.x[j])
                z[j] = 0.0
    return found._replace(state=found.state.at(point._replace(gradient=gradient, z=z)))
