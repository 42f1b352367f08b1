"""Validates `options`, and maps those of SciPy's methods onto ours."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ..arrays import Array
from ..linalg.cholmod import find_cholmod
from ..options import (
    BARRIER_STRATEGIES,
    DIFFERENCE_SCHEMES,
    LINEAR_SOLVERS,
    QUASI_NEWTON_MODELS,
    RUNGS,
    Options,
)
from .coerce import broadcast

IGNORED = (
    "factorization_method",
    "initial_barrier_tolerance",
    "initial_constr_penalty",
    "initial_tr_radius",
    "maxls",
    "rhobeg",
    "sparse_jacobian",
    "xtol",
)
_LOOSEST_FEASIBILITY = 1e-6  # however loose `tol` is, unless `catol` says otherwise


def _number(name: str, value: Any, least: float = 0.0) -> float:
    try:
        number = np.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not number >= least:
        limit = "" if least == -inf else f" of at least {least:g}"
        raise ValueError(f"Option {name!r} must be a number{limit}, not {value!r}.")
    return number


def _count(name: str, value: Any, least: int = 0) -> int:
    return int(min(_number(name, value, least), 2.0**62))


def _flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"Option {name!r} must be True or False, not {value!r}.")
    return bool(value)


def _choice(choices: tuple[str, ...], name: str, value: Any) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"Option {name!r} must be one of {choices}, not {value!r}.")
    return value


def _linear_solver(name: str, value: Any) -> str:
    if _choice(LINEAR_SOLVERS, name, value) == "cholmod" and find_cholmod() is None:
        raise ValueError(
            f"Option {name!r} is 'cholmod', which needs scikit-sparse: the extra `cholmod`."
        )
    return str(value)


def _rungs(name: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str | list | tuple):
        return tuple(
            _choice(RUNGS, name, rung) for rung in ([value] if isinstance(value, str) else value)
        )
    return Options.fallback if _flag(name, value) else ()


def _workers(name: str, value: Any) -> Any:
    if callable(value):
        return value
    if not isinstance(value, int | np.integer) or not (value >= 1 or value == -1):
        raise ValueError(
            f"Option {name!r} must be a positive integer, -1 or a map-like callable, not {value!r}."
        )
    return None if value == 1 else int(value)


def _steps(name: str, value: Any, n: int) -> Array:
    steps = abs(broadcast(value, f"Option {name!r}", n))
    if not np.all((steps > 0) & (steps < inf)):
        raise ValueError(f"Option {name!r} must be nonzero and finite, not {value!r}.")
    return steps


READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("tol", "ftol", "gtol", "catol", "barrier_tol", "max_time"), _number),
    **dict.fromkeys(
        ("maxiter", "verbose", "centrality_corrections", "second_order_corrections"), _count
    ),
    **dict.fromkeys(("maxfun", "maxcor"), partial(_count, least=1)),
    **dict.fromkeys(("check_derivatives", "scaling", "predictor_corrector"), _flag),
    **dict.fromkeys(("extrapolation", "watchdog", "gauss_newton", "active_set"), _flag),
    **dict.fromkeys(("f_target", "iprint"), partial(_number, least=-inf)),
    "disp": lambda name, value: bool(value),
    "warm_start": lambda name, value: value,
    "initial_barrier_parameter": partial(_number, least=1e-100),
    "finite_diff_scheme": partial(_choice, DIFFERENCE_SCHEMES),
    "quasi_newton": partial(_choice, QUASI_NEWTON_MODELS),
    "barrier_strategy": partial(_choice, BARRIER_STRATEGIES),
    "linear_solver": _linear_solver,
    "fallback": _rungs,
    "workers": _workers,
}


def read_options(given: dict[str, Any], n: int) -> Options:
    """The options for a problem of `n` variables. None means the default."""
    values: dict[str, Any] = {}
    unknown = []
    for name, value in given.items():
        if name in ("eps", "finite_diff_rel_step"):
            values[name] = None if value is None else _steps(name, value, n)
        elif name not in READERS:
            unknown += [name] * (name not in IGNORED)
        elif value is not None:
            values[name] = READERS[name](name, value)
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    if named := [values.pop(name) for name in ("ftol", "gtol") if name in values]:
        values["tol"] = min(named)
    if "tol" in values:
        values.setdefault("barrier_tol", values["tol"])
        values.setdefault("catol", min(values["tol"], _LOOSEST_FEASIBILITY))
    level = int(values.pop("iprint", 1))
    if values.pop("disp", False):
        values["verbose"] = max(values.get("verbose", 0), level)
    return Options(**values)
