"""Reads a call of `minimize`, or of one of SciPy's older functions, as one kind of request."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPSILON

# Each `fmin_*` function has its method, and the option that each of its arguments becomes. Those
# in `_options_of` need a conversion, and the rest are the model or steer inner workings.
_OLDER = {
    "fmin_slsqp": ("slsqp", {"iter": "maxiter", "acc": "ftol", "epsilon": "eps"}),
    "fmin_l_bfgs_b": ("l-bfgs-b", {
        "maxiter": "maxiter", "maxfun": "maxfun", "pgtol": "gtol", "epsilon": "eps", "m": "maxcor",
        "disp": "disp", "iprint": "iprint",
    }),
    "fmin_bfgs": ("bfgs", {
        "maxiter": "maxiter", "gtol": "gtol", "norm": "norm", "epsilon": "eps", "disp": "disp",
        "retall": "return_all", "hess_inv0": "hess_inv0",
    }),
    "fmin_tnc": ("tnc", {
        "maxfun": "maxfun", "pgtol": "gtol", "ftol": "ftol", "epsilon": "eps", "disp": "mesg_num",
    }),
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
) -> tuple[Any, Any, Any]:
    """What SciPy's own function returns, its point if it claims success, and any value there."""
    if name == "minimize":
        result = original(**given)
        is_claimed = getattr(result, "success", False)
        return result, result.x if is_claimed else None, getattr(result, "fun", None)
    if name == "fmin_tnc":
        x, _, status = answer = original(**given)
        return answer, x if 0 <= status <= 2 else None, None
    if name == "fmin_l_bfgs_b":
        x, value, facts = answer = original(**given)
        return answer, None if facts["warnflag"] else x, value
    full = original(**given | {"full_output": True})
    claimed = None if full[3 if name == "fmin_slsqp" else 6] else full[0]
    brief = (full[0], full[-1]) if given.get("retall") else full[0]
    return full if given.get("full_output") else brief, claimed, full[1]


def _read_minimize(given: dict[str, Any]) -> Request:
    arguments = {name: value for name, value in given.items() if name != "method"}
    if not (has_constraints := bool(np.any(given.get("constraints", ())))):
        arguments.pop("constraints", None)  # It may be any empty thing, such as {}.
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
    if name in ("fmin_l_bfgs_b", "fmin_tnc"):
        jac = None if given.get("approx_grad") else True if jac is None else jac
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
        "constraints": constraints, "callback": given.get("callback"),
        "options": _options_of(name, given),
    }  # fmt: skip
    return Request(_OLDER[name][0], arguments)


def _options_of(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """The options that the `fmin_*` function passes to its method."""
    options = {option: given[own] for own, option in _OLDER[name][1].items() if own in given}
    if "factr" in given:
        options["ftol"] = given["factr"] * EPSILON
    if name == "fmin_bfgs":  # This and the next print unless they are told not to.
        options.setdefault("disp", True)
    if name == "fmin_slsqp":
        level = given.get("iprint", 1) if given.get("disp") is None else given["disp"]
        options |= {"disp": level != 0, "iprint": level}
    return options
