"""Where structure is probed: near the iterate, but off its zeros and its lines of symmetry."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array, Indices
from ..derivatives.layout import Sampler
from ..derivatives.precision import Precision

# The probes' radius, relative to each variable's size (the larger of |x| and its scale). A term of
# fourth order then shows above rounding, and the probes seldom leave the functions' domain.
RADIUS = 1e-3
# Probes are centred this many radii inside the bounds: one for the point, and two for its steps.
_BOUND_CLEARANCE = 3


class StructureMismatch(Exception):
    """The functions have contradicted the structure at `x`, in these `rows` if they are known."""

    def __init__(self, x: Array, rows: Indices) -> None:
        self.x, self.rows = x, rows


class Source(Protocol):
    """The rows whose derivatives are left to differences."""

    def sampler(self, rows: Indices) -> Sampler:
        """A sampler of these sorted rows, which calls no function that has none of them."""

    def is_divisible(self, rows: Indices) -> bool:
        """Whether these rows belong to so many functions that it pays to call only some."""


class ProbePoint(NamedTuple):
    """A generic point, and a step for each variable that may be taken twice in either direction."""

    x: Array
    steps: Array

    def moved(self, columns: Indices | slice | list[int]) -> Array:
        """The point with these variables stepped."""
        point = self.x.copy()
        point[columns] += self.steps[columns]
        return point


def probe_point_near(x: Array, precision: Precision, radius: float = RADIUS) -> ProbePoint:
    """A probe point within a few `radius` of `x`, which is the same on every run."""
    random, (lower, upper) = np.random.default_rng(0), (precision.lower, precision.upper)
    radii = np.minimum(radius * precision.scales(x), (upper - lower) / (2 * _BOUND_CLEARANCE + 1))
    centre = np.clip(x, lower + _BOUND_CLEARANCE * radii, upper - _BOUND_CLEARANCE * radii)
    centre += radii * random.uniform(-1, 1, x.size)
    steps = radii * random.uniform(0.5, 1, x.size) * random.choice((-1.0, 1.0), x.size)
    return ProbePoint(centre, (centre + steps) - centre)


def table(sampler: Sampler, points: Iterable[Array], count: int, rows: int) -> Array:
    """The values at `count` points, with one row of the result for each point."""
    values = np.empty((count, rows))
    sampler(points, values)
    return values
