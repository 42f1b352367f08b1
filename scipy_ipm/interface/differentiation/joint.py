"""Differences of all the functions that are differenced alike, in one pass over the points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...derivatives.differences import Differences
from ...derivatives.layout import TABLE_ENTRIES, DenseLayout, GroupedLayout, Layout, responses
from ...derivatives.precision import CENTRAL_STEP, Precision
from ...linalg.matrix import Matrix, Sparse
from ...options import Options
from ..evaluation.functions import Function, Objective
from ..evaluation.group import FunctionGroup
from ..evaluation.misfit import Residuals


class JointDifferences:
    """The differences of a group's functions.

    Attributes
    ----------
    positions : Indices
        Where the group's values stand among the objective's and then all rows'.
    """

    def __init__(
        self, group: FunctionGroup, positions: Indices, precision: Precision, options: Options
    ) -> None:
        self.group, self.positions = group, positions
        assert group.functions[0].spec is not None
        scheme, step, sparsity = group.functions[0].spec
        layout: Layout = DenseLayout(group.size) if sparsity is None else GroupedLayout(sparsity)
        self.has_objective = isinstance(group.functions[0], Objective)
        residuals = group.functions[0].size * isinstance(group.functions[0], Residuals)
        self._settings = precision, scheme, step, options.eps, self.has_objective, residuals
        self.differences = Differences(group.sample, layout, *self._settings)
        self._is_large = sparsity is None and group.size * precision.lower.size > TABLE_ENTRIES
        self._local: tuple[Array, Differences] | None = None

    def stencil(
        self, x: Array, value: Array, stretch: Array | None, is_sparse: bool
    ) -> tuple[Matrix, Matrix, Array]:
        """The slopes, curvatures and steps of central differences, as in `Differences.stencil`.

        A large Jacobian that `is_sparse` is stored without its zeros.
        """
        if not (is_sparse and self._is_large):
            return self.differences.stencil(x, value, stretch)
        if self._local is None or not np.array_equal(self._local[0], x):
            precision = self._settings[0]
            length = CENTRAL_STEP * precision.scales(x)
            moved = x + precision.inward(x, length)
            layout = GroupedLayout(responses(self.group.sample, x, value, moved).pattern)
            self._local = x, Differences(self.group.sample, layout, *self._settings)
        return self._local[1].stencil(x, value, stretch)

    def split(self, matrix: Matrix) -> dict[Function, Any]:
        """Each function's rows of a Jacobian."""
        group = self.group
        if len(group.functions) == 1 and not isinstance(matrix, Sparse):
            return {group.functions[0]: matrix}
        rows = matrix.csr if isinstance(matrix, Sparse) else matrix
        parts = {f: rows[place] for f, place in zip(group.functions, group.places, strict=True)}
        if self.has_objective and isinstance(matrix, Sparse):
            parts[group.functions[0]] = matrix.csr[:1].toarray()
        return parts


def group_by_spec(functions: Sequence[Function]) -> list[list[Function]]:
    """The functions that lack a `jac`, in groups that can share their points."""
    groups: dict[Any, list[Function]] = {}
    for function in functions:
        if (spec := function.spec) is not None:
            step = None if spec.relative_step is None else np.asarray(spec.relative_step).tobytes()
            groups.setdefault((spec.scheme, step, spec.sparsity), []).append(function)
    return list(groups.values())
