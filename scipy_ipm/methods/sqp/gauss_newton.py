"""SQP for a sum of squares, whose Hessian is `JᵀJ` plus a part S that is learned and measured."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np
from scipy.linalg import lapack

from ...arrays import EPSILON, TINY, Array, Mask, dot, largest, max_norm, squared, two_norm
from ...derivatives.precision import CENTRAL_STEP, FORWARD_STEP
from ...linalg.matrix import to_dense
from ...model.free_space import FreeSpace
from ...model.tolerance import VARIATION_FRACTION
from ...problem.base import Problem
from ...problem.scaled import Scaled
from ...tolerances import NOISE_MARGIN
from .quasi_newton import QuasiNewtonSQP
from .search import NEARLY_EXACT, Trial
from .trust_region import Model, TrustRegion

# In the metric, no variable's size counts for less than this fraction of the strongest one's. A
# variable with little effect could otherwise leap to where it has none.
_LEAST_WEIGHT = 0.3
# A variable's weight times its size is at most this multiple of its largest effect so far. A factor
# that must grow by many decades would otherwise be held to the weight that it had when small.
_REMEMBERED = 10.0
# A step is taken back if a variable's effect shrinks by this factor more than the residuals do. It
# has then led to a plateau. That happens at most so often, and cuts the radius to this fraction.
_LOST_EFFECT, _RETREATS, _RETREAT = 30.0, 6, 0.25
# JᵀJ gets these fractions of its diagonal and of the metric, which outweigh its rounding.
_RIDGE, _LEAST_RIDGE = 1e-14, 1e-22
# It also gets enough that the errors of differences move x by at most its sizes. With less than the
# first fraction of the objective left to gain, they may move it by only the second fraction.
_NEAR_THE_END, _DRIFT = 0.1, 1e-2
_LEAST_TERMS = 1e-6  # The residuals' terms count as at least this fraction of the first residuals.
_LEAST_CURVATURE = 1e-12  # No flipped eigenvalue is left below this fraction of the largest.
# A measured S is outdated once it misses a step's curvature by the first fraction. A step says
# nothing of that if it changes f by less than the second fraction of the rise.
_OUTDATED, _TELLING = 0.25, 0.04
_SLOW = 0.8  # S is used only after a step that leaves more than this fraction of the objective.
# Residuals below this fraction of their terms have vanished, as rounding hides their curvature.
# While they are falling to zero, the scale is that of residuals of the second fraction.
_VANISHED, _VANISHING, _NEARLY_ALL = 1e-7, 3e-3, 0.9
_EARLY = 1e-4  # S is measured when this fraction of the scale is left to gain.
_LAST_LENGTH = 1e-3  # A Newton step of fewer sizes than this leaves too little for another.
_BY_COLOURS_FROM = 10  # With more directions, a sparse Hessian is measured whole.


class GaussNewtonSQP(QuasiNewtonSQP):
    """The method of Levenberg and Marquardt, with the secant term of Dennis, Gay and Welsch."""

    _search: TrustRegion
    _retreats, _uses_secant, _has_biased_slopes = 0, False, False
    _last_gain = 0.0
    _frozen: tuple[Array, Problem] | None = None

    @property
    def probed(self) -> Problem:
        x, problem = self.point.x, self.problem
        if self._frozen is None or self._frozen[0] is not x:
            self._frozen = x, problem.inner.frozen_at(problem.inner_x(x))
        return self._frozen[1]

    @property
    def is_measured(self) -> bool:
        return self._has_vanished or super().is_measured

    @property
    def wants_measurement(self) -> bool:
        """An early measurement may be outdated at the end, so it waits if that is one step away."""
        near = self.near * self.scale
        is_due = self.gain <= near or squared(self.gain) > near * self._last_gain
        return is_due and super().wants_measurement

    @property
    def user_error(self) -> float:
        """The step that is left, in sizes. Those who fit want x, and have no unit for slopes."""
        return self.length if self.gain > EPSILON * self.scale else 0.0

    @property
    def _predicts_slopes(self) -> bool:
        return self.length <= _LAST_LENGTH and self.violation <= NEARLY_EXACT

    @property
    def _has_vanished(self) -> bool:
        objective = self.point.objective
        is_vanishing = _NEARLY_ALL * objective < self.gain <= self._early * self.scale + self.rise
        return is_vanishing or objective <= _VANISHED**2 * self._variation

    @property
    def _variation(self) -> float:
        """The cost of residuals as large as their terms. It stays positive if x tends to 0."""
        return max(0.5 * squared(self._terms), _LEAST_TERMS**2 * self._first_objective)

    @property
    def _rounding(self) -> float:
        """The error in the objective, to which each residual adds its own at random."""
        return EPSILON * self._terms * sqrt(2 * self.point.objective / self._fit.residuals.size)

    def differentiate_again(self) -> None:
        self._linearise()
        self._build()
        self._frozen = None
        super().differentiate_again()

    def _begin(self, seed: Array | None) -> None:
        self._subproblem.is_scaled = False
        self._search = TrustRegion(self.problem, self.point, self._subproblem)
        self._largest_norms, self._largest_effects = np.zeros((2, self.sizes.size))
        self._first_sizes = self._least_sizes
        self._linearise()
        super()._begin(None)  # An earlier solve's S belongs to its own residuals.
        self._search.is_blind, self._early = False, _EARLY
        radius = two_norm(self._search.model.metric * self.point.x)
        self._search.trust_radius = max(radius, sqrt(2 * self.point.objective)) or 1.0

    def _begin_to_learn(self) -> None:
        self._secant, self._uses_secant = np.zeros(self._square.shape), False
        self._is_fresh, self._held = True, None
        self._build()

    def _adopt(self, matrix: Array, held: Mask | None, probes: int) -> None:
        self._secant, self._uses_secant = matrix - self._square, True
        self._held, self.probes, self._is_fresh = held, probes, False
        self._build()

    def _linearise(self) -> None:
        """Take the residuals and `JᵀJ` at the iterate."""
        problem = self.problem
        self._fit = problem.inner.linearised(problem.inner_x(self.point.x))
        sizes, weight, _ = problem.scaling
        self._square = to_dense(self._fit.square()) * (weight * sizes * sizes[:, None])
        self._norms = np.sqrt(self._square.diagonal())
        self._terms = two_norm(self._norms * self.point.x)  # These cancel in the residuals.
        # A variable that has shrunk, and yet has kept its effect, has a new size.
        lengths = sqrt(2 * self._variation) / self._norms
        self._least_sizes = np.fmin(self._first_sizes, np.where(lengths > 0, lengths, inf))
        self.sizes = np.maximum(abs(self.point.x), self._least_sizes)

    def _build(self) -> None:
        """Set the `matrix`, and the metric: each column's largest norm so far (Moré)."""
        square, norms = self._square, self._norms
        self._largest_effects = np.maximum(self._largest_effects, norms * self.sizes)
        self._largest_norms = np.maximum(self._largest_norms, norms)
        most = _REMEMBERED * self._largest_effects / self.sizes
        self._largest_norms = np.minimum(self._largest_norms, most)
        least = (_LEAST_WEIGHT * largest(norms * self.sizes) or 1.0) / self.sizes
        metric = np.maximum(self._largest_norms, least)
        matrix = square.copy()
        ridge = _RIDGE * norms**2 + _LEAST_RIDGE * metric**2
        if self.problem.is_differenced:
            drift = _DRIFT if self.gain < _NEAR_THE_END * self.point.objective else 1.0
            step = FORWARD_STEP if self.problem.precision.is_forward else CENTRAL_STEP
            ridge += self._rounding / (step * drift) / self.sizes**2
        matrix.flat[:: norms.size + 1] += ridge
        if self._uses_secant:
            if not lapack.dpotrf(whole := matrix + self._secant)[1]:
                matrix = whole
            elif self.point.y.size:  # S holds the rows' curvature too, and cannot be dropped.
                values, vectors, _ = lapack.dsyev(whole / (units := metric * metric[:, None]))
                values = np.maximum(abs(values), _LEAST_CURVATURE * max_norm(values))
                matrix, self._held = (vectors * values).dot(vectors.T) * units, None
            else:
                self._held = None
        self.matrix = matrix
        self._search.model = Model(matrix, metric, NOISE_MARGIN * self._rounding, self._bend)

    def _bend(self, x: Array, move: Array) -> Array:
        problem, fit = self.problem, self._fit
        sizes, weight, _ = problem.scaling
        change = fit.weights * (problem.inner.residuals(problem.inner_x(x)) - fit.given)
        change -= fit.jacobian.dot(sizes * move)
        pull: Array = weight * sizes * fit.jacobian.T.dot(change)
        return pull

    def _takes_back(self, trial: Trial) -> bool:
        if self._retreats >= _RETREATS:
            return False
        problem, old = self.problem, self.point
        sizes, weight, _ = problem.scaling
        norms = problem.inner.linearised(problem.inner_x(trial.x)).norms() * sizes * sqrt(weight)
        effects = norms * np.maximum(abs(trial.x), self._least_sizes)
        expected = self._norms * self.sizes * sqrt(min(trial.objective / (old.objective + TINY), 1))
        if not np.count_nonzero(_LOST_EFFECT * effects < expected):
            return False
        self._retreats += 1
        self._retreat(trial, _RETREAT)
        return True

    def _retreat(self, trial: Trial, fraction: float) -> None:
        search = self._search
        search.trust_radius = fraction * two_norm(search.model.metric * (trial.x - self.point.x))

    def _learn(self, move: Array, change: Array) -> None:
        old, before, (sizes, weight, _) = self._fit, self.previous, self.problem.scaling
        assert before is not None
        was_measured, self._last_gain = self._held is not None, self.gain
        self._linearise()
        # This is what S should make of the move: the change that JᵀJ does not explain.
        wanted = change - weight * sizes * old.jacobian.T.dot(self._fit.residuals - old.residuals)
        image, curvature = self._secant.dot(move), dot(move, change)
        found, expected = dot(move, wanted), dot(move, image)
        if was_measured and abs(found - expected) > _OUTDATED * (
            abs(curvature) + _TELLING * self.rise
        ):
            self._held = None
        is_slow = self.point.objective > _SLOW * before.objective
        is_better = is_slow and abs(found - expected) < abs(found)
        self._uses_secant = is_better or self._held is not None or bool(before.y.size)
        if curvature > 0 and (self._held is None or curvature > self.rise):
            factor = min(abs(found / expected), 1.0) if expected and self._held is None else 1.0
            error = (wanted - factor * image) / curvature
            half = (error - (0.5 * dot(error, move) / curvature) * change)[:, None] * change
            self._secant = factor * self._secant + half + half.T
        self._is_fresh = not self._uses_secant
        self._build()

    def _measured(self, space: FreeSpace, directions: Array) -> Array:
        frozen = Scaled(self.probed, self.problem.scaling)
        if frozen.lacks_curvature or len(directions) <= _BY_COLOURS_FROM:
            return space.on(frozen).hessian(directions)
        hessian = frozen.hessian(self.point.x, self.point.y, 1.0)
        assert hessian is not None
        measured: Array = directions.dot(hessian.dot(directions.T))
        return measured

    @property
    def _most_measured(self) -> float:
        return super()._most_measured if self.probed.lacks_curvature else inf

    def _nudge(self) -> None:
        """The Hessian is measured so near the end that no saddle can lie in between."""

    def _errors(self) -> Array:
        """The errors of forward differences in `Jᵀr`, from truncation and from rounding."""
        steps = FORWARD_STEP * np.maximum(abs(self.point.x), 1.0)
        errors: Array = 0.5 * steps * abs(self._secant.diagonal()) + self._rounding / steps
        return errors * (self.problem.precision.is_forward and not self._has_vanished)

    def _scale(self, gain: float) -> float:
        objective = self.point.objective
        variation = max(self._first_objective - objective, self._variation)
        least = _VANISHED**2 * self._variation
        if gain > _NEARLY_ALL * objective and self.length <= _LAST_LENGTH:
            unit = VARIATION_FRACTION * self.problem.scaling.objective  # The verdict allows this.
            least = max(least, min(_VANISHING**2 * self._variation, unit))
        return max(min(objective, variation), least) or 1.0
