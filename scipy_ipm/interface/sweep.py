"""Differences of all the functions that are differenced alike, in one pass over the points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Indices
from ..derivatives.differences import Differences, Domain
from ..derivatives.layout import DenseLayout, GroupedLayout, Layout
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
        self.differences = Differences(
            panel.sample, layout, domain, scheme, step, options.eps, self.has_objective
        )

    def split(self, matrix: Matrix) -> dict[Function, Any]:
        """Each function's rows of a Jacobian."""
        panel = self.panel
        if isinstance(matrix, Sparse):
            return {panel.functions[0]: matrix.csr}
        return {f: matrix[place] for f, place in zip(panel.functions, panel.places, strict=True)}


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
