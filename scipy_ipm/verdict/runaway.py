"""Finds variables that have no finite best value, because the objective levels off as they grow."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from math import inf, isnan
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, all_finite, dot, max_norm
from ..model.context import SolveContext
from ..model.steps import COMPLETE_UP_TO
from ..model.tolerance import VARIATION_FRACTION, decrease_tolerance
from ..problem.base import Point
from ..problem.probing import noise_at
from ..tolerances import NOISE_MARGIN
from .record import Verdict

# A direction may lead to an asymptote if its parabola rises by under this many margins over the
# variables' magnitudes. An exponential's does so by about 400 times what is left to gain.
_SOFT = 1e3
_AHEAD = 0.1, 0.3, 0.7, 2.0  # The ray is probed at these multiples of the variables' magnitudes.
# Within these fractions of the way to zero, the objective must rise.
_BACK = 0.5, 0.99, 1 - 1e-4, 1 - 1e-10
_LEVEL = 0.1  # Further out it may rise by this fraction of the margin, for the error in the ray.
_MOVES = 0.05  # A variable runs away if it takes this share of the ray, for its magnitude.
_AT_ZERO = 1e-6  # One that is within this many sizes of zero does not, whatever its share.
_LOST = 100.0  # A formula is losing its digits where its noise has grown by this factor.
GROWN = 5.0  # A variable is suspected alone once it is this multiple of max(|x0|, 1).


class Asymptote(NamedTuple):
    """The `variables` that run away, and a value that the objective has come down from."""

    variables: Mask
    height: float


def find_asymptote(context: SolveContext, found: Verdict) -> Asymptote | None:
    """A ray of growing variables along which the objective falls, but by less than the margin."""
    problem, point = context.problem, found.point
    tolerance = found.probes.tolerance if found.probes else decrease_tolerance(context, point)
    noise = max(tolerance.noise, found.noise)
    for ray in _rays(context, found, tolerance.scale, _SOFT * (tolerance.margin + noise)):
        ray = ray * np.isinf(np.where(ray > 0, problem.upper, problem.lower))
        x = point.x + problem.precision.offset
        variables = (ray / x > _MOVES) & (abs(x) > _AT_ZERO * problem.precision.sizes)
        if variables.any() and (height := _height(context, point, ray, noise)) is not None:
            return Asymptote(variables, height)
    return None


def lone_runaways(context: SolveContext, point: Point) -> Mask:
    """The variables along each of which, alone, the objective levels off or has done so.

    No start is needed.
    """
    problem, x = context.problem, point.x
    is_running = (abs(x) > GROWN) & np.isinf(np.where(x > 0, problem.upper, problem.lower))
    if x.size > COMPLETE_UP_TO or not is_running.any():
        return np.zeros(x.size, bool)
    noise = noise_at(problem, x, problem.precision.scales(x)).item(0)
    for j in np.flatnonzero(is_running):
        ray = x * (np.arange(x.size) == j)
        is_running[j] = _height(context, point, ray, noise, may_be_flat=True) is not None
    return is_running


def from_height(context: SolveContext, point: Point, height: float) -> SolveContext:
    """The context of a solve that has come down from this `height`, if that is further."""
    is_higher = height - point.objective > abs(context.first.objective - point.objective)
    return (
        context._replace(first=context.first._replace(objective=height)) if is_higher else context
    )


def _rays(context: SolveContext, found: Verdict, scale: float, most: float) -> Iterator[Array]:
    """The parts of x that may be running away, the most likely first."""
    point, offset = found.point, context.problem.precision.offset
    x, loss = point.x + offset, point.objective
    # An objective that has vanished or saturated has done so in all variables together.
    slope, least = dot(point.gradient, x), VARIATION_FRACTION**2
    if slope <= 0 and (-slope / _SOFT <= loss < least or scale < least * abs(loss)):
        yield x
    if (soft := _soft_part(found, x, most)) is not None:
        yield soft
    growth = abs(x) / np.maximum(abs(context.first.x + offset), 1.0)
    if growth.max() > GROWN:
        yield x * (growth == growth.max())


def _height(
    context: SolveContext, point: Point, ray: Array, noise: float, may_be_flat: bool = False
) -> float | None:
    """The objective further back along the ray, if it levels off ahead; else None."""
    problem = context.problem

    def change(multiple: float) -> float:
        probe = problem.probe(point.x + multiple * ray)
        outside = problem.violations(probe.constraints) - problem.violations(point.constraints)
        return inf if (outside > 0).any() else probe.objective - point.objective

    def noise_along(multiple: float) -> float:
        return noise_at(problem, x := point.x + multiple * ray, abs(x)).item(0)

    def margin_below(height: float) -> float:
        return decrease_tolerance(from_height(context, point, height), point, 0.0, noise).margin

    if not (ahead := change(_AHEAD[0])) <= margin_below(-inf):
        return None
    # A variable that has no effect at all lies on a plateau instead.
    if not (may_be_flat or change(-_AHEAD[0]) > ahead or noise > _LEVEL**3 * margin_below(-inf)):
        return None
    rises = (rise for rise in map(change, -np.array(_BACK)) if rise < inf)
    enough = max(margin_below(-inf), 1.0 * (abs(point.objective) < VARIATION_FRACTION))
    rise = 0.0
    for other in rises:
        if (rise := max(rise, other)) > enough:
            break
    if not rise > (margin := margin_below(height := point.objective + rise)):
        return None
    for before, multiple in pairwise((0.0, *_AHEAD)):
        found = change(multiple) if before else ahead
        if not -margin <= found <= _LEVEL * margin + NOISE_MARGIN * noise:
            # Far out, a formula may overflow or lose its digits, and then shows nothing more.
            # Its error may be a bias, or so large that the values are constant again.
            if isnan(found) or abs(found) <= NOISE_MARGIN * (there := noise_along(multiple)):
                return height
            lost = max(_LOST * noise, _LEVEL**2 * margin)
            return height if before and (there > lost or noise_along(before) > lost) else None
    return height


def _soft_part(found: Verdict, x: Array, most: float) -> Array | None:
    """The part of x along which the curvature, over its magnitudes, is at `most` so much."""
    point, model = found.point, found.model
    is_free = (point.z == 0) & (x != 0)
    sizes = abs(x[is_free])
    if model is not None:
        curvatures = np.maximum(abs(model.curvatures), most / _SOFT**3)
        lengths = (model.basis / np.sqrt(curvatures)[:, None])[:, is_free] / sizes
        if not (lengths.size and all_finite(lengths)):
            lengths = np.zeros((1, sizes.size))
        _, singular, vectors = np.linalg.svd(lengths, full_matrices=False)
        soft = vectors[singular**2 * most > 1]
    else:
        hessian = found.state.guessed_hessian() if sizes.size <= COMPLETE_UP_TO else None
        if not (isinstance(hessian, np.ndarray) and all_finite(hessian)):
            return None
        values, vectors = np.linalg.eigh(hessian[np.ix_(is_free, is_free)] * sizes * sizes[:, None])
        soft = vectors.T[values < most]
    shares = np.zeros(x.size)
    shares[is_free] = soft.dot(np.sign(x[is_free])).dot(soft) * np.sign(x[is_free])
    if found.idle is not None:
        shares[found.idle & is_free] = 1.0
    if not shares.max(initial=0.0) > _MOVES:
        return None
    ray: Array = shares / max_norm(shares) * x
    return ray
