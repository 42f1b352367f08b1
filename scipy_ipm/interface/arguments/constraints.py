"""SciPy's three kinds of constraint, each read into a block of rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array, issparse

from ...arrays import Array, Mask, join
from ...options import Options
from ..evaluation.block import Block
from ..evaluation.budget import Call, EvaluationBudget
from ..evaluation.coerce import as_floats, as_pattern, as_vector, broadcast
from ..evaluation.functions import Function, Objective
from .bounds import uncrossed


class StartOutside(ValueError):
    """The start violates a row that has `keep_feasible`."""


class _Together:
    """A function that returns its Jacobian too, as two that share the last call."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._last: tuple[bytes, Any] = b"", None

    def __call__(self, x: Array, *args: Any) -> Any:
        return self._both(x, args)[0]

    def jacobian(self, x: Array, *args: Any) -> Any:
        key, jacobian = self._last
        return jacobian if key == x.tobytes() else self._both(x, args)[1]

    def _both(self, x: Array, args: tuple[Any, ...]) -> Any:
        key, both = x.tobytes(), self._function(x, *args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise TypeError("With jac=True, a constraint must return its value and its Jacobian.")
        self._last = key, both[1]
        return both


def _apart(fun: Any, jac: Any) -> tuple[Any, Any]:
    """A constraint's function and its `jac`, also where that is True."""
    return (both := _Together(fun), both.jacobian) if jac is True and callable(fun) else (fun, jac)


def read_constraints(
    constraints: Any, x: Array, cost: Objective, options: Options
) -> tuple[list[Block], Array]:
    """The blocks, in the order given, and the objective and the rows at `x`.

    Each function is called at `x` to learn its size. That happens after the call of `fun`, except
    for constraints with `keep_feasible`, which are checked before it.
    """
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    elif not (constraints is None or hasattr(constraints, "__iter__")):
        raise TypeError(
            f"constraints must be a constraint or a sequence of them, not {constraints!r}."
        )
    if options.differences_rows_apart:
        options = replace(options, finite_diff_scheme="auto", finite_diff_rel_step=None)
    given, budget = list(() if constraints is None else constraints), cost.fun.budget
    read = {
        index: _read(constraint, f"constraints[{index}]", x, budget, options)
        for index, constraint in enumerate(given)
        if (kept := getattr(constraint, "keep_feasible", False)) is not False and np.any(kept)
    }
    budget.calls += 1
    blocks, values, offset = [], [cost.first_value(x)], 0
    for index, constraint in enumerate(given):
        block, value = read.get(index) or _read(
            constraint, f"constraints[{index}]", x, budget, options
        )
        block.rows, offset = slice(offset, offset + value.size), offset + value.size
        blocks.append(block)
        values.append(value)
    return blocks, join(values)


def _read(
    constraint: Any, name: str, x: Array, budget: EvaluationBudget, options: Options
) -> tuple[Block, Array]:
    if isinstance(constraint, NonlinearConstraint):
        block, value = _nonlinear(constraint, name, x, budget, options)
    elif isinstance(constraint, LinearConstraint):
        block = _linear(constraint, name, x.size)
        value = block.matrix @ x
    elif isinstance(constraint, Mapping):
        block, value = _dictionary(constraint, name, x, budget, options)
    else:
        kinds = "a dict, a LinearConstraint or a NonlinearConstraint"
        raise TypeError(f"{name} must be {kinds}, not {type(constraint).__name__}.")
    if np.count_nonzero(block.kept):
        _require_feasible_start(block, value)
    return block, value


def _function(
    fun: Any, name: str, args: tuple[Any, ...], x: Array, budget: EvaluationBudget
) -> tuple[Function, Array]:
    call = Call(f"{name}.fun", fun, args, budget)
    value = as_vector(call(x.copy()), call.name, None)
    return Function(call, value.size, x.size), value


def _limits(constraint: Any, name: str, size: int) -> tuple[Array, Array, Mask]:
    lower = broadcast(-inf if constraint.lb is None else constraint.lb, f"{name}.lb", size)
    upper = broadcast(inf if constraint.ub is None else constraint.ub, f"{name}.ub", size)
    if np.count_nonzero(np.isnan(lower) | np.isnan(upper)):
        raise ValueError(f"{name} has NaN among its limits; write an infinity for no limit.")
    lower = uncrossed(lower, upper)
    if constraint.keep_feasible is False:
        return lower, upper, np.zeros(size, bool)
    kept = broadcast(constraint.keep_feasible, f"{name}.keep_feasible", size) != 0
    return lower, upper, kept & (lower < upper)


def _linear(constraint: Any, name: str, n: int) -> Block:
    matrix = constraint.A
    matrix = (
        csr_array(matrix, dtype=float, copy=True)
        if issparse(matrix)
        else as_floats(matrix, f"{name}.A holds")
    )
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"{name}.A has shape {matrix.shape}, expected {n} columns as x0 has {n} entries."
        )
    if not isinstance(matrix, np.ndarray):
        matrix.sum_duplicates()
    return Block(name, None, matrix, *_limits(constraint, name, matrix.shape[0]))


def _nonlinear(
    constraint: Any, name: str, x: Array, budget: EvaluationBudget, options: Options
) -> tuple[Block, Array]:
    fun, jac = _apart(constraint.fun, constraint.jac)
    function, value = _function(fun, name, (), x, budget)
    size, step, sparsity = value.size, constraint.finite_diff_rel_step, None
    if step is not None:
        step = abs(broadcast(step, f"{name}.finite_diff_rel_step", x.size))
    if (given := constraint.finite_diff_jac_sparsity) is not None:
        sparsity = as_pattern(given, f"{name}.finite_diff_jac_sparsity", (size, x.size))
    function.derive(jac, f"{name}.jac", options, step, sparsity)
    function.curve(constraint.hess, f"{name}.hess")
    return Block(name, function, None, *_limits(constraint, name, size)), value


def _dictionary(
    constraint: Mapping[str, Any], name: str, x: Array, budget: EvaluationBudget, options: Options
) -> tuple[Block, Array]:
    if "type" not in constraint:
        raise KeyError(f"{name} has no 'type'; give 'eq' or 'ineq'.")
    kind = constraint["type"]
    if not isinstance(kind, str):
        raise TypeError(f"{name}['type'] must be the string 'eq' or 'ineq', not {kind!r}.")
    if kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type {kind!r} in {name}; give 'eq' or 'ineq'.")
    if "fun" not in constraint:
        raise ValueError(f"{name} has no function defined; give 'fun'.")
    try:
        args = tuple(constraint.get("args", ()))
    except TypeError:
        raise TypeError(f"{name}['args'] must be a sequence, not {constraint['args']!r}.") from None
    fun, jac = _apart(constraint["fun"], constraint.get("jac"))
    function, value = _function(fun, name, args, x, budget)
    size = value.size
    function.derive(jac, f"{name}.jac", options)
    upper = np.full(size, 0.0 if kind.lower() == "eq" else inf)
    return Block(name, function, None, np.zeros(size), upper, np.zeros(size, bool)), value


def _require_feasible_start(block: Block, value: Array) -> None:
    outside = block.kept & ((value < block.lower) | (value > block.upper))
    if outside.any():
        row = int(outside.argmax())
        raise StartOutside(
            f"`x0` is infeasible with respect to {block.row_name(row)}, which has keep_feasible "
            f"set: {value[row]} lies outside [{block.lower[row]}, {block.upper[row]}]."
        )
