"""All the differences that are taken of the user's functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import EPSILON, Array, Indices
from ...derivatives.precision import Precision
from ...linalg.matrix import absolute, is_finite
from ...options import Options
from ...problem.base import Point, Stencil
from ...structure.colour_group import ColourGroup
from ..evaluation.evaluator import Evaluator
from ..evaluation.functions import Function
from .jacobians import Jacobians
from .joint import JointDifferences, group_by_spec


class UserDifferences:
    """Manages the finite differences of the `functions` that have no `jac`.

    Attributes
    ----------
    of_all, of_rows : list of JointDifferences
        The differences that give all first derivatives, and those that give only the constraints'.
    is_sparse : bool
        Whether the Jacobian has been found to be sparse.
    """

    def __init__(
        self, evaluator: Evaluator, jacobians: Jacobians, functions: list[Function],
        precision: Precision, options: Options,
    ) -> None:  # fmt: skip
        def joint(members: list[Function]) -> JointDifferences:
            group, positions = evaluator.group(members), evaluator.positions(members)
            return JointDifferences(group, positions, precision, options)

        self._cost, self._jacobians = evaluator.cost, jacobians
        self.of_all = list(map(joint, group_by_spec(functions)))
        # Restoration needs no gradient of the objective, so the rows can be differenced alone.
        self.of_rows = self.of_all
        if self.of_all and self.of_all[0].group.functions[0].is_objective:
            others = list(self.of_all[0].group.functions[1:])
            self.of_rows = self.of_all[1:] + ([joint(others)] if others else [])
        self._coloured: list[tuple[ColourGroup, Indices]] = []
        self.is_sparse = False

    def adopt(self, groups: Sequence[ColourGroup], positions: Indices) -> None:
        """Take charge of coloured differences, whose rows stand at `positions` among all values."""
        self._coloured = [(group, positions[group.rows]) for group in groups]

    def error(self, x: Array, terms: Array, y: Array) -> Array:
        """As `Problem.difference_error`."""
        weights, noise = np.concatenate(((1.0,), y)), np.zeros(x.size)
        for joint in self.of_all:
            noise += joint.differences.error(x, terms[joint.positions], weights[joint.positions])
        for group, positions in self._coloured:
            noise += group.differences.error(x, terms[positions], weights[positions])
        return noise

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        """As `Problem.stencil`."""
        x, rounding, jacobians = point.x, 0.0, self._jacobians
        parts: dict[Function, Any] = {}
        values = np.concatenate(((point.objective,), point.constraints))
        weights = np.concatenate(((weight,), point.y))
        curvature, steps = np.zeros(x.size), np.full(x.size, np.inf)
        for joint in self.of_all if weight else self.of_rows:
            value, y = values[joint.positions], weights[joint.positions]
            slopes, curvatures, own = joint.stencil(x, value, stretch, self.is_sparse)
            curvature, steps = curvature + curvatures.T.dot(y), np.minimum(steps, own)
            rounding += EPSILON * float(abs(y).dot(abs(value) + absolute(slopes).dot(abs(x))))
            parts |= joint.split(slopes)
        gradient, jacobian = parts.pop(self._cost, [point.gradient])[0], point.jacobian
        if parts or not is_finite(jacobian):
            jacobian = jacobians.stack(jacobians.supplied(x, jacobians.row_functions) | parts)
        return Stencil(gradient, jacobian, curvature, steps, rounding)
