"""The sizes of a fit's variables, which its start and its Jacobian show at no cost."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, largest, power_of_two, two_norm
from ..base import Point, Problem
from ..interior import interior_point

# A variable's length is the move that changes the residuals by as much as their terms. A size below
# the first fraction of it leaves differences four digits, and is raised to the second.
_TOO_SMALL, _RAISED = 1e-4, 1e-2
_TOO_LARGE = 1e3  # A size that is only guessed is lowered if it is this many lengths.
_GROWTH = 1e4  # The size of a variable that shows no effect is raised by this factor.
_MANY = 30  # So many variables are mostly alike, and some start near zero by chance.
_ROUNDS = 3  # Differences with a wrong size are rough, so the sizes are corrected this often.
_EXTREME = 1e100  # A size beyond this or its inverse would overflow when squared twice.


def sized_point(problem: Problem, x: Array, push: float) -> tuple[Point, Array]:
    """The first point of a fit, and its variables' sizes."""
    usual = np.minimum(problem.upper - problem.lower, 1.0)
    is_guessed = (x == 0) | (x == problem.lower) & (abs(x) < usual)
    wanted = np.where(is_guessed, usual, abs(x))
    if x.size >= _MANY:
        typical = np.median(wanted)
        wanted = np.where(
            _TOO_LARGE * wanted > typical,
            np.maximum(wanted, np.minimum(typical, problem.upper - problem.lower)),
            wanted,
        )
    first = wanted
    for _ in range(_ROUNDS):
        problem.precision.resize(sizes := power_of_two(np.clip(wanted, 1 / _EXTREME, _EXTREME)))
        if not (point := interior_point(problem, x, sizes, push)).is_finite():
            return point, sizes
        fit = problem.linearised(point.x)
        norms = fit.norms()
        lengths = max(largest(norms * abs(point.x)), two_norm(fit.residuals)) / norms
        # A small start may only stand for zero. Any other shows a size, even with no effect.
        longest = np.where(is_guessed & (norms > 0), problem.upper - problem.lower, usual)
        raised = np.minimum(np.where(norms > 0, _RAISED * lengths, _GROWTH * sizes), longest)
        is_small = (sizes < _TOO_SMALL * lengths) & (raised > 2 * sizes)
        is_small &= is_guessed | ~(x == 0).any()  # Who writes 0 once does not write 1e-9 for it.
        is_large = is_guessed & (sizes > _TOO_LARGE * lengths) & (lengths > 0)
        if not np.count_nonzero(is_small | is_large):
            break
        wanted = np.where(is_small, raised, np.where(is_large, lengths, sizes))
    # A variable that has no effect at any size is switched off by another, and keeps its own.
    if np.count_nonzero(is_idle := (sizes < _TOO_SMALL * lengths) & (sizes > 2 * first)):
        problem.precision.resize(sizes := np.where(is_idle, power_of_two(first), sizes))
    return point, sizes
