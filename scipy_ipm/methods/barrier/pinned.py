"""Finds the bounds on which equalities hold their variables, so that they leave no interior."""

from __future__ import annotations

import numpy as np

from ...arrays import Mask
from ...linalg.matrix import absolute, row_maxima
from ...problem.base import Point, Problem

_MAX_PASSES = 8  # One pinned variable can pin the next, but each pass reads the whole Jacobian.
# A move may miss its bound by this fraction of its length, the error of a differenced slope.
_ON_THE_BOUND = 1e-6


def pinned_variables(problem: Problem, point: Point) -> Mask | None:
    """The variables that an equality with no other free variable puts on a bound, or None."""
    is_equality, jacobian, x = problem.row_lower == problem.row_upper, point.jacobian, point.x
    if not (problem.is_bounded and np.count_nonzero(is_equality)):
        return None
    assert jacobian is not None
    magnitudes, free, moves = absolute(jacobian), np.ones(x.size), np.zeros(x.size)
    for _ in range(_MAX_PASSES):
        largest = row_maxima(jacobian, free)
        rows = np.flatnonzero(is_equality & (largest > 0) & (magnitudes.dot(free) == largest))
        if not rows.size:
            break
        own = np.rint(magnitudes.dot(free * np.arange(x.size))[rows] / largest[rows]).astype(int)
        misses = (problem.row_lower - point.constraints - jacobian.dot(moves))[rows]
        move = misses / jacobian.dot(free)[rows]
        room = np.minimum(x[own] + move - problem.lower[own], problem.upper[own] - x[own] - move)
        if not np.count_nonzero(is_pinned := abs(room) <= _ON_THE_BOUND * abs(move)):
            break
        free[own[is_pinned]], moves[own[is_pinned]] = 0.0, move[is_pinned]
    return None if free.all() else free == 0
