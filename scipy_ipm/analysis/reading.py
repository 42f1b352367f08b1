"""Reads the keyword arguments of `minimize` as a problem, without solving it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..arrays import Array, Indices, all_finite
from ..interface.arguments.options import read_error_types
from ..interface.evaluation.budget import EvaluationBudget
from ..interface.evaluation.coerce import as_floats
from ..interface.model import UserProblem
from ..interface.session import Arguments
from ..options import Options

_ARGUMENTS = set(Arguments._fields)
_SOLVER_ARGUMENTS = {"tol", "callback", "options"}  # These are accepted, but define no problem.


def read_solution(result: Any) -> Array:
    """`result.x`, copied into a float vector."""
    x = result.get("x") if isinstance(result, Mapping) else getattr(result, "x", None)
    if x is None:
        raise TypeError(f"result must have a field x, but is a {type(result).__name__} with none.")
    return _vector(x, "result.x")


def read_point(result_or_x: Any) -> Array:
    """A copy of the point, which is given either as a result or as an array."""
    if isinstance(result_or_x, Mapping) or hasattr(result_or_x, "x"):
        return read_solution(result_or_x)
    return _vector(result_or_x, "result_or_x")


def _vector(x: Any, name: str) -> Array:
    point = as_floats(x, f"{name} holds").ravel()
    if not (point.size and all_finite(point)):
        raise ValueError(f"{name} must have at least one entry, and all must be finite.")
    return point


def read_variables(variables: Any, n: int) -> Indices:
    """The indices of the variables that are wanted."""
    every = np.arange(n)
    if variables is None:
        return every
    try:
        return np.ravel(every[variables if isinstance(variables, slice) else np.asarray(variables)])
    except IndexError as error:
        raise ValueError(f"variables must index the {n} entries of result.x: {error}.") from None


def read_model(model: Any, x: Array, budget: EvaluationBudget) -> UserProblem:
    """The problem with its start at `x`."""
    arguments, options = read_arguments(model, x), model.get("options")
    if isinstance(options, Mapping) and (types := options.get("domain_errors")) is not None:
        budget.domain_errors.types = read_error_types("domain_errors", types)
    return arguments.problem(x, budget, Options())


def read_arguments(model: Any, x: Array) -> Arguments:
    """The arguments that a method would get. SciPy unpacks ``jac=True`` as it does for a solve."""
    if not (isinstance(model, Mapping) and "fun" in model):
        raise TypeError("The model must be keyword arguments of `minimize`, with `fun` among them.")
    if unknown := sorted(set(model) - _ARGUMENTS - _SOLVER_ARGUMENTS):
        raise TypeError(
            f"The model takes the arguments of `minimize` but x0 and method: {unknown}."
        )

    def method(fun: Any, x0: Array, **given: Any) -> OptimizeResult:
        return OptimizeResult(read=Arguments(fun, *(given[name] for name in Arguments._fields[1:])))

    arguments = {name: value for name, value in model.items() if name in _ARGUMENTS}
    read: Arguments = minimize(x0=x, method=method, **arguments).read
    return read
