"""The steps and the noise of all differences that are taken of the user's functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import EPSILON, Array, Indices
from ...derivatives.differences import Domain
from ...derivatives.noise import noise_level
from ...linalg.matrix import absolute
from ...options import Options
from ...problem.base import Point
from ...problem.differences import DifferenceAccuracy, Noise, Stencil
from ...structure.colour_group import ColourGroup
from ..evaluation.evaluator import Evaluator
from ..evaluation.functions import Function
from .jacobians import Jacobians
from .joint import JointDifferences, group_by_spec


class UserDifferences(DifferenceAccuracy):
    """Manages the finite differences of the `functions` that have no `jac`.

    Attributes
    ----------
    of_all, of_rows : list of JointDifferences
        The differences that give all first derivatives, and those that give only the constraints'.
    revision, coloured_revision : int
        These grow when the steps of the joint differences, or of the coloured ones, change.
        Derivatives that were taken under another revision are out of date.
    is_sparse : bool
        Whether the Jacobian has been found to be sparse.
    """

    def __init__(
        self, evaluator: Evaluator, jacobians: Jacobians, functions: list[Function],
        domain: Domain, options: Options,
    ) -> None:  # fmt: skip
        def joint(members: list[Function]) -> JointDifferences:
            group, positions = evaluator.group(members), evaluator.positions(members)
            return JointDifferences(group, positions, domain, options)

        self._evaluator, self._jacobians, self.domain = evaluator, jacobians, domain
        self._functions, self._bounds = functions, (domain.lower, domain.upper)
        self.of_all = [joint(members) for members in group_by_spec(functions)]
        # Restoration needs no gradient of the objective, so the rows can be differenced alone.
        self.of_rows = [own for own in self.of_all if not own.has_objective]
        self._joints = list(self.of_all)
        if len(self.of_rows) < len(self.of_all):
            if others := list(self.of_all[0].group.functions[1:]):
                self.of_rows.append(joint(others))
                self._joints.append(self.of_rows[-1])
        self._coloured: list[tuple[ColourGroup, Indices]] = []
        self.revision = self.coloured_revision = 0
        self.is_sparse = False

    @property
    def sizes(self) -> Array:
        return self.domain.sizes

    @property
    def is_forward(self) -> bool:
        return self._is_joint_forward() or any(f.differences.is_forward for f, _ in self._coloured)

    def adopt(self, groups: Sequence[ColourGroup], positions: Indices) -> None:
        """Take charge of coloured differences, whose rows stand at `positions` among all values."""
        self._coloured = [(group, positions[group.rows]) for group in groups]

    def resize(self, sizes: Array) -> None:
        if (self.of_all or self._coloured) and not np.array_equal(sizes, self.domain.sizes):
            self.revision += bool(self.of_all)
            self.coloured_revision += bool(self._coloured)
            for joint in self._joints:
                joint.differences.reset_steps()
            for group, _ in self._coloured:
                group.differences.reset_steps()
        self.domain.sizes = sizes

    def confine(self, bounds: tuple[Array, Array] | None) -> None:
        lower, upper = bounds or self._bounds
        is_open = lower < upper  # presolve may have fixed a variable that is differenced
        self.domain.lower = np.where(is_open, lower, self._bounds[0])
        self.domain.upper = np.where(is_open, upper, self._bounds[1])
        self.revision += 1
        for joint in self._joints:
            joint.differences.reset_all()

    def switch_to_central(self) -> None:
        self.coloured_revision += self.is_forward
        if self._is_joint_forward():
            self.revision += 1
            for joint in self._joints:
                joint.differences.switch_to_central()
        for group, _ in self._coloured:
            group.differences.switch_to_central()

    def calibrate(self, x: Array, fit: bool) -> Noise:
        evaluator, domain = self._evaluator, self.domain
        values, sizes = evaluator.stacked(x), domain.scales(x)
        noise: Array = np.zeros(values.size)
        if any(function.jac is not None for function in self._functions):
            called = evaluator.positions(evaluator.functions)  # the linear rows have no noise
            limits = domain.lower, domain.upper
            noise[called] = noise_level(evaluator.sample, x, values.size, sizes, *limits)[called]
        self.switch_to_central()
        self.revision += bool(self.of_all)
        self.coloured_revision += 1
        for joint in self.of_all:
            noise[joint.positions] = joint.differences.calibrate(x, values[joint.positions], fit)
        for group, positions in self._coloured:
            noise[positions] = group.calibrate(x, values[positions], fit)
        return Noise(noise.item(0), noise[1:])

    def user_steps(self, x: Array) -> Array:
        steps: Array = np.zeros(x.size)
        for joint in self.of_all:
            steps = np.maximum(steps, joint.differences.user_steps(x))
        return steps

    def error(self, x: Array, terms: Array, y: Array) -> Array:
        weights, noise = np.concatenate(((1.0,), y)), np.zeros(x.size)
        for joint in self.of_all:
            noise += joint.differences.error(x, terms[joint.positions], weights[joint.positions])
        for group, positions in self._coloured:
            noise += group.differences.error(x, terms[positions], weights[positions])
        return noise

    def stencil(self, point: Point, weight: float, stretch: Array | None) -> Stencil:
        assert point.gradient is not None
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
        gradient, jacobian = parts.pop(self._evaluator.cost, [point.gradient])[0], point.jacobian
        if parts or jacobian is None:
            jacobian = jacobians.stack(jacobians.supplied(x, jacobians.row_functions) | parts)
        return Stencil(gradient, jacobian, curvature, steps, rounding)

    def _is_joint_forward(self) -> bool:
        return any(joint.differences.is_forward for joint in self.of_all)
