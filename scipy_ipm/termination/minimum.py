"""Whether a feasible point is a local minimum: confirmed, refuted by a lower point, or unknown.

A model that the values bear out, and that promises no more than the margin, confirms the point.
Every other model only proposes directions, and the values along them decide.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, all_finite, dot
from ..linalg.matrix import Matrix, Sparse, column_maxima, is_finite
from ..problem.base import Point
from ..problem.probing import noise_in, probe_at
from ..status import Reason
from .active import ActiveSet
from .axes import LOCAL, Axes, measure_axes
from .case import Case, Hints, Lead
from .directions import Direction, Directions, decrement, steepest
from .hull import kink_sizes, surround
from .lagrangian import Lagrangian
from .model import BY_VALUES_UP_TO, LocalModel, complete_model, random_signs
from .search import Found, Search
from .subspace import by_factorisation, by_lanczos, flat_curvature, no_descent
from .tolerance import NOISE_LEVELS, gradient_terms

_ROUNDS = 6  # of Newton's method, in which small gains may add up to the margin
_COMPLETE_UP_TO = 200  # directions, where a gradient or a Hessian is known
_WORTHWHILE = 1e-2  # of the margin: a round that gains less has got nowhere
_UNEXPLAINED = 100.0  # margins: a model that promises more in vain does not describe the functions
_NOISIER = 3.0  # than was assumed, from which the model is measured again
_BEYOND_NOISE = 1e-2  # of the objective's magnitude or unit: no noise explains such a gain
_SAME_TERMS = 0.1  # new multipliers that change the gradient's terms by less keep the axes
_FURTHER, _FADED = 10.0, 0.3  # a longer probe, and the part of its curvature that a kink loses


class Finding(NamedTuple):
    """What the test of a point has found.

    Attributes
    ----------
    point : Point
        The point, with the derivatives and the multipliers that the test used.
    lower : Point or None
        The lowest feasible point that it has seen, without derivatives.
    is_as_promised : bool
        Whether the model predicted the gain there.
    closer : callable
        From a confirmed point, it takes Newton's step. It gives None if that gains nothing.
    idle : Mask or None
        On a plateau, the variables that have no effect.
    """

    reason: Reason
    point: Point
    axes: Axes | None = None
    model: LocalModel | None = None
    lower: Point | None = None
    is_as_promised: bool = False
    closer: Callable[[], Point | None] = lambda: None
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
    noise, first, lowest = np.zeros(point.y.size + 1), None, point
    is_measured = False
    for _ in range(_ROUNDS):
        active, hessian = locate(case, lowest, hints, noise)
        with closing(active):
            if active.axes.is_mismatched and first is None and _has_wrong_derivative(active):
                return Finding(Reason.WRONG_DERIVATIVE, point, active.axes)
            gained = point.objective - lowest.objective
            found = None
            if is_measured or not hints.is_noisy:
                found = _round(active, hessian, hints, noise, gained)
            if not is_measured and (found is None or not _is_beyond_doubt(found)):
                is_measured, noise = True, measure_noise(active)
                if _weighted(noise, active.point) > _NOISIER * active.axes.tolerance.noise:
                    continue
            found = found or _round(active, hessian, hints, noise, gained)
            first = first or found
            if found.reason is not Reason.UNSETTLED:
                break
            assert found.lower is not None
            hints = hints._replace(basis=found.model and found.model.basis)
            moved = case.problem.differentiate(found.lower)
            if not moved.is_finite():
                break
            lowest = moved._replace(y=found.point.y, z=found.point.z)
    assert first is not None and found is not None
    if found.reason is Reason.UNSETTLED:
        found = found._replace(reason=Reason.NOISE_FLOOR)
    if found.reason in (Reason.NOISE_FLOOR, Reason.ROUGH):
        found = at_a_kink(case, first.point) or found
    if found.reason is Reason.KINK or found is first:
        return found
    return found._replace(point=first.point)


def locate(case: Case, point: Point, hints: Hints, noise: Array) -> tuple[ActiveSet, Matrix | None]:
    """The active set at a point, and the Lagrangian's Hessian if it is known."""
    for _ in range(2):  # the axes need multipliers, and their fit needs the axes
        hessian = _hessian(case, point, hints)
        active = ActiveSet(case, measure_axes(case, point, hessian, _weighted(noise, point)))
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
    active: ActiveSet, hessian: Matrix | None, hints: Hints, noise: Array, gained: float
) -> Finding:
    """Measure the model, and search along what it proposes. Earlier rounds have `gained` a little."""
    axes, lagrangian = active.axes, Lagrangian(active)
    found, margin = Finding(Reason.ROUGH, active.point, axes), axes.tolerance.margin - gained
    if axes.tolerance.is_swamped:
        return found._replace(reason=Reason.SWAMPED)
    model = _model(lagrangian, hessian, hints)
    found = found._replace(model=model, closer=partial(_closer, lagrangian, model, noise))
    down = steepest(active)
    if model.is_definite and max(decrement(model) + active.gap, down.gain * _WORTHWHILE) <= margin:
        return _confirmed(found)
    search, best, is_blocked, promise = Search(active, noise[1:]), Found(0.0, None), False, 0.0
    for reason, direction in _proposals(lagrangian, model, down):
        trial = search.along(direction)
        if trial.is_endless:
            return found._replace(reason=Reason.UNBOUNDED, lower=trial.point)
        if trial.gain > margin:
            return found._replace(
                reason=reason, lower=trial.point, is_as_promised=trial.is_as_promised
            )
        best, promise = max(best, trial, key=lambda seen: seen.gain), max(promise, direction.gain)
        is_blocked |= trial.is_blocked and direction.gain > margin
    if is_blocked or not all_finite(model.curvatures):
        return found._replace(reason=Reason.UNDEFINED)
    if not model.is_quadratic and (axes.tolerance.is_far_out or _fades(lagrangian, model)):
        return found
    if promise <= margin:
        return _confirmed(found)
    is_moving = best.gain > max(_WORTHWHILE * margin, NOISE_LEVELS * axes.tolerance.noise)
    reason = Reason.NOISE_FLOOR if promise <= _UNEXPLAINED * margin else Reason.ROUGH
    reason = Reason.UNSETTLED if is_moving else reason
    return found._replace(reason=reason, lower=best.point)


def _closer(lagrangian: Lagrangian, model: LocalModel, noise: Array) -> Point | None:
    with closing(active := lagrangian.active):
        newton = Directions(lagrangian, model).newton()
        if not newton.gain > active.axes.tolerance.noise:
            return None
        return Search(active, noise[1:]).lower(newton.step, newton.gain)


def _proposals(
    lagrangian: Lagrangian, model: LocalModel, down: Direction
) -> Iterator[tuple[Reason, Direction]]:
    """The directions to search, the most likely first."""
    active = lagrangian.active
    margin, saddles = active.axes.tolerance.margin, active.case.options.saddles
    if all_finite(model.curvatures):
        directions = Directions(lagrangian, model)
        yield from ((Reason.SLOPE, ray) for ray in directions.rays())
        if (newton := directions.newton()).gain > _WORTHWHILE * margin:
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


def _fades(lagrangian: Lagrangian, model: LocalModel) -> bool:
    """Whether a second difference fails to grow with the square of its step, as at a kink."""
    axes, curved = lagrangian.active.axes, model.basis[~model.is_flat]
    if not curved.size:
        return False
    direction = random_signs(1, len(curved))[0].dot(
        curved / np.maximum(abs(curved / axes.steps).max(axis=1), 1.0)[:, None]
    )
    near, far = abs(lagrangian.differences(np.outer((1.0, _FURTHER), direction))[1])
    return bool(
        near > _FURTHER * NOISE_LEVELS * axes.tolerance.noise and far < _FADED * _FURTHER**2 * near
    )


def at_a_kink(case: Case, point: Point) -> Finding | None:
    """The finding by the gradients around the point; None if no kink is near."""
    if (sizes := kink_sizes(case, point)) is None:
        return None
    outcome = surround(case, point, sizes)
    if not isinstance(outcome, Lead):
        return Finding(Reason.KINK, outcome)
    lower = None if outcome.x is point.x else probe_at(case.problem, outcome.x)
    return Finding(Reason.ROUGH, point, lower=lower)
