"""Where structure is probed: near the iterate, but off its zeros and its lines of symmetry."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array, Indices
from ..derivatives.differences import Domain
from ..derivatives.layout import Sampler

# In sizes: a term of fourth order shows above rounding, and the start's domain is seldom left.
RADIUS = 1e-3
_ROOM = 3  # radii to each bound: one for the point, and two for the steps from it


class StructureMismatch(Exception):
    """The functions have contradicted the structure at `x`, in these `rows` if they are known."""

    def __init__(self, x: Array, rows: Indices) -> None:
        self.x, self.rows = x, rows


class Source(Protocol):
    """The rows whose derivatives are left to differences."""

    def sampler(self, rows: Indices) -> Sampler:
        """Samples these sorted rows, and calls no function that has none of them."""

    def is_divisible(self, rows: Indices) -> bool:
        """Whether they belong to so many functions that it pays to call only some."""


class ProbePoint(NamedTuple):
    """A generic point, and a step for each variable that may be taken twice in either direction."""

    x: Array
    steps: Array

    def moved(self, columns: Indices | slice | list[int]) -> Array:
        """The point with these variables stepped."""
        point = self.x.copy()
        point[columns] += self.steps[columns]
        return point


def probe_point_near(x: Array, domain: Domain, radius: float = RADIUS) -> ProbePoint:
    """A probe point within a few `radius` of `x`, which is the same on every run."""
    random, (lower, upper) = np.random.default_rng(0), (domain.lower, domain.upper)
    reach = np.minimum(radius * domain.scales(x), (upper - lower) / (2 * _ROOM + 1))
    centre = np.clip(x, lower + _ROOM * reach, upper - _ROOM * reach)
    centre += reach * random.uniform(-1, 1, x.size)
    steps = reach * random.uniform(0.5, 1, x.size) * random.choice((-1.0, 1.0), x.size)
    return ProbePoint(centre, (centre + steps) - centre)


def table(sampler: Sampler, points: Iterable[Array], count: int, rows: int) -> Array:
    """The values at so many points, one row of the result for each."""
    values = np.empty((count, rows))
    sampler(points, values)
    return values
