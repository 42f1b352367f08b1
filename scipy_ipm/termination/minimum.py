"""Whether a feasible point is a local minimum: confirmed, refuted by a lower point, or unknown.

A model that the values bear out, and that promises no more than the margin, confirms the point.
Every other model only proposes directions, and the values along them decide.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, all_finite, dot
from ..linalg.maps import Scaler
from ..linalg.matrix import Matrix, Sparse, column_maxima, is_finite
from ..problem.base import Point
from ..problem.probing import noise_in, probe_at
from ..status import Reason
from .active import ActiveSet
from .axes import LOCAL, Axes, measure_axes
from .case import Case, Hints, Lead
from .degenerate import degenerate_rows
from .directions import Direction, Directions, decrement, steepest
from .errors import ACCEPTABLE
from .hull import kink_sizes, surround
from .lagrangian import Lagrangian
from .model import BY_VALUES_UP_TO, LocalModel, complete_model, is_resolved
from .search import Found, Search
from .subspace import by_factorisation, by_lanczos, flat_curvature, no_descent
from .tolerance import NOISE_LEVELS, gradient_terms

_ROUNDS = 10  # of Newton's method, in which small gains may add up to the margin
_COMPLETE_UP_TO = 200  # directions, where a gradient or a Hessian is known
_WORTHWHILE = 1e-2  # of the margin: a round that gains less has got nowhere
_UNEXPLAINED = 100.0  # margins: a model that promises more in vain does not describe the functions
_ZOOM = 1e-3  # of the probes' rise, once or twice, where a model's promise is not kept
_VANISHED = 1e-6  # of its first value: an objective that has fallen so far is not near 0 by chance
_CRAWL = 0.3  # of the margin, which all those rounds together may gain
# Noise makes the model be measured again if it is this much of what was assumed, and of the rise.
_NOISIER, _QUIET = 3.0, 1e-5
_BEYOND_NOISE = 1e-2  # of the objective's magnitude or unit: no noise explains such a gain
_SAME_TERMS = 0.1  # new multipliers that change the gradient's terms by less keep the axes


class Finding(NamedTuple):
    """What the test of a point has found.

    Attributes
    ----------
    point : Point
        With the derivatives and the multipliers that the test used. It is the one given, or the
        end of Newton's steps from there that have gained less than the margin.
    lower : Point or None
        The lowest feasible point that it has seen, without derivatives.
    is_as_promised : bool
        Whether the model predicted the gain there.
    is_stationary : bool
        Whether the gradient is negligible, where the model alone did not decide.
    idle : Mask or None
        On a plateau, the variables that have no effect.
    """

    reason: Reason
    point: Point
    axes: Axes | None = None
    model: LocalModel | None = None
    lower: Point | None = None
    is_as_promised: bool = False
    is_stationary: bool = False
    idle: Mask | None = None

    @property
    def lead(self) -> Lead:
        """Where a stage should go on from a point that is not confirmed."""
        x = self.point.x if self.lower is None else self.lower.x
        if self.axes is None or self.lower is None:
            return Lead(x, np.zeros(x.size))
        moves, (scale, *_), curvature = (
            abs(x - self.point.x),
            self.axes.tolerance,
            self.axes.curvature,
        )
        has_moved = moves > abs(self.point.x)
        bends = np.where((curvature > 0) & ~has_moved, np.sqrt(scale / curvature), 0.0)
        return Lead(x, np.maximum(np.maximum(moves, abs(x)), bends) * (has_moved | (bends > 0)))


def examine(case: Case, point: Point, hints: Hints) -> Finding:
    """Test a feasible point that has finite derivatives."""
    found = _newton_rounds(case, point, hints)
    if not found.reason.confirms or found.axes is None:
        return found
    if np.count_nonzero(rows := degenerate_rows(case, found.point, found.axes)):
        unpriced, tolerance = found.point._replace(y=found.point.y * ~rows), found.axes.tolerance
        second = glance(case, unpriced, Hints(unpriced=rows))
        if second.lower and found.point.objective - second.lower.objective > tolerance.settled:
            return second._replace(point=found.point)
        if second.reason is Reason.UNDEFINED and not hints.has_converged:
            return second._replace(point=found.point)
    return found


def _newton_rounds(case: Case, point: Point, hints: Hints) -> Finding:
    """Take Newton's steps until they settle, or together have gained the margin."""
    noise: Array | None = None
    lowest = point
    for _ in range(_ROUNDS):
        found, noise = _round_with_noise(case, lowest, hints, noise, point.objective)
        if found.reason is Reason.ROUGH and found.axes is not None:
            if case.zoom == 1 and (kink := at_a_kink(case, found.point)) is not None:
                return kink
            if not (found.axes.tolerance.can_zoom and case.zoom > _ZOOM**2):
                break
            # In a curved valley the probes themselves may have left the quadratic part.
            case, hints = case._replace(zoom=case.zoom * _ZOOM), Hints(hints.hessian, is_noisy=True)
        elif found.reason is not Reason.UNSETTLED or found.model is None:
            return found
        elif (moved := _moved(case, found)) is None:
            return found._replace(reason=Reason.UNDEFINED)
        else:
            lowest, hints = moved, Hints(hints.hessian, basis=found.model.basis)
    # An objective that crawls towards 0 may never settle, and is judged by the margin alone.
    assert found.axes is not None
    (scale, margin, *_), gain = found.axes.tolerance, point.objective - lowest.objective
    is_crawling = (
        found.reason is Reason.UNSETTLED and found.is_stationary and gain < _CRAWL * margin
    )
    has_vanished = 0 < lowest.objective <= ACCEPTABLE * scale < _VANISHED * case.first_objective
    if has_vanished or (is_crawling and abs(lowest.objective) < 0.5 * scale):
        return found._replace(reason=Reason.NOISE_FLOOR)
    return found


def _moved(case: Case, found: Finding) -> Point | None:
    """The finding's lower point with its derivatives, if those are finite."""
    assert found.lower is not None
    moved = case.problem.differentiate(found.lower)
    return moved._replace(y=found.point.y, z=found.point.z) if moved.is_finite() else None


def glance(case: Case, point: Point, hints: Hints) -> Finding:
    """The first round alone, which may refute the point but settles nothing."""
    return _round_with_noise(case, point, hints, None, point.objective)[0]


def _round_with_noise(
    case: Case, point: Point, hints: Hints, noise: Array | None, first: float
) -> tuple[Finding, Array | None]:
    """One round, and the noise, which is measured when a result first depends on it."""
    known = np.zeros(point.y.size + 1) if noise is None else noise
    active, hessian = locate(case, point, hints, known)
    with closing(active):
        found, is_mismatched = None, active.axes.is_mismatched
        if noise is None:
            if not (hints.is_noisy or is_mismatched):
                if _is_beyond_doubt(found := _round(active, hessian, hints, known, first)):
                    return found, None
            noise, tolerance = measure_noise(active), active.axes.tolerance
            if _weighted(noise, active.point) > max(
                _NOISIER * tolerance.noise, _QUIET * tolerance.rise
            ):
                return _round_with_noise(case, active.point, hints, noise, first)
        if is_mismatched and _has_wrong_derivative(active):
            return Finding(Reason.WRONG_DERIVATIVE, point), noise
        return found or _round(active, hessian, hints, noise, first), noise


def locate(case: Case, point: Point, hints: Hints, noise: Array) -> tuple[ActiveSet, Matrix | None]:
    """The active set at a point, and the Lagrangian's Hessian if it is known."""
    for _ in range(2):  # the axes need multipliers, and their fit needs the axes
        hessian = _hessian(case, point, hints)
        axes = measure_axes(case, point, hessian, _weighted(noise, point))
        if hints.unpriced is not None:
            assert axes.point.jacobian is not None
            jacobian = Scaler(1.0 * ~hints.unpriced, None)(axes.point.jacobian)
            axes = axes._replace(point=axes.point._replace(jacobian=jacobian))
        active = ActiveSet(case, axes)
        before, point = gradient_terms(active.axes.point), active.point
        if not active.is_refitted:
            return active, hessian
        if not np.count_nonzero(abs(gradient_terms(point) - before) > _SAME_TERMS * before):
            break
        active.close()
    return active, _hessian(case, point, hints)


def measure_noise(active: ActiveSet) -> Array:
    """The noise in the objective and in each row."""
    problem, point = active.case.problem, active.point
    sizes = active.axes.steps / LOCAL
    return noise_in(problem, point.x, sizes, lambda values: values, point.y.size + 1)


def _hessian(case: Case, point: Point, hints: Hints) -> Matrix | None:
    problem = case.problem
    if problem.lacks_curvature:
        hessian = hints.hessian(point.y) if hints.hessian else None
    else:
        hessian = problem.hessian(point.x, point.y, 1.0)
        hessian = Sparse.zeros(point.x.size) if hessian is None else hessian
    return hessian if hessian is not None and is_finite(hessian) else None


def _weighted(noise: Array, point: Point) -> float:
    return noise.item(0) + dot(noise[1:], abs(point.y))


def _has_wrong_derivative(active: ActiveSet) -> bool:
    check = active.case.wrong_derivatives
    return check is not None and bool(check(active.point.x, active.axes.steps / LOCAL))


def _is_beyond_doubt(found: Finding) -> bool:
    """Whether the finding stands whatever the noise."""
    if found.reason in (Reason.UNBOUNDED, Reason.MINIMUM, Reason.PLATEAU):
        is_flat = found.model is not None and bool(np.count_nonzero(found.model.is_flat))
        return found.model is None or (found.model.is_quadratic and not is_flat)
    if found.reason not in (Reason.SLOPE, Reason.SADDLE) or found.lower is None:
        return False
    gain = found.point.objective - found.lower.objective
    return found.is_as_promised or gain > _BEYOND_NOISE * max(abs(found.point.objective), 1.0)


def _model(lagrangian: Lagrangian, hessian: Matrix | None, hints: Hints) -> LocalModel:
    """The complete model where that is affordable, and else one over a few directions."""
    active = lagrangian.active
    problem, margin = active.case.problem, active.axes.tolerance.margin
    is_cheap = hessian is not None or not problem.lacks_gradient
    if active.normals.is_dense or hessian is None:
        if (basis := active.basis(_COMPLETE_UP_TO if is_cheap else BY_VALUES_UP_TO)) is not None:
            return complete_model(lagrangian, basis, hessian, hints, False)
    if hints.is_convex and dot(active.residual, active.residual / flat_curvature(active)) < margin:
        return no_descent(active)
    active.hold_all()
    return by_lanczos(lagrangian) if hessian is None else by_factorisation(lagrangian, hessian)


def _round(
    active: ActiveSet, hessian: Matrix | None, hints: Hints, noise: Array, first: float
) -> Finding:
    """Measure the model, and search along what it proposes. Gains count from the value `first`."""
    axes, lagrangian, tolerance = active.axes, Lagrangian(active), active.axes.tolerance
    margin = tolerance.margin - (first - active.point.objective)
    if tolerance.is_swamped:
        return Finding(Reason.SWAMPED, active.point, axes)
    model, down = _model(lagrangian, hessian, hints), steepest(active)
    found = Finding(Reason.ROUGH, active.point, axes, model)
    if model.is_definite and active.gap <= margin and down.gain <= margin:
        if decrement(model) <= tolerance.settled:
            return _confirmed(found)
    search, best, promise, is_blocked = Search(active, noise[1:]), Found(0.0, None), 0.0, False
    for reason, direction in _proposals(lagrangian, model, down):
        trial = search.along(direction)
        if trial.is_endless:
            return found._replace(reason=Reason.UNBOUNDED, lower=trial.point)
        if trial.gain > margin:
            return found._replace(
                reason=reason, lower=trial.point, is_as_promised=trial.is_as_promised
            )
        least = max(tolerance.settled, 0.0 if direction.gain else _WORTHWHILE * margin)
        best = trial if trial.gain > max(best.gain, least) else best
        promise = max(promise, direction.gain)
        is_blocked |= trial.is_blocked and direction.gain > margin
    found = found._replace(is_stationary=active.is_stationary(model.is_quadratic))
    # Where the model is no quadratic, as beside a logarithm's bound, small gains lead nowhere.
    is_aimless = (
        found.is_stationary
        and not model.is_quadratic
        and best.gain < tolerance.rise / active.case.zoom
    )
    if best.point is not None and not is_aimless:
        return found._replace(reason=Reason.UNSETTLED, lower=best.point)
    if is_blocked or not all_finite(model.curvatures):
        return found._replace(reason=Reason.UNDEFINED)
    # The searches have found nothing. That counts if the model was sound, or if there is no slope.
    is_convex = model.is_quadratic and not np.count_nonzero((model.curvatures < 0) & ~model.is_flat)
    is_sound = is_convex and promise <= tolerance.margin and is_resolved(lagrangian, model)
    is_level = found.is_stationary and (model.is_quadratic or not tolerance.is_far_out)
    if is_sound or (is_level and promise <= _UNEXPLAINED * tolerance.margin):
        return _confirmed(found) if promise <= margin else found._replace(reason=Reason.NOISE_FLOOR)
    return found


def _proposals(
    lagrangian: Lagrangian, model: LocalModel, down: Direction
) -> Iterator[tuple[Reason, Direction]]:
    """The directions to search, the most likely first."""
    active = lagrangian.active
    margin, saddles = active.axes.tolerance.margin, active.case.options.saddles
    if all_finite(model.curvatures):
        directions = Directions(lagrangian, model)
        yield from ((Reason.SLOPE, ray) for ray in directions.rays())
        if (newton := directions.newton()).gain:
            yield Reason.SLOPE, newton
        if saddles:
            yield from ((Reason.SADDLE, direction) for direction in directions.negative())
            yield from ((Reason.SADDLE, direction) for direction in directions.softest())
    if down.gain > margin:
        yield Reason.SLOPE, down._replace(gain=0.0)


def _confirmed(found: Finding) -> Finding:
    """The finding of a minimum, with what a user should know of it."""
    assert found.axes is not None
    point, (_, tolerance, curvature, _, reach, _) = found.point, found.axes
    assert point.gradient is not None and point.jacobian is not None and found.model is not None
    if np.count_nonzero(found.model.is_flat):
        change = (abs(point.gradient) + curvature * reach) * reach
        idle = (change <= tolerance.margin) & (column_maxima(point.jacobian) == 0)
        if np.count_nonzero(idle):
            return found._replace(reason=Reason.PLATEAU, idle=idle)
    is_noisy = 2 * NOISE_LEVELS * tolerance.noise > tolerance.margin
    return found._replace(reason=Reason.NOISE_FLOOR if is_noisy else Reason.MINIMUM)


def at_a_kink(case: Case, point: Point) -> Finding | None:
    """The finding by the gradients around the point; None if no kink is near."""
    if not case.options.kinks or (sizes := kink_sizes(case, point)) is None:
        return None
    outcome = surround(case, point, sizes)
    if not isinstance(outcome, Lead):
        return Finding(Reason.KINK, outcome)
    lower = None if outcome.x is point.x else probe_at(case.problem, outcome.x)
    return Finding(Reason.ROUGH, point, lower=lower)
