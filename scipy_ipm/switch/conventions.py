"""Restates a result and a callback in the conventions of the method that a call has named."""

from __future__ import annotations

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse import eye_array, issparse

from ..interface.results.callback import takes_result
from ..status import Status

_LIMIT_STATUSES = Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT
# Each method has a status for success, for reaching a limit, for a callback's stop, and for any
# other failure. The dict holds the failures for which it has a separate number.
STATUSES: dict[str, tuple[int, int, int, int, dict[Status, int]]] = {
    "slsqp": (0, 9, 99, 8, {Status.INFEASIBLE: 4}),
    "trust-constr": (1, 0, 3, 4, {}),
    "l-bfgs-b": (0, 1, 99, 2, {}),
    "bfgs": (0, 1, 99, 2, {Status.NOT_FINITE: 3}),
    "tnc": (0, 3, 7, 6, {Status.INFEASIBLE: -1}),
}
# These fields of trust-constr describe its own inner workings, so they get placeholders.
_TRUST_REGION_FIELDS = {
    "tr_radius": nan, "constr_penalty": nan, "barrier_tolerance": nan, "cg_niter": 0,
    "cg_stop_cond": 0,
}  # fmt: skip


def restate(method: str, result: Any) -> None:
    """Change the result's status and fields to the method's."""
    solved, limit, stopped, failed, own = STATUSES[method]
    statuses = {Status.SOLVED: solved, Status.CALLBACK: stopped} | dict.fromkeys(
        _LIMIT_STATUSES, limit
    )
    result.status, n = (statuses | own).get(Status(result.status), failed), result.x.size
    inverse = result.get("hess_inv")
    if method == "trust-constr":
        _restate_for_trust_constr(result)
    elif method == "bfgs" and not isinstance(inverse, np.ndarray):
        result.hess_inv = np.eye(n) if inverse is None else inverse.todense()
    elif method == "l-bfgs-b" and inverse is None:
        result.hess_inv = LbfgsInvHessProduct(*np.zeros((2, 0, n)))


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
