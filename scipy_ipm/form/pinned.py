"""Finds the bounds on which equalities hold their variables, so that they leave no interior."""

from __future__ import annotations

import numpy as np

from ..arrays import Mask
from ..linalg.matrix import absolute, row_maxima
from ..problem.base import Point, Problem

_LINKS = 8  # of a chain in which one pinned variable pins the next; each reads the whole Jacobian
_ON_THE_BOUND = 1e-6  # of the way there: the error of a differenced slope


def pinned_variables(problem: Problem, point: Point) -> Mask | None:
    """Those that an equality with no other free variable sends to a bound, or else None."""
    is_equality, jacobian, x = problem.row_lower == problem.row_upper, point.jacobian, point.x
    if not (problem.is_bounded and np.count_nonzero(is_equality)):
        return None
    assert jacobian is not None
    magnitudes, free, moves = absolute(jacobian), np.ones(x.size), np.zeros(x.size)
    for _ in range(_LINKS):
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
