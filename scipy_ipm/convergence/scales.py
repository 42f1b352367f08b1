"""A stage's estimates of magnitudes and noise, which steer it but never decide the status."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, max_norm
from ..linalg.matrix import row_maxima
from ..problem.base import Point, Problem
from ..problem.differences import Noise
from ..problem.sizes.estimate import are_badly_scaled
from ..tolerances import NOISE_MARGIN

_SHORTEST_SECANT = 1e-7  # Over fewer sizes than this, noise or a kink would pass for curvature.
_MAX_CURVATURE_RATIO = 1e2  # The Lagrangian's curvature is capped at this many local scales of f.
_MAX_VALUE_NOISE = 1e-3  # Larger relative scatter in the objective is its own shape, and not noise.
_MAX_ROW_NOISE = 1e-2 * _MAX_VALUE_NOISE  # Rows may have less noise, as their tolerance is tighter.


class NoiseFloor(NamedTuple):
    """The noise in the objective and in each row, and the `x` where it was measured."""

    objective: float = 0.0
    rows: Array | float = 0.0
    x: Array | None = None


class Scales(NamedTuple):
    """What errors are measured against, in the original problem's units.

    Attributes
    ----------
    sizes : Array
        Each variable's size when it is near zero.
    first_slope, first_row_change
        The change in the objective, and in each row, over a step of those sizes from the start.
    curvature : float
        The change in the Lagrangian's gradient over such a step, from the last steps taken.
    objective : float
        The objective's scale at the last iterate tested.
    is_well_scaled : bool
        Whether the user's units can be trusted to say what counts as small.
    """

    sizes: Array
    first_slope: float
    first_row_change: Array
    row_units: Array
    objective: float
    is_well_scaled: bool
    curvature: float = 0.0
    noise: NoiseFloor = NoiseFloor()

    def distance_to_noise(self, x: Array) -> float:
        """How far `x` is, in sizes, from where the noise was measured."""
        if self.noise.x is None:
            return np.inf
        return max_norm((x - self.noise.x) / np.maximum(abs(self.noise.x), self.sizes))

    def variation(self, point: Point) -> float:
        """The change in the objective, or in its gradient, over a step of the variables' sizes."""
        assert point.gradient is not None
        return max(max_norm(point.gradient * np.maximum(self.sizes, abs(point.x))), self.curvature)


def first_scales(problem: Problem, point: Point, sizes: Array) -> Scales:
    """The scales at a starting point."""
    assert point.gradient is not None and point.jacobian is not None
    slope, change = max_norm(point.gradient * sizes), point.constraints
    if change.size:
        change = np.maximum(row_maxima(point.jacobian, sizes), abs(point.constraints))
        change = np.where(change > 0, np.minimum(change, 1.0), 1.0)
    units = np.maximum(problem.limit_sizes, change)
    return Scales(sizes, slope, change, units, min(slope, 1.0) or 1.0, not are_badly_scaled(sizes))


def with_curvature(scales: Scales, old: Point, new: Point) -> Scales:
    """The scales with the curvature between two points, unless they are too close to tell."""
    sizes = np.maximum(scales.sizes, abs(new.x))
    length = max_norm((new.x - old.x) / sizes)
    if not length > _SHORTEST_SECANT:
        return scales
    assert new.gradient is not None and old.gradient is not None
    curvature = max_norm((new.gradient - old.gradient) * sizes) / length
    if new.y.size:
        own = max(curvature, max_norm(new.gradient * sizes))
        change = new.lagrangian_gradient(new.y) - old.lagrangian_gradient(new.y)
        curvature = min(max_norm(change * sizes) / length, _MAX_CURVATURE_RATIO * own)
    return scales._replace(curvature=curvature)


def with_noise(scales: Scales, point: Point, values: Noise) -> Scales:
    """The scales with the noise that was measured in the `values` at `point`."""
    is_rough = values.objective > _MAX_VALUE_NOISE * max(abs(point.objective), scales.objective)
    rows = np.where(values.rows > _MAX_ROW_NOISE * scales.row_units, 0.0, values.rows)
    noise = NoiseFloor(0.0 if is_rough else values.objective, NOISE_MARGIN * rows, point.x)
    return scales._replace(noise=noise)
