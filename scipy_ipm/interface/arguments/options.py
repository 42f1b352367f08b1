"""Validates `options`, and maps those of SciPy's methods onto ours."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ...arrays import EPSILON, Array
from ...caller import warn_caller
from ...linalg.cholmod import find_cholmod
from ...linalg.feral import find_feral
from ...options import (
    BARRIER_STRATEGIES,
    DIFFERENCE_SCHEMES,
    FALLBACKS,
    LINEAR_SOLVERS,
    QUASI_NEWTON_MODELS,
    Options,
)
from ...tolerances import ACCEPTABLE
from ..evaluation.coerce import as_floats, broadcast

# These options steer the inner workings of SciPy's methods, or test the length of their steps.
IGNORED = (
    *("xtol", "sparse_jacobian", "factorization_method", "initial_tr_radius"),  # trust-constr
    *("initial_constr_penalty", "initial_barrier_tolerance"),
    *("maxls", "norm", "xrtol", "c1", "c2"),  # L-BFGS-B, BFGS, CG, Newton-CG
    *("scale", "offset", "mesg_num", "maxCGit", "eta", "stepmx", "accuracy", "minfev"),  # TNC
    "rescale",
    *("direc", "initial_simplex", "xatol", "fatol", "adaptive"),  # Powell, Nelder-Mead
    *("rhobeg", "final_tr_radius"),  # COBYLA, COBYQA
    *("initial_trust_radius", "max_trust_radius", "inexact", "subproblem_maxiter"),  # trust-*
)  # fmt: skip
_ALIASES = {"maxfev": "maxfun", "feasibility_tol": "catol"}
# L-BFGS-B has these options; BFGS does not.
_LBFGSB_OPTIONS = {"maxcor", "maxls", "maxfun", "ftol"}
_TNC_DEFAULT = -1  # TNC takes this value of a tolerance to mean its default.
# The initial μ must lie here, or products of distances and multipliers overflow or underflow.
_BARRIER_RANGE = 1e-100, 1e20
# A looser tolerance can only be meant in the user's units. As a fraction, it would pass a start.
_LOOSEST_RELATIVE = 1e-2
_LARGEST_SCALE = 1e100  # A larger `x_scale` would overflow when squared twice.


def _number(name: str, value: Any, least: float = 0.0, most: float = inf) -> float:
    try:
        number = np.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not least <= number <= most:
        limit = "" if least == -inf else f" of at least {least:g}"
        limit += "" if most == inf else f" and at most {most:g}"
        raise ValueError(f"Option {name!r} must be a number{limit}, not {value!r}.")
    return number


def _tolerance(name: str, value: Any) -> float | None:
    if name in ("ftol", "gtol") and np.isscalar(value) and value == _TNC_DEFAULT:
        return None
    return min(_number(name, value), 1 / EPSILON)  # Any point meets so loose a tolerance.


def _count(name: str, value: Any, least: int = 0) -> int:
    return int(min(_number(name, value, least), 2.0**62))


def _flag(name: str, value: Any) -> bool:
    if np.ndim(value) or value not in (True, False):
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
    if value == "feral" and find_feral() is None:
        raise ValueError(f"Option {name!r} is 'feral', which needs the package feral-solver.")
    return str(value)


def _progress(name: str, value: Any) -> bool:
    if _flag(name, value) and find_spec("tqdm") is None:
        raise ValueError(f"Option {name!r} needs the package tqdm: the extra `progress`.")
    return bool(value)


def _fallbacks(name: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, str | list | tuple):
        return tuple(
            _choice(FALLBACKS, name, fallback)
            for fallback in ([value] if isinstance(value, str) else value)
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


def read_error_types(name: str, value: Any) -> tuple[type[Exception], ...]:
    """One class of exception, or several, as `except` takes them."""
    types = tuple(value) if isinstance(value, tuple | list | set) else (value,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in types):
        raise ValueError(f"Option {name!r} must hold subclasses of Exception, not {value!r}.")
    return types


def _steps(name: str, value: Any, n: int) -> Array:
    steps = abs(broadcast(value, f"Option {name!r}", n))
    if not np.all((steps > 0) & (steps < inf)):
        raise ValueError(f"Option {name!r} must be nonzero and finite, not {value!r}.")
    return steps


def _scales(name: str, value: Any, n: int) -> Array | None:
    if isinstance(value, str) and value == "jac":  # `least_squares` then estimates them, as we do
        return None
    scales = broadcast(np.nan if isinstance(value, str) else value, f"Option {name!r}", n)
    if not np.all((scales >= 1 / _LARGEST_SCALE) & (scales <= _LARGEST_SCALE)):
        raise ValueError(
            f"Option {name!r} must be 'jac', or positive and between {1 / _LARGEST_SCALE:g} and "
            f"{_LARGEST_SCALE:g}, not {value!r}."
        )
    return scales


def _inverse(name: str, value: Any, n: int) -> Array:
    matrix = as_floats(value, f"Option {name!r} holds")
    is_square = matrix.shape == (n, n) and np.isfinite(matrix).all()
    if not (is_square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(f"Option {name!r} must be a positive definite {n} x {n} matrix.")
    return matrix


def _starts(name: str, value: Any, n: int) -> int | Array:
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and value >= 1:
        return int(value)
    points = np.zeros(0) if np.isscalar(value) else as_floats(value, f"Option {name!r} holds")
    points = points[:, None] if n == 1 and points.ndim == 1 and points.size else points
    if not (points.ndim == 2 and points.shape[1] == n and np.isfinite(points).all()):
        raise ValueError(
            f"Option {name!r} must be a positive integer, or finite points as rows of {n} entries."
        )
    return points


# The readers of these options also need the number of variables.
SIZED_READERS: dict[str, Callable[[str, Any, int], Any]] = {
    "eps": _steps,
    "finite_diff_rel_step": _steps,
    "hess_inv0": _inverse,
    "starts": _starts,
    "x_scale": _scales,
}
READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("tol", "ftol", "gtol", "catol", "feasibility_tol", "barrier_tol"), _tolerance),
    "max_time": _number,
    **dict.fromkeys(
        ("maxiter", "verbose", "centrality_corrections", "second_order_corrections"), _count
    ),
    **dict.fromkeys(("maxfun", "maxfev", "maxcor"), partial(_count, least=1)),
    **dict.fromkeys(("presolve", "structure", "convex_programs", "kinks", "saddles"), _flag),
    **dict.fromkeys(("check_derivatives", "scaling", "predictor_corrector"), _flag),
    **dict.fromkeys(
        ("extrapolation", "watchdog", "gauss_newton", "active_set", "sqp_start"), _flag
    ),
    "f_target": partial(_number, least=-inf),
    "iprint": partial(_count, least=-(2**62)),
    **dict.fromkeys(("disp", "return_all"), lambda name, value: bool(np.any(value))),
    "warm_start": lambda name, value: value,
    "initial_barrier_parameter": partial(_number, least=_BARRIER_RANGE[0], most=_BARRIER_RANGE[1]),
    "finite_diff_scheme": partial(_choice, DIFFERENCE_SCHEMES),
    "quasi_newton": partial(_choice, QUASI_NEWTON_MODELS),
    "barrier_strategy": partial(_choice, BARRIER_STRATEGIES),
    "linear_solver": _linear_solver,
    "fallback": _fallbacks,
    "domain_errors": read_error_types,
    "workers": _workers,
    "progress": _progress,
}


def read_options(given: dict[str, Any], n: int, has_constraints: bool = False) -> Options:
    """The options for a problem of `n` variables. None means the default."""
    values: dict[str, Any] = {}
    unknown = []
    for name, value in given.items():
        if name in SIZED_READERS:
            values[name] = None if value is None else SIZED_READERS[name](name, value, n)
        elif name not in READERS:
            unknown += [name] * (name not in IGNORED)
        elif value is not None and (read := READERS[name](name, value)) is not None:
            ours = _ALIASES.get(name, name)
            values[ours] = min(values[ours], read) if ours in values else read
    if unknown:
        warn_caller(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    values["is_limited_memory"] = not _LBFGSB_OPTIONS.isdisjoint(given)
    # Beside `gtol`, `ftol` is L-BFGS-B's test on the change in f, and no tolerance on optimality.
    # A program with constraints was written for a method that reads only one, so both must hold.
    if named := [values.pop(name) for name in ("gtol", "ftol") if name in values]:
        values["tol"] = min(named) if has_constraints else named[0]
    if "tol" in values:
        values.setdefault("barrier_tol", values["tol"])
        values.setdefault("catol", min(values["tol"], Options.catol))
    if passed := [name for name in ("tol", "barrier_tol") if name in values]:
        values["absolute_tol"] = values[passed[0]]
        values |= {name: min(values[name], _LOOSEST_RELATIVE) for name in passed}
        values["margin"] = max(ACCEPTABLE, *(values[name] for name in passed))
    level = int(values.pop("iprint", 1))
    if values.pop("disp", False):
        values["verbose"] = max(values.get("verbose", 0), level)
    return Options(**values)
