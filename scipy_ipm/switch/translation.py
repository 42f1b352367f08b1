"""Turns the arguments of a call of one of SciPy's methods into the solver's, by its table."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ..caller import warn_caller
from ..interface.arguments.options import read_options
from ..interface.evaluation.functions import SCHEMES
from ..options import Options
from .methods import METHODS, Call, Method

# The solver reads these too, but a method that lacks them ignores them. So a program that passes
# one does not mean it. The last five belong to SciPy's derivative-free methods.
_SCIPYS_NAMES = {name for method in METHODS.values() for name in method.table} - {"workers"} | {
    "tol", "catol", "maxfev", "f_target", "feasibility_tol",
}  # fmt: skip


def read_settings(
    method: Method, arguments: Mapping[str, Any], n: int, overrides: Mapping[str, Any]
) -> Options:
    """The solver's settings for the `arguments` of `minimize`, under a block's `overrides`."""
    options, jac = method.options, arguments.get("jac")
    given = dict.fromkeys(method.tol_sets, arguments.get("tol")) | dict(
        arguments.get("options") or {}
    )
    if ignored := [name for name in given if name in _SCIPYS_NAMES and name not in options]:
        warn_caller(f"Unknown solver options: {', '.join(ignored)}", OptimizeWarning)
    own = {name: value for name, value in given.items() if name in options}
    passed = {name: value for name, value in own.items() if value is not None}
    defaults = {name: option.default for name, option in options.items()}
    scheme = jac if isinstance(jac, str) and jac in SCHEMES else None
    call = Call(passed, defaults | own, n, scheme, callable(jac) or jac is True)

    ours = {name: given[name] for name in given if name not in options and name not in ignored}
    if isinstance(most := method.most_iterations(call), Real):
        ours["maxiter"] = max(most, Options.maxiter)
    if scheme in SCHEMES[1:]:  # '2-point' is SciPy's default, and so no wish for forward ones.
        ours["finite_diff_scheme"] = scheme
    for name, value in passed.items():
        if (meaning := options[name].meaning) is not None:
            ours |= meaning(value, call)
    settings = read_options(ours | dict(overrides), n)
    conventions: dict[str, Any] = {"discards_imaginary": True, **method.conventions}
    return replace(settings, **conventions)


def as_slsqp_reads(constraints: Any) -> list[Any]:
    """The constraints without `keep_feasible`, which SLSQP ignores, and `x0` need not satisfy."""
    if constraints is None:
        return []
    is_one = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    read = [constraints] if is_one else list(constraints)
    for index, constraint in enumerate(read):
        if np.any(getattr(constraint, "keep_feasible", False)):
            warn_caller("Method SLSQP ignores `keep_feasible` of a constraint.", OptimizeWarning)
            read[index] = copy(constraint)
            read[index].keep_feasible = False
    return read
