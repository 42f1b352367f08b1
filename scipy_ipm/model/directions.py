"""The directions along which a local model says that a lower point may lie."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays import Array, dot, max_norm, squared, two_norm
from ..linalg.qp import QuadraticProgram
from ..tolerances import NOISE_MARGIN
from .active_set import ActiveSet
from .lagrangian import Lagrangian
from .local_model import LocalModel, in_steps, random_signs
from .system import DEPENDENT

ANGLE_ERROR = 1e-7  # A flat direction may be in error by this angle.
_MAX_NEWTON_STEP = 1e6  # A slight but measured curvature may send Newton's step this many radii.
_FIRST_GAIN = 4.0  # A first step predicts this many margins, so a parabola still gains one.
_SADDLES = 3  # At most this many directions of negative curvature are tried singly.
_PROJECTIONS = 8  # At most this many projections fit such a direction to weakly active limits.
_SMALL_DECREASE = 0.1  # A linear decrease below this fraction of the margin is not pursued.
_SOFTEST = 3  # This many of the least curved directions are searched one by one.
_FLAT_FRACTION = 1e-2  # A first step is this fraction of a flat direction, so that it is local.


class Direction(NamedTuple):
    """A first step to try, the decrease that the model predicts for it, and the slope along it."""

    step: Array
    gain: float = 0.0
    slope: float = 0.0


def decrement(model: LocalModel) -> float:
    """The predicted decrease of Newton's step, for a definite model and no other limit."""
    return 0.5 * dot(model.slopes, model.slopes / model.curvatures)


class Directions:
    """Fits a model's directions to the limits that are not held, which stay inequalities."""

    def __init__(self, lagrangian: Lagrangian, model: LocalModel) -> None:
        active = self._active = lagrangian.active
        self._lagrangian, self._model, self._tolerance = lagrangian, model, active.probes.tolerance
        is_limited = (active.below < inf) | (active.above < inf)
        self._loose = np.flatnonzero(is_limited & ~active.is_held & model.is_complete)
        self._normals = active.normals.changes(model.basis)[self._loose]
        # A direction that runs along a limit must not be blocked by its own error.
        errors = np.where(model.is_flat, ANGLE_ERROR, DEPENDENT) * in_steps(lagrangian, model.basis)
        self._normals[abs(self._normals) <= np.outer(active.widths[self._loose], errors)] = 0.0
        slopes = model.slopes - active.multipliers[self._loose].dot(self._normals)
        is_noise = model.is_flat & (abs(slopes) <= NOISE_MARGIN * self._tolerance.noise)
        self._slopes = slopes * ~is_noise

    def newton(self) -> Direction:
        """The step to the model's minimum, with each curvature replaced by its magnitude.

        Its length along flat directions is limited, and it is zero if it is not worth taking.
        """
        model, active, slopes = self._model, self._active, self._slopes
        metric = np.where(
            model.curvatures != 0,
            np.maximum(abs(model.curvatures), abs(slopes) / _MAX_NEWTON_STEP),
            np.maximum(abs(slopes), self._tolerance.rise),
        )
        room = active.below[self._loose], active.above[self._loose]
        weights = self._nearest(-slopes / metric, metric, room)
        slope = dot(slopes, weights)
        gains = -weights * (slopes + 0.5 * np.maximum(model.curvatures, 0.0) * weights)
        gain, gap, tolerance = float(gains.sum()), _held_gap(active), self._tolerance
        # A small decrease that ends at a limit, or lies along a flat direction, leads no further.
        quadratic = 0.5 * dot(abs(model.curvatures), weights**2)
        if quadratic <= tolerance.settled and gain + gap <= _SMALL_DECREASE * tolerance.margin:
            return Direction(0 * model.basis.sum(axis=0))
        return Direction(weights.dot(model.basis), gain + gap, slope - 2 * gap)

    def rays(self) -> Iterator[Direction]:
        """Steepest descent among the flat directions, avoiding all limits and then near ones."""
        is_flat, active = self._model.is_flat, self._active
        if not np.count_nonzero(self._slopes * is_flat):
            return
        for far in (inf, abs(self._normals).sum(axis=1)):
            weights = self._nearest(-self._slopes, 1.0 * is_flat, self._cone(far))
            slope = dot(self._slopes, weights)
            if -slope > DEPENDENT * squared(two_norm(self._slopes * is_flat)):
                part = _FLAT_FRACTION / max_norm(weights)
                yield Direction(part * weights.dot(self._model.basis), 0.0, part * slope)
            if not np.count_nonzero(np.minimum(active.below, active.above)[self._loose] > 0):
                break

    def negative(self) -> Iterator[Direction]:
        """Directions of negative curvature that the weakly active limits allow."""
        model, every = self._model, np.ones(self._slopes.size)
        is_negative = model.curvatures < 0
        cone = self._cone(_FIRST_GAIN * self._active.widths[self._loose])
        order = np.argsort(model.curvatures / in_steps(self._lagrangian, model.basis) ** 2)
        starts = [1.0 * (np.arange(every.size) == j) for j in order[:_SADDLES] if is_negative[j]]
        if len(starts) > 1 and self._loose.size:
            starts.append(is_negative * random_signs(1, every.size)[0])
        for start in starts:
            for sign in (-1.0, 1.0) if dot(start, self._slopes) > 0 else (1.0, -1.0):
                # Projecting in turn on the limits' cone and on the negative directions finds the
                # direction in the cone that has the largest share of them.
                weights, curvature = sign * start, 0.0
                for _ in range(_PROJECTIONS):
                    weights = self._nearest(weights * is_negative, every, cone)
                    curvature = dot(model.curvatures, weights**2)
                    if curvature < 0 or not (length := two_norm(weights)) > DEPENDENT:
                        break
                    weights = weights / length
                if curvature < 0 and two_norm(weights) > DEPENDENT**0.5:
                    part = (2 * _FIRST_GAIN * self._tolerance.margin / -curvature) ** 0.5
                    part = min(part, _FLAT_FRACTION / (max_norm(weights * model.is_flat) or 1e-300))
                    yield Direction(part * weights.dot(model.basis))

    def least_curved(self) -> Iterator[Direction]:
        """Both ways along the directions in which higher derivatives may outweigh the second."""
        model = self._model
        is_soft = model.is_flat | (not model.is_quadratic)
        lengths = in_steps(self._lagrangian, model.basis)
        parts = np.where(model.is_flat, _FLAT_FRACTION / np.minimum(lengths, 1.0), _FIRST_GAIN)
        basis, order = model.basis * parts[:, None], np.argsort(-lengths)
        steps = list(basis[order[is_soft[order]][:_SOFTEST]])
        if (count := np.count_nonzero(model.is_flat)) > 1:
            mixed = list(random_signs(2, int(count)).dot(basis[model.is_flat]))
            is_plateau = count <= _SOFTEST and not self._active.point.y.size
            steps = steps + mixed[:1] if is_plateau else mixed
        for step in steps:
            yield Direction(step)
            yield Direction(-step)

    def _cone(self, far: Array | float) -> tuple[Array, Array]:
        """The room below and above for directions that approach no limit within `far`."""
        below, above = self._active.below[self._loose], self._active.above[self._loose]
        return np.where(below < far, 0.0, inf), np.where(above < far, 0.0, inf)

    def _nearest(self, target: Array, metric: Array, room: tuple[Array, Array]) -> Array:
        """The weights nearest to `target` within the room. They are zero where the `metric` is."""
        used, (below, above) = np.flatnonzero(metric), room
        weights, roots = target * (metric > 0), np.sqrt(metric[used])
        changes = self._normals.dot(weights)
        if not np.count_nonzero((changes > above) | (changes < -below)):
            return weights
        size = max_norm(weights[used] * roots)
        normals = self._normals[:, used] * (size / roots)
        lengths = np.linalg.norm(normals, axis=1)
        rows = np.flatnonzero(lengths * used.size**0.5 > np.minimum(below, above))
        program = QuadraticProgram(
            np.eye(used.size), -weights[used] * roots / size, normals[rows],
            -below[rows], above[rows], np.zeros(rows.size, bool),
        )  # fmt: skip
        if (solution := program.solve()) is not None:
            weights[used] = solution.step * size / roots
        return weights


def steepest(active: ActiveSet) -> Direction:
    """Steepest descent on the Lagrangian, which keeps every limit that has a multiplier."""
    probes = active.probes
    step = -active.residual * probes.steps**2 / probes.tolerance.rise
    slope = dot(step, active.residual)
    return Direction(step, -0.5 * slope, slope)


def along_flat_variables(active: ActiveSet) -> Direction:
    """Steepest descent in the variables that show no curvature, whose sizes may be far off."""
    probes = active.probes
    is_sloped = abs(active.residual) * probes.steps > NOISE_MARGIN * probes.tolerance.noise
    force = -active.residual * (is_sloped & (probes.curvature == 0))
    step = active.normals.tangent(force, active.is_held)
    step = step / (max_norm(step / probes.radius) or 1.0)
    return Direction(step, 0.0, min(dot(step, active.residual), 0.0))


def _held_gap(active: ActiveSet) -> float:
    gaps = np.where(active.multipliers > 0, active.above, active.below)[active.is_held]
    return float(np.nansum(abs(active.multipliers[active.is_held]) * gaps))
