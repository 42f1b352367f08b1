"""The variables of a likelihood that run away, and where they have an effect again."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Mask
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.model import UserProblem
from ..model.context import SolveContext
from ..options import Options
from ..verdict.runaway import lone_runaways

_FELT = 0.1  # A change of this much in a log-likelihood is far above any margin, and still slight.
_BISECTIONS = 8  # These find where it is reached to a few percent, even from 1e10.


def running_at_the_start(user: UserProblem, options: Options, budget: EvaluationBudget) -> Mask:
    """The variables along each of which the objective has levelled off."""
    if not (first := user.probe(user.start)).are_finite():
        return np.zeros(first.x.size, bool)
    point = first.without_derivatives()._replace(gradient=0 * first.x)
    return lone_runaways(SolveContext(user, options, budget.threads, first), point)


def drawn_back(user: UserProblem, x: Array, groups: list[Mask]) -> Array:
    """`x` with each group of variables shrunk towards 0, until the objective begins to change."""
    back, level = x.copy(), user.probe(x).objective if groups else 0.0
    for group in groups:
        # The bisection is in asinh(x), which suits both an exponent and a huge number.
        furthest = float(abs(x[group]).max())
        felt, flat = 0.0, float(np.arcsinh(furthest))
        for _ in range(_BISECTIONS if furthest else 0):
            middle = 0.5 * (felt + flat)
            shrunk = np.where(group, x * np.sinh(middle) / furthest, x).clip(user.lower, user.upper)
            if abs(user.probe(shrunk).objective - level) < _FELT:
                flat, back[group] = middle, shrunk[group]
            else:
                felt = middle
    return back
