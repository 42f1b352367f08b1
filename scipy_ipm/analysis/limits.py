"""The limits near a point, and their multipliers, which no solver is asked for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import bmat, diags_array, eye_array, vstack
from scipy.sparse.linalg import splu

from ..arrays import Array, Indices
from ..interface.model import UserProblem
from ..linalg.matrix import row_maxima, to_scipy
from ..problem.base import Point

_NEAR = 1e-3  # in sizes; trust-constr stops about this far inside an active limit
_VIOLATED = 1e-4  # in sizes, which no method calls feasible
_RIDGE = 1e-13  # shares a multiplier among dependent limits
_EXCHANGES = 50  # of the limits whose multipliers have the wrong sign; a few usually suffice


class Limits(NamedTuple):
    """Some of the rows and then the variables, each near one of its limits.

    Attributes
    ----------
    sides : Array
        1 at an upper limit, -1 at a lower one, and 0 where both are the same.
    gaps : Array
        The distance to it, in the variables' sizes.
    normals
        The gradients in those units, each divided by its length.
    """

    indices: Indices
    sides: Array
    gaps: Array
    normals: Any
    lengths: Array


def name_of(user: UserProblem, index: int) -> str:
    """A row or a bound as the user would point to it."""
    for block in user.blocks:
        if block.rows.start <= index < block.rows.stop:
            return block.row_name(index - block.rows.start)
    return f"the bound on x[{index - user.row_lower.size}]"


def all_limits(user: UserProblem) -> tuple[Array, Array]:
    """The lower and the upper limits of the rows and then the variables."""
    return np.append(user.row_lower, user.lower), np.append(user.row_upper, user.upper)


def near_limits(user: UserProblem, x: Array, point: Point, sizes: Array) -> Limits:
    """Those near `x`, of which `point` is the copy within the bounds. Raises if one is violated."""
    assert point.jacobian is not None
    (lower, upper), values = all_limits(user), np.append(point.constraints, x)
    lengths = np.append(row_maxima(point.jacobian, sizes), sizes)
    lengths[lengths == 0] = 1.0
    gaps = np.minimum(values - lower, upper - values) / lengths
    if gaps[worst := int(gaps.argmin())] < -_VIOLATED:
        amount = -gaps[worst] * lengths[worst]
        raise ValueError(
            f"result.x is no minimum: it violates {name_of(user, worst)} by {amount:.3g}."
        )
    near = np.flatnonzero(gaps <= _NEAR)
    sides = np.where(lower == upper, 0.0, np.where(values - lower < upper - values, -1.0, 1.0))
    normals = vstack((to_scipy(point.jacobian), eye_array(x.size)), "csr")[near]
    normals = diags_array(1 / lengths[near]) @ normals @ diags_array(sizes)
    return Limits(near, sides[near], np.maximum(gaps[near], 0.0), normals.tocsr(), lengths[near])


def multipliers(limits: Limits, gradient: Array) -> Array:
    """Those of the right sign with the least `|gradient + Nᵀy|² + |gap y|²`, by block pivoting."""
    normals, sides, n = limits.normals, limits.sides, gradient.size
    is_used, y = np.ones(sides.size, bool), np.zeros(sides.size)
    for _ in range(_EXCHANGES):
        used, y = np.flatnonzero(is_used), np.zeros(sides.size)
        if used.size:
            ridge = diags_array(-_RIDGE - limits.gaps[used] ** 2)
            system = bmat([[eye_array(n), normals[used].T], [normals[used], ridge]], "csc")
            y[used] = splu(system).solve(np.append(-gradient, np.zeros(used.size)))[n:]
        if (is_wrong := y * sides < 0).any():
            is_used &= ~is_wrong
            continue
        gains = -sides * (normals @ (gradient + normals.T @ y)) * ~is_used
        if not gains.max(initial=0.0) > _RIDGE**0.5 * abs(gradient).max():
            break
        is_used[gains.argmax()] = True
    return np.where(y * sides < 0, 0.0, y)
