"""The result's field `warm_start`, whose format `docs/results.md` gives."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from ..arrays import Array, all_finite, power_of_two
from ..problem.scaled import Scaling
from ..stages.outcome import Knowledge, Outcome, WarmStart
from ..status import Status
from .coerce import as_floats
from .model import UserProblem

VERSION = 1
_EXTREME = 1e300  # no factor that a solve stores is beyond this or its inverse


def write_warm_start(user: UserProblem, outcome: Outcome) -> dict[str, Any]:
    """What a later solve can reuse. Vectors over the variables hold only the free ones."""
    point, knowledge = outcome.claim.point, outcome.claim.knowledge
    is_usable = knowledge is not None and knowledge.scaling.sizes.size == point.x.size
    is_usable = is_usable and outcome.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    data: dict[str, Any] = {
        "version": VERSION,
        "shape": (user.lower.size, user.row_lower.size),
        "fixed": np.flatnonzero(user.lower == user.upper),
    }
    if not is_usable or knowledge is None:
        return data
    scaling, curvature, model, _ = knowledge
    stored = {
        "multipliers": np.concatenate((point.y, point.z, (point.mu,))),
        "scaling": np.concatenate((scaling.rows, scaling.sizes, (scaling.objective, curvature))),
        "model": None if model is None else model.ravel(),
        "model_shape": None if model is None else model.shape,
    }
    is_finite = all(all_finite(part) for part in stored.values() if isinstance(part, np.ndarray))
    return data | stored if is_finite else data


def read_warm_start(result: Any, user: UserProblem) -> WarmStart | None:
    """The warm start in an earlier result; None if that solve left nothing to reuse."""
    if result is None:
        return None
    data = result.get("warm_start") if isinstance(result, Mapping) else None
    if not isinstance(data, Mapping) or "version" not in data:
        raise ValueError("Option 'warm_start' must be a result that `ripopt_method` returned.")
    if not isinstance(data["version"], int | np.integer) or data["version"] != VERSION:
        raise ValueError(
            f"Option 'warm_start' has format version {data['version']}, and this release reads "
            f"version {VERSION}. Upgrade scipy-ipm, or start cold."
        )
    n, m = user.lower.size, user.row_lower.size
    if (shape := tuple(_numbers(data, "shape", 2))) != (n, m):
        raise ValueError(
            "Option 'warm_start' comes from a problem of another shape: {:.0f} variables and "
            "{:.0f} constraint rows, where this one has {} and {}.".format(*shape, n, m)
        )
    if "multipliers" not in data:
        return None
    was_free, is_free = (
        ~np.isin(np.arange(n), fixed := _numbers(data, "fixed")),
        user.lower < user.upper,
    )
    _require(np.count_nonzero(was_free) + fixed.size == n, "fixed", "does not list variables")
    count = m + n - fixed.size
    multipliers, scaling = (
        _numbers(data, "multipliers", count + 1),
        _numbers(data, "scaling", count + 2),
    )
    _require(multipliers[-1] >= 0, "multipliers", "ends in a negative barrier parameter")
    is_in_range = np.all(abs(np.log(scaling[:-1])) < np.log(_EXTREME)) and scaling[-1] >= 0
    _require(bool(is_in_range), "scaling", "has a factor that is zero, negative or extreme")
    z, sizes = np.zeros(n), np.ones(n)
    z[was_free], sizes[was_free] = multipliers[m:-1], scaling[m:-2]
    model = _model(data, n - fixed.size)
    knowledge = Knowledge(
        Scaling(power_of_two(sizes[is_free]), float(scaling[-2]), scaling[:m]),
        float(scaling[-1]),
        model if np.array_equal(was_free, is_free) else None,
    )
    return WarmStart(multipliers[:m], z[is_free], float(multipliers[-1]), knowledge)


def _model(data: Mapping[str, Any], n: int) -> Array | None:
    if data.get("model") is None:
        return None
    shape = tuple(_numbers(data, "model_shape").astype(int).tolist())
    is_known = shape == (n, n) or (len(shape) == 3 and shape[::2] == (2, n) and shape[1] >= 0)
    _require(is_known, "model_shape", f"is not that of a model of {n} variables")
    return _numbers(data, "model", prod(shape)).reshape(shape)


def _numbers(data: Mapping[str, Any], key: str, size: int | None = None) -> Array:
    """A copy of the finite vector under `key`."""
    _require(key in data, key, "is missing")
    numbers = as_floats(data[key], f"Option 'warm_start' is damaged: {key!r} holds")
    _require(numbers.ndim == 1 and size in (None, numbers.size), key, "has the wrong length")
    _require(all_finite(numbers), key, "holds NaN or an infinity")
    return numbers


def _require(condition: bool, key: str, fault: str) -> None:
    if not condition:
        raise ValueError(f"Option 'warm_start' is damaged: {key!r} {fault}. Start cold.")
