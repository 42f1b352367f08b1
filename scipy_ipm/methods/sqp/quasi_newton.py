"""SQP with a BFGS model, whose part along the active limits is measured as the end comes near.

The measurement makes the last steps Newton's, and the verdict then only has to test it.
"""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt

import numpy as np
from scipy.linalg import lapack

from ...arrays import EPSILON, Array, Mask, all_finite, dot, irregular, largest, max_norm
from ...derivatives.precision import FORWARD_STEP
from ...derivatives.quasi_newton import ReinitialisedBFGS
from ...linalg.matrix import Matrix
from ...model.free_space import LONGEST, FreeSpace, held_limits
from ...model.local_model import random_signs
from ...model.steps import BY_VALUES_UP_TO, COMPLETE_UP_TO
from ...model.tolerance import RISE_OVER_NOISE
from ...problem.base import Point
from ...status import Exit
from ...tolerances import NEARLY_FEASIBLE
from ..base import Observer
from .method import NEARLY_SOLVED, SequentialQP

# The Hessian is first measured when this fraction of the scale is left to gain. With more than so
# many variables that costs more steps than it saves, and the fraction falls with the cube of n.
# Any other measurement waits until the verdict could test it.
_EARLY, _EARLY_UP_TO = 1e-2, 5
_MEASUREMENTS, _RESTARTS = 2, 2  # A model that needs more of these is not working.
_AGREEMENT = 2.0  # A measurement is outdated once a step's curvature is off by this factor.
# A step says nothing of that curvature if it changes f by less than this many rises, or if its
# gain is this many times what the curvature explains, because it restores feasibility.
_TELLING, _RESTORING = 0.01, 5.0
_CUBIC_FROM = 1e-7  # The cubic fit needs sᵀy above this fraction of |f|, or rounding spoils it.
_CUBIC_RANGE = 2.0  # The cubic fit changes sᵀy by at most this factor.
_NUDGE_FROM = 10.0  # A step is nudged only if it gains this many rises, and so still descends.
_BIAS = 0.05  # Forward differences may be wrong by this many rises along a direction.
# At the end they may misplace a variable by this many sizes, and leave this gradient in the user's
# units: half of what SciPy's methods accept.
_BIASED_MOVE, _BIASED_SLOPE = 5e-6, 5e-6
# With so many variables the verdict checks a measured Hessian, instead of measuring it again, if
# the steps since then have moved by at most this many sizes.
_PASSED_ON_FROM, _STILL_VALID = 10, 1e-2
_LEVEL = 1e-9  # A slope that changes f by this fraction over the sizes is negligible.
_STORED_PROBES = 6  # An earlier solve's Hessian gets so many, as it was not measured here.
_LEAST_CURVATURE = 1e-12  # No measured eigenvalue is left below this fraction of the largest.


class QuasiNewtonSQP(SequentialQP):
    """Learns the Hessian from its steps, and measures it when little is left to gain."""

    _held: Mask | None  # the limits under which the Hessian was measured
    _measurements = _restarts = 0
    _checked: Point | None = None  # the last iterate whose held limits were found
    _is_held: Mask
    _last_measured: Array | None = None  # the last measured Hessian, before it was made convex
    _directions: Array | None = None  # the conjugate directions after the last measurement

    @property
    def is_measured(self) -> bool:
        if not (self.point.y.size or self.problem.is_bounded):
            return self._held is not None
        if self._checked is not self.point:
            self._checked = self.point
            self._is_held = held_limits(self.problem, self.point, self.sizes, self.rise)[0]
        if self._held is not None and not np.count_nonzero(self._held > self._is_held):
            return True
        is_vertex = np.count_nonzero(self._is_held) >= self.sizes.size
        return bool(is_vertex) and not len(self._free_space().basis)

    @property
    def wants_measurement(self) -> bool:
        return (
            self.gain <= max(self._early, self.near) * self.scale
            and self._may_measure
            and not self.is_measured
        )

    @property
    def is_biased(self) -> bool:
        if (directions := self._directions) is None:
            directions = self._free_space().directions(self.matrix)
        if directions is None or self._least_step:  # Offsets lengthen the differences' steps.
            return True
        if not (bias := self._bias(directions)).size:
            return False
        return (
            self._has_biased_slopes
            or largest(bias) > _BIAS
            or largest(bias.dot(abs(directions)) / self.sizes) > 2 * _BIASED_MOVE
        )

    def doubt(self, may_measure: bool) -> None:
        self._held = None
        self._measurements = self._measurements if may_measure else _MEASUREMENTS

    def step(self, monitor: Observer) -> Exit | None:
        if not self.wants_measurement:
            return super().step(monitor)
        self._measure()
        return None

    def recover(self, monitor: Observer) -> Exit | None:
        if self._may_measure and self._step is not None and self._idle < self.noise_patience:
            self._measure()
            return None
        ending = super().recover(monitor)
        is_learned = not (self._is_fresh or self._measured_at is self.point.x)
        if ending is Exit.STALLED and is_learned and self._restarts < _RESTARTS:
            self._begin_to_learn()
            self._restarts, self._search.penalties = self._restarts + 1, 0 * self.point.y
            self._solve()
            return None
        # A start whose slope is negligible needs a test, and no other method.
        is_level = self.dual_error * largest(self.sizes) <= _LEVEL * abs(self.merit)
        has_settled = self.previous is not None or is_level
        return Exit.NOISE_FLOOR if has_settled and self._is_feasible(monitor) else ending

    def curvature(self) -> tuple[Array, Callable[[Array], Matrix | None] | None]:
        measured, scaling = self._last_measured, self.problem.scaling
        if measured is None or self._measured_at is None or self.problem.is_differenced:
            return self.matrix, None
        is_near = max_norm((self.point.x - self._measured_at) / self.sizes) <= _STILL_VALID
        if not (is_near and self.sizes.size >= _PASSED_ON_FROM):
            return self.matrix, None
        return self.matrix, lambda _: scaling.unscaled(measured)

    @property
    def _has_biased_slopes(self) -> bool:
        """Whether the error of forward differences would show in the user's own units."""
        sizes, weight, _ = self.problem.scaling
        slope = max(max_norm(self.point.gradient / sizes), weight)
        return largest(self._errors() / sizes) > _BIASED_SLOPE * slope

    @property
    def _may_measure(self) -> bool:
        if self._measurements >= _MEASUREMENTS or self._is_constant or self.is_finishing:
            return False
        return self._measured_at is not self.point.x and self.violation <= NEARLY_FEASIBLE

    def _begin(self, seed: Array | None) -> None:
        self._measured_at: Array | None = None
        self._space: FreeSpace | None = None
        self._early = _EARLY * min(1.0, _EARLY_UP_TO / self.sizes.size) ** 3
        self._begin_to_learn()
        self._search.is_blind = seed is None
        if seed is not None and seed.shape == self.matrix.shape:
            self._adopt(seed, np.zeros(self.sizes.size + self.point.y.size, bool), _STORED_PROBES)

    def _begin_to_learn(self) -> None:
        """Start from the model whose step changes the most sensitive variable by its size."""
        slope = max_norm(self.point.gradient * self.sizes)
        self._model, self._is_fresh = ReinitialisedBFGS(self.sizes, slope or 1.0), True
        self.matrix, self._held = self._model.matrix, None

    def _adopt(self, matrix: Array, held: Mask | None, probes: int) -> None:
        """Take a Hessian that is known along what the `held` limits leave free. None means not."""
        self._model.load(matrix)
        self.matrix, self._held, self.probes = matrix, held, probes
        self._is_fresh = False

    def _free_space(self) -> FreeSpace:
        if self._space is None or self._space.point is not self.point:
            self._space = FreeSpace(self.problem, self.point, self.sizes, self.rise)
        return self._space

    def _measure(self) -> None:
        """Put the measured Hessian into the model, unless that would cost or show too much."""
        problem, space = self.problem, self._free_space()
        self._measured_at, self._held, self._early = self.point.x, None, 0.0
        self._measurements, self._last_measured = self._measurements + 1, None
        is_hidden = RISE_OVER_NOISE * EPSILON * abs(self.merit) > self.rise
        if is_hidden or len(space.basis) > self._most_measured:
            self._measurements = _MEASUREMENTS
            return
        directions = space.directions(self.matrix)
        if directions is not None and largest(self._bias(directions)) > _BIAS:
            problem.precision.switch_to_central()
            self.differentiate_again()
            directions = (space := self._free_space()).directions(self.matrix)
        if directions is None or not len(directions):
            return
        measured = self._measured(space, directions)
        if not (new := with_measurement(self.matrix, directions, measured, self.sizes, self.rise)):
            return
        matrix, is_convex, self._last_measured = new
        if not is_convex and self.gain <= NEARLY_SOLVED * self.scale:
            # The end is flat or a saddle, which the verdict tests. Long steps find only noise.
            self._measurements = _MEASUREMENTS
            self._search.radius = min(self._search.radius, LONGEST)
        # Values measure one side of each direction, so two probes test them.
        self._adopt(matrix, space.is_held if is_convex else None, 1 + problem.lacks_gradient)
        self._directions = space.directions(matrix)
        self._solve()
        self._nudge()

    @property
    def _most_measured(self) -> float:
        """How many directions a measurement can afford."""
        return BY_VALUES_UP_TO if self.problem.lacks_gradient else COMPLETE_UP_TO

    def _measured(self, space: FreeSpace, directions: Array) -> Array:
        return space.hessian(directions)

    def _nudge(self) -> None:
        """Turn the next step off any plane of symmetry, on which it could lead to a saddle."""
        step, directions, problem = self._step, self._directions, self.problem
        if step and directions is not None and self.gain > _NUDGE_FROM * self.rise:
            if (count := len(directions)) > 1:
                weights = irregular(count) * random_signs(2, count)[1] / sqrt(count)
                x = self.point.x + step.direction + (nudge := weights.dot(directions))
                # A nudge that is clipped to a bound breaks the rows, and then no step descends.
                clipped = nudge * ((x < problem.lower) | (x > problem.upper) | (step.z != 0))
                if not (step.y.size and np.count_nonzero(clipped)):
                    self._step = step._replace(direction=step.direction + nudge)

    def _errors(self) -> Array:
        """The errors of forward differences, from truncation and from rounding."""
        steps = FORWARD_STEP * np.maximum(abs(self.point.x), 1.0)
        errors: Array = 0.5 * steps * self.matrix.diagonal() + EPSILON * abs(self.merit) / steps
        return errors * self.problem.precision.is_forward

    def _bias(self, directions: Array) -> Array:
        """The error that forward differences cause along each of the `directions`, in rises."""
        bias: Array = abs(directions).dot(self._errors()) / self.rise
        return bias

    def _cubic_factor(self, move: Array, change: Array) -> float:
        """The curvature at a step's end over its mean, by a cubic fit (Zhang, Deng and Chen)."""
        old, new = self.previous, self.point
        if old is None or not (mean := dot(move, change)) > _CUBIC_FROM * abs(old.objective):
            return 1.0
        remainder = new.objective - old.objective - dot(old.gradient, move)
        if old.y.size:
            remainder += dot(old.y, new.constraints - old.constraints - old.jacobian.dot(move))
        return min(max(4 - 6 * remainder / mean, 1 / _CUBIC_RANGE), _CUBIC_RANGE)

    def _is_lost_in_differences(self, move: Array, change: Array) -> bool:
        """Whether the slopes' errors exceed both the expected and the seen change along a `move`.

        An update would divide those errors by the move's length, and spoil the multipliers.
        """
        error = FORWARD_STEP * dot(abs(move), abs(self.point.gradient))
        return abs(dot(move, change)) < error and dot(move, self.matrix.dot(move)) < error

    def _learn(self, move: Array, change: Array) -> None:
        if self.problem.is_differenced and self._is_lost_in_differences(move, change):
            return
        if self._held is not None and self._step is not None:
            expected, is_differenced = dot(move, self.matrix.dot(move)), self.problem.is_differenced
            agrees = expected / _AGREEMENT < dot(move, change) < _AGREEMENT * expected
            is_telling = (
                expected > _TELLING * self.rise and self.gain <= _RESTORING * self._step.curvature
            )
            if is_telling and not agrees:
                self._held = None
            elif not is_telling and (is_differenced or not agrees):
                return
        elif not self.problem.is_differenced:
            change = change * self._cubic_factor(move, change)
        self._model.update(move, change)
        self.matrix, self._is_fresh = self._model.matrix, False


def with_measurement(
    matrix: Array, directions: Array, measured: Array, sizes: Array, rise: float
) -> tuple[Array, bool, Array] | None:
    """B with the `measured` Hessian W along the `directions` P, whether W is convex, and
    the same matrix with W as it is.

    That is `B + C (|W| - PᵀB P) Cᵀ` with `C = B P (PᵀB P)⁻¹`, the block form of BFGS.
    """
    images = directions.dot(matrix)
    expected = images.dot(directions.T)
    _, duals, failed = lapack.dposv(expected, images)
    if failed or not all_finite(measured):
        return None
    relative = directions / sizes  # A negative curvature of one rise over one size is forgiven.
    values, vectors, _ = lapack.dsyev(measured / (2 * rise) + relative.dot(relative.T))
    curvatures = 2 * rise * np.maximum(abs(values), _LEAST_CURVATURE * values[-1])
    convex = (vectors * curvatures).dot(vectors.T)
    new = matrix + duals.T.dot(convex - expected).dot(duals)
    return 0.5 * (new + new.T), values[0] > 0, matrix + duals.T.dot(measured - expected).dot(duals)
