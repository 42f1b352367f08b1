"""The active limits at a point, and their multipliers: the rows', and then the bounds'.

A limit's width is the change in it over one step of the variables.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..arrays import EPSILON, Array, Mask, dot, max_norm, scatter, two_norm
from ..linalg.matrix import row_maxima, to_dense
from ..linalg.qp import nonnegative_least_squares
from ..tolerances import NOISE_MARGIN
from .context import SolveContext
from .normals import Normals
from .steps import LOCAL, ProbeSteps
from .system import DEPENDENT
from .tolerance import gradient_terms

# Multipliers are kept if their residual is within this fraction of the rise, and complementarity
# within this fraction of the margin. The sparse fit counts this fraction of a width as no gap.
_FIT_TOLERANCE = 0.3
_NEAR = 30.0  # A limit more than this many widths away gets no multiplier.
_CLEAR_MULTIPLIER = 10.0  # A multiplier is clear at this many times the error that x may cause.
_MIN_ERROR = 1e-3  # A multiplier's error, over one width, is at least this fraction of the rise.
_STATIONARY = 10.0  # A converged method may leave a slope of this many margins per size.
_EXCHANGES = 8  # The sparse fit pivots at most this often, as a method's guess is nearly right.


class ActiveSet:
    """Fits multipliers of the right sign, and holds the limits where they are clearly not zero.

    Attributes
    ----------
    point : Point
        The probes' point, with the fitted multipliers.
    is_refitted : bool
        Whether the multipliers were fitted anew, and not taken from the given point.
    below, above : Array
        The room to each limit. It is 0 on the side where one is violated.
    gap : float
        The decrease in the objective, to first order, if all limits with a multiplier are reached.
    is_held : Mask
        The limits that trial points keep. The others stay inequalities.
    """

    def __init__(self, context: SolveContext, probes: ProbeSteps) -> None:
        problem, point, rise = context.problem, probes.point, probes.tolerance.rise
        self.context, self.probes, self.point, m = context, probes, point, point.y.size
        self.normals = Normals(point.jacobian, probes.steps, context)
        self.lower = np.concatenate((problem.row_lower, problem.lower))
        self.upper = np.concatenate((problem.row_upper, problem.upper))
        values = np.concatenate((point.constraints, point.x))
        self.widths = self.normals.widths
        self.is_equality = self.upper - self.lower <= DEPENDENT * self.widths
        self.below = np.maximum(values - self.lower, 0.0) * ~self.is_equality
        self.above = np.maximum(self.upper - values, 0.0) * ~self.is_equality

        given = np.concatenate((point.y, point.z))
        multipliers = np.where(self._gaps(given) <= _NEAR * self.widths, given, 0.0)
        # Where large terms cancel, the error in the normals may hide a residual of this size.
        cancelled = DEPENDENT * two_norm(gradient_terms(point) * probes.steps)
        error = max(two_norm(self._residual(multipliers)), cancelled)
        cost = dot(abs(multipliers), self._gaps(multipliers))
        is_near = (np.minimum(self.below, self.above) <= _NEAR * self.widths) & (self.widths > 0)
        needs_fit = (
            context.is_precise
            or error > _FIT_TOLERANCE * rise
            or cost > _FIT_TOLERANCE * probes.tolerance.margin
        )
        self.is_refitted = needs_fit and bool(np.count_nonzero(is_near))
        if self.is_refitted:
            fit = self._dense_fit if self.normals.is_dense else self._sparse_fit
            multipliers = fit(multipliers, is_near)
        # An equality that is violated within the tolerance may lower f by being met exactly.
        self.below[:m] = np.maximum(point.constraints - problem.row_lower, 0.0)
        self.above[:m] = np.maximum(problem.row_upper - point.constraints, 0.0)
        self.multipliers, gaps = multipliers, self._gaps(multipliers)
        self.point = point._replace(y=multipliers[:m], z=multipliers[m:])
        self.residual = self._residual(multipliers) / probes.steps
        self.gap = dot(abs(multipliers), gaps)

        self.is_held = self.is_equality
        if np.count_nonzero(multipliers):
            # A decrease of one margin can move a variable by a few steps, and so change its slope.
            drift = probes.steps**2 * np.sqrt(probes.curvature * rise)
            errors = np.concatenate((row_maxima(point.jacobian, drift), drift)) + rise * gaps
            errors = np.maximum(errors / self.widths, _MIN_ERROR * rise)
            is_clear = abs(multipliers) * self.widths > _CLEAR_MULTIPLIER * errors
            is_reached = abs(multipliers) * gaps <= probes.tolerance.margin
            self.is_held = self.is_equality | is_clear & is_reached
            if self.normals.is_dense and np.count_nonzero(self.is_held & ~self.is_equality):
                # Where a step is far too short, a small residual can hide a wrong sign.
                is_reversed = self._balanced(multipliers, self.is_held) * multipliers < 0
                self.is_held = self.is_equality | self.is_held & ~is_reversed

    def close(self) -> None:
        """Release the factorisations."""
        self.normals.close()

    def is_stationary(self, allows_noise: bool) -> bool:
        """Whether the Lagrangian's gradient is negligible over the variables' sizes.

        A slope that noise hides counts as none if the objective has vanished in that noise, or if
        it is differenced or noisy and the caller `allows_noise`.
        """
        problem, (point, tolerance, curvature, steps, *_) = self.context.problem, self.probes
        sizes = np.maximum(problem.precision.scales(point.x), steps / LOCAL)
        # A logarithm curves sharply over its distance to a bound, and is judged over that.
        room = np.minimum(self.below, self.above)[point.y.size :]
        is_sharp = (room < steps) | (room < steps / LOCAL) & (curvature > 0)
        sizes = np.where(is_sharp, np.maximum(room, steps), sizes)
        errors = EPSILON * (
            gradient_terms(self.point) + curvature * abs(point.x + problem.precision.offset)
        )
        is_within_noise = abs(point.objective) <= NOISE_MARGIN * tolerance.noise
        is_rough = problem.is_differenced or tolerance.has_noise
        if self.context.probe_scale == 1 and (is_within_noise or (allows_noise and is_rough)):
            errors += tolerance.noise / steps
        elif problem.is_differenced:
            errors += EPSILON * abs(point.objective) / steps
        residual = self.residual
        if np.count_nonzero(self.is_held[: point.y.size]):  # The multipliers need not be the best.
            residual = np.where(
                self.is_held[point.y.size :],
                residual,
                self.normals.tangent(residual, self.is_held) / steps**2,
            )
        slopes = np.maximum(abs(residual) - NOISE_MARGIN * errors, 0.0)
        allowed = tolerance.margin - NOISE_MARGIN * tolerance.noise
        return max_norm(slopes * sizes) <= _STATIONARY * allowed + tolerance.noise

    def basis(self, most: int) -> Array | None:
        """The moves along the held limits, orthonormal in steps; None if there are over `most`."""
        if np.count_nonzero(~self.is_held[self.point.y.size :]) > most + self.point.y.size:
            return None
        scaled = self.normals.projector(self.is_held).basis(most)
        return None if scaled is None else self.normals.moves(scaled, self.is_held)

    def _gaps(self, multipliers: Array) -> Array:
        return np.where(multipliers > 0, self.above, np.where(multipliers < 0, self.below, 0.0))

    def _residual(self, multipliers: Array) -> Array:
        m = self.point.y.size
        return (
            self.point.lagrangian_gradient(multipliers[:m]) + multipliers[m:]
        ) * self.probes.steps

    def _balanced(self, multipliers: Array, is_used: Mask) -> Array:
        """The multipliers, of either sign, once these limits have absorbed the residual."""
        (rows, free), y = self.normals.parts(is_used), multipliers[: self.point.y.size].copy()
        change = self.normals.projector(is_used).split(-self._residual(multipliers)[free])[1]
        y[rows] += change / self.widths[: y.size][rows]
        return np.concatenate((y, -self.point.lagrangian_gradient(y)))

    def _dense_fit(self, guess: Array, is_near: Mask) -> Array:
        """The multipliers with the least `|residual|² + Σ (multiplier gap)²`."""
        point, steps, widths = self.point, self.probes.steps, self.widths
        up = np.flatnonzero(is_near & (self.above <= _NEAR * widths))
        down = np.flatnonzero(is_near & (self.below <= _NEAR * widths))
        limits, signs = np.concatenate((up, down)), np.repeat([1.0, -1.0], [up.size, down.size])
        signs /= widths[limits]
        normals = np.concatenate((to_dense(point.jacobian), np.eye(steps.size)))[limits]
        # A floor on the gaps keeps huge multipliers from exploiting the error in dependent rows.
        gaps = np.concatenate((self.above[up], self.below[down])) * abs(signs) + DEPENDENT
        system = np.concatenate(((normals * steps).T * signs, np.diag(gaps)))
        target = np.concatenate((-point.gradient * steps, np.zeros(limits.size)))
        if not (size := max_norm(target)):
            return 0 * guess
        with suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
            found = nonnegative_least_squares(system, target / size)[0]
            return scatter(limits, size * found * signs, guess.size)
        return guess

    def _sparse_fit(self, guess: Array, is_near: Mask) -> Array:
        """The least change to the `guess` that leaves the least residual, by block pivoting."""
        m, rise = self.point.y.size, self.probes.tolerance.rise
        is_reached = is_near & (np.minimum(self.below, self.above) <= _FIT_TOLERANCE * self.widths)
        sides = np.where(self.above < self.below, 1.0, -1.0) * ~self.is_equality
        is_used = self.is_equality | is_reached & ((guess != 0) | (not np.count_nonzero(guess)))
        best, least = guess, np.inf
        for _ in range(_EXCHANGES):
            self.normals.close()  # Only the last factorisation can be reused.
            multipliers = self._balanced(guess * is_used, is_used)
            multipliers[m:] *= is_reached[m:] & (is_used[m:] | (multipliers[m:] * sides[m:] > 0))
            is_wrong = multipliers * sides < 0
            multipliers[is_wrong] = 0.0
            residual = self._residual(multipliers)
            if (error := two_norm(residual)) < least:
                best, least = multipliers, error
            is_blocking = is_reached & (
                sides * self.normals.changes(-residual * self.probes.steps) > 0
            )
            wanted = is_used & ~is_wrong
            if not np.count_nonzero(is_wrong):
                wanted |= is_blocking | (multipliers != 0)
            if error <= _MIN_ERROR * rise or np.array_equal(wanted, is_used):
                break
            is_used = wanted
        return best
