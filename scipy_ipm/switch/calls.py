"""Reads a call of `minimize`, or of one of SciPy's older functions, as one kind of request."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPSILON

_METHODS = {
    "fmin_slsqp": "slsqp", "fmin_l_bfgs_b": "l-bfgs-b", "fmin_bfgs": "bfgs", "fmin_tnc": "tnc",
}  # fmt: skip
# This maps the `fmin_*` functions' arguments to options. Their others steer inner workings.
_OPTIONS = {
    "iter": "maxiter", "maxiter": "maxiter", "maxfun": "maxfun", "acc": "ftol", "ftol": "ftol",
    "gtol": "gtol", "pgtol": "gtol", "epsilon": "eps", "m": "maxcor", "retall": "return_all",
    "hess_inv0": "hess_inv0",
}  # fmt: skip
_WITH_BOUNDS = {"nelder-mead", "powell", "l-bfgs-b", "tnc"}
_WITH_CONSTRAINTS = {"cobyla", "cobyqa", "slsqp", "trust-constr", "custom"}
_WITH_HESSIANS = {"newton-cg", "dogleg", "trust-ncg", "trust-krylov", "trust-exact", "trust-constr"}
_DERIVATIVE_FREE = {"nelder-mead", "powell", "cobyla", "cobyqa"}


class Request(NamedTuple):
    """The `method` in lower case, and the other keyword arguments of `minimize` that it would use.

    `ignored` names the arguments that the method cannot use.
    """

    method: str
    arguments: dict[str, Any]
    ignored: tuple[str, ...] = ()


def read_request(name: str, given: dict[str, Any]) -> Request:
    """The request in a call of the function `name` with the `given` arguments."""
    return _read_minimize(given) if name == "minimize" else _read_fmin(name, given)


def returned(name: str, given: dict[str, Any], result: Any) -> Any:
    """The `result` in the form that the function `name` returns for the `given` arguments."""
    x, is_full = result.x, given.get("full_output")
    if name == "fmin_slsqp":
        return (x, result.fun, result.nit, result.status, result.message) if is_full else x
    if name == "fmin_l_bfgs_b":
        facts = {"grad": result.jac, "task": result.message, "funcalls": result.nfev}
        return x, result.fun, facts | {"nit": result.nit, "warnflag": min(result.status, 2)}
    if name == "fmin_tnc":
        return x, result.nfev, result.status
    if name == "fmin_bfgs":
        fields: tuple[str, ...]
        fields = ("fun", "jac", "hess_inv", "nfev", "njev", "status") if is_full else ()
        fields += ("allvecs",) if given.get("retall") else ()
        return (x, *(result[field] for field in fields)) if fields else x
    return result


def answered_natively(
    name: str, original: Callable[..., Any], given: dict[str, Any]
) -> tuple[Any, Any]:
    """What SciPy's own function returns, and its point if it claims success or else None."""
    if name == "minimize":
        result = original(**given)
        return result, result.x if getattr(result, "success", False) else None
    if name in ("fmin_l_bfgs_b", "fmin_tnc"):
        x, _, last = answer = original(**given)
        is_claimed = 0 <= last <= 2 if name == "fmin_tnc" else not last["warnflag"]
        return answer, x if is_claimed else None
    full = original(**given | {"full_output": True})
    claimed = None if full[3 if name == "fmin_slsqp" else 6] else full[0]
    brief = (full[0], full[-1]) if given.get("retall") else full[0]
    return full if given.get("full_output") else brief, claimed


def _read_minimize(given: dict[str, Any]) -> Request:
    arguments = {name: value for name, value in given.items() if name != "method"}
    has_constraints = bool(np.any(given.get("constraints", ())))
    if (method := given.get("method")) is None:
        has_bounds = given.get("bounds") is not None
        method = "slsqp" if has_constraints else "l-bfgs-b" if has_bounds else "bfgs"
    method = method.lower() if isinstance(method, str) else "custom"
    is_used = {
        "jac": method not in _DERIVATIVE_FREE,
        "hess": method in _WITH_HESSIANS,
        "hessp": method in _WITH_HESSIANS,
        "bounds": method in _WITH_BOUNDS | _WITH_CONSTRAINTS,
        "constraints": method in _WITH_CONSTRAINTS or not has_constraints,
    }
    is_used["jac"] |= given.get("jac") is True  # which says what `fun` returns
    ignored = tuple(key for key in is_used if not is_used[key] and given.get(key) is not None)
    return Request(method, {k: v for k, v in arguments.items() if k not in ignored}, ignored)


def _read_fmin(name: str, given: dict[str, Any]) -> Request:
    args, jac = tuple(given.get("args", ())), given.get("fprime")
    options = {ours: given[theirs] for theirs, ours in _OPTIONS.items() if theirs in given}
    if name in ("fmin_l_bfgs_b", "fmin_tnc"):
        jac = None if given.get("approx_grad") else jac or True
        options |= {"ftol": given["factr"] * EPSILON} if "factr" in given else {}
    else:  # these two print unless they are told not to
        level = given.get("iprint", 1) if given.get("disp") is None else given["disp"]
        options |= {"disp": level != 0, "iprint": int(level)}
    constraints = []
    for kind, prefix in (("eq", "eq"), ("ineq", "ieq")):
        pairs = [(function, None) for function in given.get(f"{prefix}cons", ())]
        if joint := given.get(f"f_{prefix}cons"):
            pairs.append((joint, given.get(f"fprime_{prefix}cons")))
        constraints += [{"type": kind, "fun": f, "jac": j, "args": args} for f, j in pairs]
    bounds = given.get("bounds")
    arguments = {
        "fun": given.get("func", given.get("f")), "x0": np.ravel(given["x0"]), "args": args,
        "jac": jac, "bounds": bounds if bounds is not None and len(bounds) else None,
        "constraints": constraints, "callback": given.get("callback"), "options": options,
    }  # fmt: skip
    return Request(_METHODS[name], arguments)
