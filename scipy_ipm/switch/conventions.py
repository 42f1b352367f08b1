"""Restates a result and a callback in the conventions of the method that a call has named."""

from __future__ import annotations

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np
from scipy.sparse import eye_array, issparse

from ..interface.results.callback import takes_result
from ..status import Status
from .methods import METHODS

_LIMIT_STATUSES = Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT
# These fields of trust-constr describe its own inner workings, so they get placeholders.
_TRUST_REGION_FIELDS = {
    "tr_radius": nan, "constr_penalty": nan, "barrier_tolerance": nan, "cg_niter": 0,
    "cg_stop_cond": 0,
}  # fmt: skip


def restate(method: str, result: Any) -> None:
    """Change the result's status and fields to the method's."""
    solved, limit, stopped, failed, own = METHODS[method].statuses
    statuses = {Status.SOLVED: solved, Status.CALLBACK: stopped} | dict.fromkeys(
        _LIMIT_STATUSES, limit
    )
    result.status = (statuses | dict(own)).get(Status(result.status), failed)
    if method == "trust-constr":
        _restate_for_trust_constr(result)


def restated_callback(method: str, callback: Any) -> Callable[..., Any] | None:
    """The callback in a form that gets what the method would pass, and stops when it would."""
    if not callable(callback):
        return callback  # type: ignore[no-any-return]
    wants_result = method != "tnc" and takes_result(callback)

    def of_point(x: Any) -> None:
        callback(x)

    def of_result(intermediate_result: Any) -> Any:
        if method != "trust-constr":
            callback(intermediate_result=intermediate_result)
            return None
        _restate_for_trust_constr(state := intermediate_result)
        answer = (
            callback(intermediate_result=state) if wants_result else callback(state.x.copy(), state)
        )
        return bool(answer)

    return of_result if wants_result or method == "trust-constr" else of_point


def _restate_for_trust_constr(result: Any) -> None:
    """Add trust-constr's fields. Its `jac` lists the constraints' Jacobians, then the bounds'."""
    jacobians, n = list(result.constr_jac), result.x.size
    if len(result.v) > len(jacobians):
        is_sparse = not jacobians or any(map(issparse, jacobians))
        jacobians.append(eye_array(n, format="csr") if is_sparse else np.eye(n))
    result.update(_TRUST_REGION_FIELDS, jac=jacobians)
