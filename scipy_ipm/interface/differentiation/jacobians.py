"""Asks for the Jacobians that the user supplies, and stacks the constraints' into one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Array
from ...linalg.matrix import Matrix
from ..evaluation.evaluator import Evaluator
from ..evaluation.functions import Function
from .storage import Joiner


class Jacobians:
    """The first derivatives of `functions`. The evaluator's other functions get zeros.

    Attributes
    ----------
    row_functions : list of Function
        The functions without the objective.
    constant : Matrix or None
        The rows' Jacobian, cached once it is stacked if there are no `row_functions`.
    """

    def __init__(self, evaluator: Evaluator, functions: list[Function], n: int) -> None:
        self._evaluator, self._n = evaluator, n
        self.row_functions = [function for function in functions if not function.is_objective]
        m = sum(block.lower.size for block in evaluator.blocks)
        self._joiner = Joiner((m, n), n + m)
        self.constant: Matrix | None = None

    def supplied(self, x: Array, functions: list[Function]) -> dict[Function, Any]:
        """The Jacobians of those of the functions that have a `jac`."""
        evaluator = self._evaluator
        parts: dict[Function, Any] = {}
        for function in functions:
            if function.jac is None:
                continue
            evaluator.visit(x)
            if evaluator.guard and function.is_objective and evaluator.objective_was_skipped:
                parts[function] = np.full((function.size, x.size), np.nan)
            else:
                parts[function] = function.jacobian(x, evaluator.visit)
        return parts

    def stack(self, parts: dict[Function, Any]) -> Matrix:
        """The Jacobian of all rows, from these functions' parts and the linear constraints."""
        blocks = self._evaluator.blocks
        terms = [parts.get(b.function) if b.function else b.matrix for b in blocks]
        for index, term in enumerate(terms):
            if term is None:
                terms[index] = csr_array((blocks[index].lower.size, self._n))
        jacobian = self._joiner.stack(terms)
        if not self.row_functions:
            self.constant = jacobian
        return jacobian
