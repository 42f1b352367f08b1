"""The result's field `warm_start`, whose format `docs/results.md` gives."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ...arrays import Array, Indices, all_finite, power_of_two
from ...problem.base import Point, Problem
from ...problem.reduced import Reduced
from ...problem.scaled import Scaling
from ...state import State, cold_start
from ...status import Exit, Status
from ...structure.sparsity import Sparsity
from ...verdict.record import Verdict
from ..model import UserProblem
from .stored import read_sparsity, require, stored_numbers, write_sparsity

VERSION = 3  # Version 2 adds the key 'structure', and version 3 'seconds' and 'residuals' in that.
_MAX_FACTOR = 1e300  # Every scale factor that a solve stores lies between this and its inverse.


def write_warm_start(
    user: UserProblem, reduced: Reduced | None, verdict: Verdict, whole: Point,
    sparsity: Sparsity | None,
) -> dict[str, Any]:  # fmt: skip
    """What a later solve can reuse of a verdict, whose point in the user's problem is `whole`.

    Vectors over the variables hold only the free ones.
    """
    point, _, scaling, curvature, model, *_ = verdict.state
    free: Indices | slice = slice(None)
    fixed = np.zeros(0, np.intp)
    if reduced is not None:
        free, fixed = reduced.free, np.delete(np.arange(user.lower.size), reduced.free)
    data: dict[str, Any] = {
        "version": VERSION,
        "shape": (user.lower.size, user.row_lower.size),
        "fixed": fixed,
    }
    if scaling is None or verdict.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return data
    rows = scaling.rows if reduced is None else reduced.all_rows(scaling.rows, 1.0)
    stored = {
        "multipliers": np.concatenate((whole.y, whole.z[free], (point.mu,))),
        "scaling": np.concatenate((rows, scaling.sizes, (scaling.objective, curvature))),
        "model": None if model is None else model.ravel(),
        "model_shape": None if model is None else model.shape,
        "structure": None if sparsity is None else write_sparsity(sparsity),
    }
    is_finite = all(all_finite(part) for part in stored.values() if isinstance(part, np.ndarray))
    return data | stored if is_finite else data


def read_warm_start(result: Any, user: UserProblem, problem: Problem, x: Array) -> State | None:
    """An earlier result's warm start for `problem` at `x`; None if it has nothing to reuse."""
    if result is None:
        return None
    data = result.get("warm_start") if isinstance(result, Mapping) else None
    if not isinstance(data, Mapping) or "version" not in data:
        raise ValueError("Option 'warm_start' must be a result that `ripopt_method` returned.")
    if not isinstance(data["version"], int | np.integer) or not 1 <= data["version"] <= VERSION:
        raise ValueError(
            f"Option 'warm_start' has format version {data['version']}, and this release reads "
            f"versions 1 to {VERSION}. Upgrade scipy-ipm, or start cold."
        )
    n, m = user.lower.size, user.row_lower.size
    if (shape := tuple(stored_numbers(data, "shape", 2))) != (n, m):
        raise ValueError(
            "Option 'warm_start' comes from a problem of another shape: {:.0f} variables and "
            "{:.0f} constraint rows, where this one has {} and {}.".format(*shape, n, m)
        )
    if "multipliers" not in data:
        return None
    was_free = ~np.isin(np.arange(n), fixed := stored_numbers(data, "fixed"))
    require(np.count_nonzero(was_free) + fixed.size == n, "fixed", "does not list variables")
    count = m + n - fixed.size
    multipliers, scaling = (
        stored_numbers(data, "multipliers", count + 1),
        stored_numbers(data, "scaling", count + 2),
    )
    require(multipliers[-1] >= 0, "multipliers", "ends in a negative barrier parameter")
    is_in_range = np.all(abs(np.log(scaling[:-1])) < np.log(_MAX_FACTOR)) and scaling[-1] >= 0
    require(bool(is_in_range), "scaling", "has a factor that is zero, negative or extreme")
    z: Array = np.zeros(n)
    sizes = np.ones(n)
    z[was_free], sizes[was_free] = multipliers[m:-1], scaling[m:-2]
    y, rows, free = multipliers[:m], scaling[:m], np.arange(n)
    if isinstance(problem, Reduced):
        (y, z), rows, free = problem.own_multipliers(y, z), rows[problem.rows], problem.free
    model, sparsity = _model(data, n - fixed.size), read_sparsity(data.get("structure"), n)
    if not np.array_equal(np.flatnonzero(was_free), free):
        model = sparsity = None
    own = Scaling(power_of_two(sizes[free]), float(scaling[-2]), rows)
    point = cold_start(problem, x).point._replace(y=y, z=z, mu=float(multipliers[-1]))
    return State(
        point, Exit.UNFINISHED, own, float(scaling[-1]), model, is_warm=True, sparsity=sparsity
    )


def _model(data: Mapping[str, Any], n: int) -> Array | None:
    if data.get("model") is None:
        return None
    shape = tuple(stored_numbers(data, "model_shape").astype(int).tolist())
    is_known = shape == (n, n) or (len(shape) == 3 and shape[::2] == (2, n) and shape[1] >= 0)
    require(is_known, "model_shape", f"is not that of a model of {n} variables")
    return stored_numbers(data, "model", prod(shape)).reshape(shape)
