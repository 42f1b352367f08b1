"""A look at the rows that costs some thirty calls, and tells whether a full search can pay."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite
from ..derivatives.differences import Domain
from ..derivatives.layout import Sampler
from ..derivatives.noise import noise_level
from .probe_point import RADIUS, ProbePoint, probe_point_near, table

LINEAR, QUADRATIC, GENERAL = 1, 2, 3
_RETREAT = 0.03  # of the radius, if a function is not finite at the first probe point
_MARGIN = 40.0  # noise levels; a third difference adds up eight errors
_NOISY = 1e-6  # of a row's change over the steps; its second differences would then be noise
_EACH_SIDE, _DENSE = 3, 5  # variables in two sets; the pairs between them that mark a dense Hessian


class LinearityTest(NamedTuple):
    """What each row does at the `base`, where it has this `value`.

    Attributes
    ----------
    tolerance : Array
        The change that rounding explains.
    degrees : Indices
        LINEAR, QUADRATIC or GENERAL.
    share : Array
        The part of the variables tried that the row has responded to.
    is_dense : Mask
        Whether most pairs of those have interacted.
    """

    base: ProbePoint
    value: Array
    tolerance: Array
    degrees: Indices
    share: Array | float = 0.0
    is_noisy: Mask | bool = False
    is_dense: Mask | bool = False


def rounding_tolerance(values: Array, noise: Array | float) -> Array:
    """The change in each row that rounding explains, given its `values` at a few points."""
    tolerance: Array = _MARGIN * np.maximum(noise, EPSILON * abs(values).max(axis=0))
    return tolerance


def probe_linearity(sampler: Sampler, rows: int, x: Array, domain: Domain) -> LinearityTest | None:
    """Look at so many `rows` near `x`; None if they are not finite there."""
    for radius in (RADIUS, _RETREAT * RADIUS):
        base = probe_point_near(x, domain, radius)
        line = table(sampler, (base.x + t * base.steps for t in (-1, 0, 1, 2)), 4, rows)
        if all_finite(line):
            break
    else:
        return None
    value, sizes = line[1], domain.scales(x)
    noise = noise_level(sampler, base.x, value.size, sizes, domain.lower, domain.upper)
    tolerance = rounding_tolerance(line, noise)
    curvatures = abs(np.diff(line, 2, axis=0)).max(axis=0) > tolerance
    degrees = np.where(abs(np.diff(line, 3, axis=0)[0]) > tolerance, GENERAL, LINEAR + curvatures)
    is_noisy = noise > _NOISY * np.ptp(line, axis=0)

    free = np.flatnonzero(base.steps)
    tried = np.random.default_rng(0).choice(free, 2 * _EACH_SIDE, replace=False).tolist()
    pairs = np.array(list(product(range(_EACH_SIDE), range(_EACH_SIDE, 2 * _EACH_SIDE))))
    moves = [[j] for j in tried] + [[tried[a], tried[b]] for a, b in pairs]
    changes = table(sampler, map(base.moved, moves), len(moves), rows) - value
    if not all_finite(changes):
        return None
    singles = changes[: len(tried)]
    mixed = changes[len(tried) :] - singles[pairs].sum(axis=1)
    is_dense = np.count_nonzero(abs(mixed) > tolerance, axis=0) >= _DENSE
    return LinearityTest(
        base, value, tolerance, degrees, (singles != 0).mean(axis=0), is_noisy, is_dense
    )
