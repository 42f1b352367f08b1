"""SciPy's three kinds of constraint, each as a block of rows `lower <= c(x) <= upper`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array, issparse

from ..arrays import DUST, Array, Mask
from ..derivatives.differences import Domain
from ..linalg.matrix import Pattern
from ..options import Options
from .calls import Call, Meter
from .coerce import as_floats, broadcast
from .functions import Function


@dataclass
class Block:
    """The rows of one constraint: a `function`, or else a constant `matrix`."""

    name: str
    function: Function | None
    matrix: Any
    lower: Array
    upper: Array
    kept: Mask
    rows: slice = field(init=False)

    def value(self, x: Array) -> Array:
        """The rows at `x`."""
        value: Array = self.matrix @ x if self.function is None else self.function.value(x)
        return value

    def jacobian(self, x: Array) -> Any:
        """The Jacobian at `x`, as an array or a CSR array."""
        return self.matrix if self.function is None else self.function.jacobian(x)

    def row_name(self, row: int) -> str:
        """The row as the user would point to it."""
        return self.name if self.lower.size == 1 else f"{self.name} row {row}"


def read_constraints(
    constraints: Any, x: Array, domain: Domain, meter: Meter, options: Options
) -> list[Block]:
    """The blocks, in the order given. Each function is called at `x` to learn its size."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    elif not hasattr(constraints, "__iter__"):
        raise TypeError(
            f"constraints must be a constraint or a sequence of them, not {constraints!r}."
        )
    blocks, offset = [], 0
    for index, constraint in enumerate(constraints):
        name = f"constraints[{index}]"
        if isinstance(constraint, NonlinearConstraint):
            block = _nonlinear(constraint, name, x, domain, meter, options)
        elif isinstance(constraint, LinearConstraint):
            block = _linear(constraint, name, x.size)
        elif isinstance(constraint, Mapping):
            block = _dictionary(constraint, name, x, domain, meter, options)
        else:
            kinds = "a dict, a LinearConstraint or a NonlinearConstraint"
            raise TypeError(f"{name} must be {kinds}, not {type(constraint).__name__}.")
        block.rows, offset = slice(offset, offset + block.lower.size), offset + block.lower.size
        if np.count_nonzero(block.kept):
            _require_feasible_start(block, x)
        blocks.append(block)
    return blocks


def _limits(constraint: Any, name: str, size: int) -> tuple[Array, Array, Mask]:
    lower = broadcast(-inf if constraint.lb is None else constraint.lb, f"{name}.lb", size)
    upper = broadcast(inf if constraint.ub is None else constraint.ub, f"{name}.ub", size)
    if np.count_nonzero(np.isnan(lower) | np.isnan(upper)):
        raise ValueError(f"{name} has NaN among its limits; write an infinity for no limit.")
    if np.count_nonzero(lower > upper):  # limits that cross by rounding dust are an equality
        unit = np.where(lower * upper == 0, 1.0, np.minimum(abs(lower), abs(upper)))
        lower = np.where((lower > upper) & (lower - upper < DUST * unit), upper, lower)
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
    return Block(name, None, matrix, *_limits(constraint, name, matrix.shape[0]))


def _nonlinear(
    constraint: Any, name: str, x: Array, domain: Domain, meter: Meter, options: Options
) -> Block:
    function = Function(Call(f"{name}.fun", constraint.fun, (), meter), None, domain)
    size, step, sparsity = function.value(x).size, constraint.finite_diff_rel_step, None
    if step is not None:
        step = abs(broadcast(step, f"{name}.finite_diff_rel_step", x.size))
    if constraint.finite_diff_jac_sparsity is not None:
        sparsity = _pattern(constraint.finite_diff_jac_sparsity, name, (size, x.size))
    function.derive(constraint.jac, f"{name}.jac", (), meter, options, step, sparsity)
    function.curve(constraint.hess, f"{name}.hess", (), meter)
    return Block(name, function, None, *_limits(constraint, name, size))


def _pattern(sparsity: Any, name: str, shape: tuple[int, int]) -> Pattern:
    matrix = csr_array(sparsity if issparse(sparsity) else np.atleast_2d(sparsity))
    if matrix.shape != shape:
        raise ValueError(
            f"{name}.finite_diff_jac_sparsity has shape {matrix.shape}, expected {shape}."
        )
    rows, columns = matrix.nonzero()
    return Pattern.merging(shape, rows.astype(np.int64) * shape[1] + columns)[0]


def _dictionary(
    constraint: Mapping[str, Any],
    name: str,
    x: Array,
    domain: Domain,
    meter: Meter,
    options: Options,
) -> Block:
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
    function = Function(Call(f"{name}.fun", constraint["fun"], args, meter), None, domain)
    size = function.value(x).size
    function.derive(constraint.get("jac"), f"{name}.jac", args, meter, options)
    upper = np.full(size, 0.0 if kind.lower() == "eq" else inf)
    return Block(name, function, None, np.zeros(size), upper, np.zeros(size, bool))


def _require_feasible_start(block: Block, x: Array) -> None:
    value = block.value(x)
    outside = block.kept & ((value < block.lower) | (value > block.upper))
    if outside.any():
        row = int(outside.argmax())
        raise ValueError(
            f"`x0` is infeasible with respect to {block.row_name(row)}, which has keep_feasible "
            f"set: {value[row]} lies outside [{block.lower[row]}, {block.upper[row]}]."
        )
