"""Differences of all the functions that are differenced alike, in one pass over the points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from ..derivatives.differences import CENTRAL_STEP, Differences, Domain
from ..derivatives.layout import TABLE_ENTRIES, DenseLayout, GroupedLayout, Layout, responses
from ..derivatives.noise import inward_step
from ..linalg.matrix import Matrix, Sparse
from ..options import Options
from .functions import Function, Objective
from .panel import Panel


class Sweep:
    """The differences of a panel's functions.

    Attributes
    ----------
    positions : Indices
        Where the panel's values stand among the objective's and then all rows'.
    """

    def __init__(self, panel: Panel, positions: Indices, domain: Domain, options: Options) -> None:
        self.panel, self.positions = panel, positions
        assert panel.functions[0].recipe is not None
        scheme, step, sparsity = panel.functions[0].recipe
        layout: Layout = DenseLayout(panel.size) if sparsity is None else GroupedLayout(sparsity)
        self.has_objective = isinstance(panel.functions[0], Objective)
        self._settings = domain, scheme, step, options.eps, self.has_objective
        self.differences = Differences(panel.sample, layout, *self._settings)
        self._is_large = sparsity is None and panel.size * domain.lower.size > TABLE_ENTRIES
        self._local: tuple[Array, Differences] | None = None

    def localise(self, x: Array, value: Array) -> None:
        """Prepare a `stencil` at `x` that stores no zeros, by moving each variable alone there."""
        if self._is_large:
            domain = self._settings[0]
            length = CENTRAL_STEP * np.maximum(abs(x), domain.sizes)
            moved = x + inward_step(x, length, domain.lower, domain.upper)
            layout = GroupedLayout(responses(self.panel.sample, x, value, moved).pattern)
            self._local = x, Differences(self.panel.sample, layout, *self._settings)

    def stencil(
        self, x: Array, value: Array, stretch: Array | None
    ) -> tuple[Matrix, Matrix, Array]:
        """As `Differences.stencil`."""
        if self._local is not None and np.array_equal(self._local[0], x):
            return self._local[1].stencil(x, value, stretch)
        return self.differences.stencil(x, value, stretch)

    def split(self, matrix: Matrix) -> dict[Function, Any]:
        """Each function's rows of a Jacobian."""
        panel = self.panel
        rows = matrix.csr if isinstance(matrix, Sparse) else matrix
        parts = {f: rows[place] for f, place in zip(panel.functions, panel.places, strict=True)}
        if self.has_objective and isinstance(matrix, Sparse):
            parts[panel.functions[0]] = matrix.csr[:1].toarray()
        return parts


def alike(functions: Sequence[Function]) -> list[list[Function]]:
    """The functions that lack a `jac`, in groups that can share their points."""
    groups: dict[Any, list[Function]] = {}
    for function in functions:
        if (recipe := function.recipe) is not None:
            step = (
                None if recipe.relative_step is None else np.asarray(recipe.relative_step).tobytes()
            )
            groups.setdefault((recipe.scheme, step, recipe.sparsity), []).append(function)
    return list(groups.values())
