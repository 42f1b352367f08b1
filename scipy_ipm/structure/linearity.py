"""Tests cheaply (about 30 calls) whether the rows are linear, quadratic, noisy or dense.

That tells whether a full search for their sparsity is worthwhile.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Indices, Mask, all_finite
from ..derivatives.layout import Sampler
from ..derivatives.precision import Precision
from .probe_point import RADIUS, ProbePoint, probe_point_near, table

LINEAR, QUADRATIC, GENERAL = 1, 2, 3  # These are the degrees that a row can have.
_RADIUS_SHRINK = 0.03  # The radius shrinks by this factor if a row is not finite at first.
# Changes up to this many noise levels are ignored, since a third difference adds up eight errors.
_NOISE_FACTOR = 40.0
# With noise above this fraction of its change over the steps, a row's second differences are noise.
_MAX_NOISE = 1e-6
# Two sets of this many variables are tried. A Hessian is dense if this many pairs between the sets
# interact.
_SET_SIZE, _DENSE_PAIRS = 3, 5


class LinearityTest(NamedTuple):
    """What each row does at the `base`, where it has this `value`.

    Attributes
    ----------
    tolerance : Array
        The change that rounding explains.
    degrees : Indices
        LINEAR, QUADRATIC or GENERAL.
    share : Array
        The fraction of the variables tried that changed the row.
    is_dense : Mask
        Whether most of the pairs of variables tried have interacted in the row.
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
    tolerance: Array = _NOISE_FACTOR * np.maximum(noise, EPSILON * abs(values).max(axis=0))
    return tolerance


def probe_linearity(
    sampler: Sampler, rows: int, x: Array, precision: Precision
) -> LinearityTest | None:
    """Test the `sampler`'s rows, `rows` in number, near `x`. None if they are not finite there."""
    for radius in (RADIUS, _RADIUS_SHRINK * RADIUS):
        base = probe_point_near(x, precision, radius)
        line = table(sampler, (base.x + t * base.steps for t in (-1, 0, 1, 2)), 4, rows)
        if all_finite(line):
            break
    else:
        return None
    value, sizes = line[1], precision.scales(x)
    noise = precision.noise(sampler, base.x, value.size, sizes)
    tolerance = rounding_tolerance(line, noise)
    curvatures = abs(np.diff(line, 2, axis=0)).max(axis=0) > tolerance
    degrees = np.where(abs(np.diff(line, 3, axis=0)[0]) > tolerance, GENERAL, LINEAR + curvatures)
    is_noisy = noise > _MAX_NOISE * np.ptp(line, axis=0)

    free = np.flatnonzero(base.steps)
    tried = np.random.default_rng(0).choice(free, 2 * _SET_SIZE, replace=False).tolist()
    pairs = np.array(list(product(range(_SET_SIZE), range(_SET_SIZE, 2 * _SET_SIZE))))
    moves = [[j] for j in tried] + [[tried[a], tried[b]] for a, b in pairs]
    changes = table(sampler, map(base.moved, moves), len(moves), rows) - value
    if not all_finite(changes):
        return None
    singles = changes[: len(tried)]
    mixed = changes[len(tried) :] - singles[pairs].sum(axis=1)
    is_dense = np.count_nonzero(abs(mixed) > tolerance, axis=0) >= _DENSE_PAIRS
    return LinearityTest(
        base, value, tolerance, degrees, (singles != 0).mean(axis=0), is_noisy, is_dense
    )
