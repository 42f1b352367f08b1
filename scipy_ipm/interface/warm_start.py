"""The result's field `warm_start`, whose format `docs/results.md` gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..problem.scaled import Scaling
from ..stages.outcome import Knowledge, Outcome, WarmStart
from ..status import Status
from .model import UserProblem

VERSION = 1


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
    scaling, curvature, model = knowledge
    return data | {
        "multipliers": np.concatenate((point.y, point.z, (point.mu,))),
        "scaling": np.concatenate((scaling.rows, scaling.sizes, (scaling.objective, curvature))),
        "model": None if model is None else model.ravel(),
        "model_shape": None if model is None else model.shape,
    }


def read_warm_start(result: Any, user: UserProblem) -> WarmStart | None:
    """The warm start in an earlier result; None if that solve left nothing to reuse."""
    if result is None:
        return None
    data = result.get("warm_start") if isinstance(result, Mapping) else None
    if not isinstance(data, Mapping) or "version" not in data:
        raise ValueError("Option 'warm_start' must be a result that `ripopt_method` returned.")
    if data["version"] != VERSION:
        raise ValueError(
            f"Option 'warm_start' has format version {data['version']}, and this release reads "
            f"version {VERSION}. Upgrade scipy-ipm, or start cold."
        )
    n, m = user.lower.size, user.row_lower.size
    if tuple(data["shape"]) != (n, m):
        raise ValueError(
            "Option 'warm_start' comes from a problem of another shape: {} variables and {} "
            "constraint rows, where this one has {} and {}.".format(*data["shape"], n, m)
        )
    if "multipliers" not in data:
        return None
    multipliers, scaling = data["multipliers"], data["scaling"]
    was_free, is_free = np.ones(n, bool), user.lower < user.upper
    was_free[data["fixed"]] = False
    z, sizes = np.zeros(n), np.ones(n)
    z[was_free], sizes[was_free] = multipliers[m:-1], scaling[m:-2]
    has_model = data["model"] is not None and np.array_equal(was_free, is_free)
    return WarmStart(
        y=multipliers[:m].copy(),
        z=z[is_free],
        mu=float(multipliers[-1]),
        knowledge=Knowledge(
            scaling=Scaling(sizes[is_free], float(scaling[-2]), scaling[:m].copy()),
            curvature=float(scaling[-1]),
            model=data["model"].reshape(data["model_shape"]) if has_model else None,
        ),
    )
