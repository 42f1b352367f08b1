"""One of the user's constraints, as a block of rows `lower <= c(x) <= upper`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, Mask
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

    def keeps(self, x: Array) -> bool:
        """Whether the `keep_feasible` rows hold at `x`. Call it under the user's `np.errstate`."""
        if self.function is None:
            value = self.matrix @ x
        else:
            call = self.function.fun
            call.count += 1
            try:
                value = call.function(x.copy(), *call.args)
            except call.budget.domain_errors.types as error:
                errors = call.budget.domain_errors
                errors.absorb(error, call.name, x, errors.good, self.keeps)
                return False
            value = self.function.read_value(value)
        return bool(np.all(((self.lower <= value) & (value <= self.upper))[self.kept]))

    def row_name(self, row: int) -> str:
        """The row's name in messages to the user."""
        return self.name if self.lower.size == 1 else f"{self.name} row {row}"
