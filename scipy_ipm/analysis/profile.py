"""One end of a profile-likelihood interval.

The profile is the least objective with one variable fixed at a distance t from the minimum. The
root z of twice its rise is nearly linear in t, so a few solves find where it reaches its level.
"""

from __future__ import annotations

from math import inf, isfinite, nan, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import TINY, Array
from ..status import Status

_ACCURACY = 3e-4  # An end is found to this fraction of its distance from the minimum.
_REACH = 0.03  # It is interpolated only from a point whose t and z are within this fraction.
_PREDICTED = 0.1  # A good prediction leaves at most this fraction of the rise to gain.
_JUMP = 0.3  # Within the reach, z is continuous only if it changes by less of the level than this.
_USUAL, _SOLVES = 5, 60  # The solves that a smooth profile needs for an end, and the most allowed.
_GROWTH, _FAST_GROWTH, _LOW = 3.0, 30.0, 0.05  # t grows by these, the second while z is this low
# and t is within the variable's size.
# The profile is level once a step adds this fraction of the rise that is missing, and less than the
# second fraction of what the step before it added.
_LEVEL, _SLOWING = 1e-2, 0.7
_FAR = 1e6  # A profile that has never risen is followed for this many of the variable's sizes.
_NOISY = 3e-3  # Noise of this fraction of a rise makes it meaningless.
_LOST = 10.0  # A formula is losing its digits where its noise has grown by this factor.
_BESIDE = 1e-6  # A solve at the edge of the feasible set stays this fraction of t inside it.


class Sample(NamedTuple):
    """The end of a solve with the variable fixed.

    Attributes
    ----------
    rise : float
        The objective less its minimum. It is infinite where no feasible, finite point was found.
    status : Status
        That of the solve. Without a success the profile may lie lower.
    gain : float
        How much the solve has lowered the objective from its predicted start.
    """

    distance: float
    rise: float
    x: Array
    status: Status = Status.SOLVED
    gain: float = 0.0

    @property
    def is_confirmed(self) -> bool:
        """Whether the solve has succeeded."""
        return self.status is Status.SOLVED

    @property
    def root(self) -> float:
        """z, which is the distance in standard errors if the objective is quadratic."""
        return sqrt(2 * max(self.rise, 0.0))


class Profile(Protocol):
    """The problem along one side of one variable."""

    def at(self, distance: float, start: Array) -> Sample:
        """Solve from `start`, with the variable fixed at this distance."""

    def noise(self, sample: Sample) -> float:
        """The error in the objective as all variables move about the sample's point."""

    def has_lost_digits(self, sample: Sample) -> bool:
        """Whether noise has set in on the way. A formula with no digit left is constant again."""

    def edge(self, start: Array) -> float:
        """The greatest distance that the constraints allow, or NaN if that is not found."""


class Guess(NamedTuple):
    """What the model at the minimum `x` says of one side of a variable.

    Attributes
    ----------
    tangent : Array
        The move of all variables for a unit of distance.
    error : float
        The standard error, or NaN if the profile is not quadratic at the minimum.
    first, size, room : float
        The distance to try first, the variable's size, and the distance to its bound.
    outward : float
        The distance beyond which the variable is further from zero than at the minimum.
    """

    x: Array
    tangent: Array
    error: float
    first: float
    size: float
    room: float
    outward: float


def distance_to_level(profile: Profile, guess: Guess, level: float) -> float:
    """Where z reaches the `level`, or else how far the variable can go; NaN if solves fail."""
    samples, room = [inside := Sample(0.0, 0.0, guess.x)], guess.room
    outside: Sample | None = None
    distance, limit = min(guess.first, room), guess.room
    was_level = False
    for _ in range(_SOLVES if room else 0):
        sample = profile.at(distance, _predicted(samples, guess, distance))
        # The prediction may have been wild, and have led to a failure or to a higher minimum.
        has_not_fallen = outside is not None and sample.rise > (1 - _NOISY) * outside.rise
        if sample.root > level and (has_not_fallen or not sample.is_confirmed):
            sample = min(sample, profile.at(distance, inside.x), key=lambda one: one.rise)
        if sample.status is Status.INFEASIBLE and (edge := profile.edge(inside.x)) < room:
            if (room := (1 - _BESIDE) * (limit := edge)) <= inside.distance * (1 + _ACCURACY):
                return limit
            distance = min(distance, room)
            continue
        # Far out on a level profile, formulas tend to overflow or lose their digits.
        was_level |= inside.distance > guess.outward and _has_stayed(samples, inside, level)
        if was_level and not abs(sample.rise - inside.rise) < _NOISY * level**2:
            usual = _LEVEL * _NOISY + _LOST * profile.noise(samples[0])
            if not profile.noise(sample) < usual or profile.has_lost_digits(sample):
                return limit
        if sample.root < level:
            if (inside := sample).distance >= room:
                return limit
            # A failure or a jump may be due to a poor start, and is repeated from this nearer one.
            if outside is not None and outside.distance < (1 + _REACH) * distance:
                if not outside.is_confirmed or outside.root - sample.root > _JUMP * level:
                    again = profile.at(outside.distance, sample.x)
                    outside = again if again.root > level else None
                    samples = [one for one in samples if outside or one.distance < distance]
        else:
            outside = sample
        samples += [sample] * (sample.is_confirmed or sample is inside)
        # The model's standard error counts only where the model has predicted the other variables.
        is_predicted = len(samples) > 2 or sample.gain < _PREDICTED * sample.rise
        estimate, error = _interpolated(samples, guess.error if is_predicted else nan, level)
        # After a long flat stretch, the profile's own length is far less than the distance.
        length = min(distance, level * abs(estimate - distance) / (abs(sample.root - level) + TINY))
        is_near = abs(estimate - distance) <= _REACH * length
        is_near &= abs(sample.root - level) <= _REACH * level
        if sample.is_confirmed and is_near and error <= _ACCURACY * length:
            return nan if _is_made_by_rounding(profile, samples) else min(estimate, limit)
        if outside is None:
            if not _is_level(samples, guess, level):
                distance = min(_further(inside, estimate, guess, level), room)
            elif (distance := room) == inf:
                return inf
        elif outside.distance - inside.distance <= _ACCURACY * _extent(inside, guess):
            # The profile jumps here, or its domain ends.
            is_jump = outside.is_confirmed and profile.noise(outside) < _NOISY * outside.rise
            return inside.distance if is_jump or outside.status is Status.NOT_FINITE else nan
        elif inside.distance < estimate < outside.distance:
            distance = estimate
        else:
            distance = 0.5 * (inside.distance + outside.distance)
            distance = distance if inside.distance else outside.distance / _GROWTH
    return nan if room else 0.0


def _further(inside: Sample, estimate: float, guess: Guess, level: float) -> float:
    """The next distance, while all samples are below the level."""
    distance = inside.distance
    furthest = _GROWTH * distance
    if inside.root < _LOW * level:
        furthest = max(furthest, min(_FAST_GROWTH * distance, guess.size))
    if (magnitude := 0.5 * guess.outward - distance) > 1:  # It may be coming back from far away.
        furthest = min(furthest, distance + (1 - 1 / _FAST_GROWTH) * magnitude)
    return min(estimate, furthest) if estimate > distance else furthest


def _extent(inside: Sample, guess: Guess) -> float:
    """The length to which an end's accuracy refers: its distance, or its magnitude if less."""
    magnitude = abs(inside.distance - 0.5 * guess.outward)
    return min(inside.distance, max(magnitude, _BESIDE * min(inside.distance, 1.0)))


def _predicted(samples: list[Sample], guess: Guess, distance: float) -> Array:
    """The start of a solve, on the line or parabola through the nearest of the earlier ends."""
    nearest = sorted(samples, key=lambda sample: abs(sample.distance - distance))[:2]
    if len(nearest) == 1:
        return guess.x + distance * guess.tangent
    one, other = nearest
    slope = (one.x - other.x) / (one.distance - other.distance)
    start: Array = one.x + (distance - one.distance) * slope
    if len(samples) == 2 and isfinite(guess.error):
        last = samples[1].distance
        start += distance * (distance - last) * (slope - guess.tangent) / last
    return start


def _interpolated(samples: list[Sample], error: float, level: float) -> tuple[float, float]:
    """The distance at which z has the `level` by inverse interpolation, and its likely error."""
    nodes = [(sample.root, sample.distance) for sample in samples]
    if isfinite(error):  # This node stands for the slope at the minimum.
        nodes.append((_ACCURACY, _ACCURACY * error))
    roots, distances = np.array(sorted(nodes, key=lambda node: abs(node[0] - level))[:3]).T
    if not np.all(np.diff(np.sort(roots)) > 0):
        return nan, nan
    slopes = np.diff(distances) / np.diff(roots)
    if not slopes.size:
        return nan, nan
    linear = distances[0] + slopes[0] * (level - roots[0])
    if slopes.size < 2:
        return float(linear), abs(float(linear - distances[0]))
    bend = (slopes[1] - slopes[0]) / (roots[2] - roots[0]) * (level - roots[0]) * (level - roots[1])
    return float(linear + bend * (abs(bend) < abs(linear - distances[0]))), abs(float(bend))


def _is_made_by_rounding(profile: Profile, samples: list[Sample]) -> bool:
    """Whether a long search has ended where the formula has lost its digits.

    Rounding errors may be smooth between rare jumps, so the noise is sought at several samples.
    """
    if len(samples) <= _USUAL:
        return False
    most = max(_NOISY * samples[-1].rise, _LOST**3 * profile.noise(samples[0]))
    return any(profile.noise(sample) > most for sample in samples[-_USUAL:])


def _has_stayed(samples: list[Sample], last: Sample, level: float) -> bool:
    """Whether the profile has hardly risen over the last part of the way to the `last` sample."""
    earlier = [one.rise for one in samples if one.distance < _SLOWING * last.distance]
    added = last.rise - max(earlier, default=-inf)
    is_slowing = added < last.rise / _GROWTH if last.rise > _NOISY else last.distance > 1
    return is_slowing and added < _LEVEL * level**2


def _is_level(samples: list[Sample], guess: Guess, level: float) -> bool:
    """Whether the profile has levelled off, or has been flat for a very long way."""
    if len(samples) < 3:
        return False
    first, middle, last = samples[-3:]
    before, added = middle.rise - first.rise, last.rise - middle.rise
    least = _LEVEL * (0.5 * level**2 - last.rise)
    if not (added <= least and last.distance > 2 * middle.distance):
        return False
    if last.rise > least:
        return added <= _SLOWING * abs(before) and last.distance > guess.size
    return added <= _GROWTH * abs(before) and last.distance > _FAR * max(guess.size, 1.0)
