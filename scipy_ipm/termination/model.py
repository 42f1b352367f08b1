"""The quadratic model of the Lagrangian along the held limits, in a basis of conjugate directions.

Each direction is scaled so that the Lagrangian rises alike along all (Powell 1987; Coope 1989). In
that basis the function is round, and errors in its values are not magnified, however narrow a
valley is. Directions whose curvature is lost among the others' are measured again at full length.
"""

from __future__ import annotations

from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import EPSILON, Array, Indices, Mask, all_finite, dot, irregular, max_norm, smallest
from ..linalg.matrix import Matrix
from .axes import FINEST, LOCAL
from .case import Hints
from .lagrangian import Lagrangian
from .tolerance import NOISE_LEVELS

_ROUNDS = 4  # of measuring again; each resolves a further factor of 1e4 in the condition number
_RETAKES = 6  # of one direction, until its second difference is in the following range of rises
_LEAST_RISE, _MOST_RISE = 1e-3, 30.0
_CLEAR = 1e4  # noise levels: a second difference that can be scaled up without a new sample
_RETREAT = 0.03  # of a direction that has left the functions' domain
# Of the largest curvature: less is measured again after values, and after gradients.
_ROUGH, _FINE = 1e-2, 1e-4
_FLAT = 1e-2  # of the rise: a direction with less over its whole reach is flat
# The norm of a model's error, over its least curvature, below which it still has the right sign in every direction.
_MISFIT = 0.4
_EXACT = 1e-6  # the same beside flat directions, whose curvature any error would rival
_PROBES, _FEW_PROBES = 6, 2  # of that error: in a guessed model, and in one that was measured
_AMPLITUDE = 2.0  # of those probes: at a kink they then rise half as much as predicted
BY_VALUES_UP_TO = 60  # directions, whose cross terms cost half their square in calls


class LocalModel(NamedTuple):
    """`L(x + u · basis) = slopes · u + curvatures · u² / 2`, less `L(x)`.

    Attributes
    ----------
    basis : Array
        The directions, as rows.
    curvatures : Array
        Zero where none stood out from the error, and NaN where the functions are undefined.
    is_flat : Mask
        The directions along which the Lagrangian hardly bends, as far as the variables reach.
    is_quadratic : bool
        Whether values along random mixtures of the other directions were as predicted.
    is_complete : bool
        Whether the basis spans all moves along the held limits.
    """

    basis: Array
    slopes: Array
    curvatures: Array
    is_flat: Mask
    is_quadratic: bool = False
    is_complete: bool = True

    @property
    def is_definite(self) -> bool:
        """Whether the Lagrangian is known to bend up in every direction."""
        return self.is_quadratic and not np.count_nonzero(self.is_flat | ~(self.curvatures > 0))


def complete_model(
    lagrangian: Lagrangian, basis: Array, hessian: Matrix | None, hints: Hints, is_exact: bool
) -> LocalModel:
    """The model over the `basis`, from the best source of curvature that the values bear out.

    With `is_exact` no cross term is taken to be small without being measured.
    """
    problem, count = lagrangian.active.case.problem, len(basis)
    model = LocalModel(basis, basis.dot(lagrangian.active.residual), *np.zeros((2, count)))
    model = model._replace(is_flat=np.ones(count, bool))
    doubtful: Indices = np.arange(count)
    if not count:
        return model._replace(is_quadratic=True)
    if hessian is not None:
        model = from_matrix(lagrangian, model, basis.dot(hessian.dot(basis.T)))[0]
        model, doubtful = _checked(lagrangian, model, problem.lacks_curvature)
        if is_exact and problem.lacks_curvature:
            doubtful = np.arange(count)
    if doubtful.size and not problem.lacks_gradient:
        model = _by_gradients(lagrangian, model, doubtful, is_exact)
        if not problem.is_differenced:
            return validated(lagrangian, model)
        model, doubtful = _checked(lagrangian, model, True)
        doubtful = np.arange(count) if is_exact and lagrangian.active.point.y.any() else doubtful
    elif hessian is None:
        model = model._replace(basis=_hinted(lagrangian, basis, hints))
    if doubtful.size and (is_exact or hessian is None or doubtful.size <= BY_VALUES_UP_TO):
        model = _by_values(lagrangian, model, doubtful, is_exact)
    return model


def from_matrix(
    lagrangian: Lagrangian, model: LocalModel, matrix: Array, error: float = 0.0
) -> tuple[LocalModel, Array]:
    """The model in the eigenvectors of the reduced Hessian, and the factor that scaled each.

    `error` is that of the matrix's entries, besides rounding.
    """
    rise, count = lagrangian.active.axes.tolerance.rise, len(matrix)
    if not all_finite(matrix):
        return model._replace(curvatures=np.full(count, np.nan)), np.ones(count)
    values, vectors, _ = lapack.dsyevd(0.5 * (matrix + matrix.T))
    error = NOISE_LEVELS * count**0.5 * max(error, EPSILON * max_norm(values))
    basis = vectors.T.dot(model.basis)
    factors = np.minimum(np.sqrt(rise / np.maximum(abs(values), error)), _room(lagrangian, basis))
    curvatures = np.where(abs(values) > error, values * factors**2, 0.0)
    slopes, is_flat = model.slopes.dot(vectors) * factors, abs(curvatures) < _FLAT * rise
    found = LocalModel(basis * factors[:, None], slopes, curvatures, is_flat)
    return found._replace(is_complete=model.is_complete), factors


def validated(lagrangian: Lagrangian, model: LocalModel, probes: int = _FEW_PROBES) -> LocalModel:
    """The model, with the result of comparing it with a few values."""
    misfit = _misfit(lagrangian, model, ~model.is_flat, probes)
    return model._replace(is_quadratic=misfit <= _MISFIT)


def is_resolved(lagrangian: Lagrangian, model: LocalModel) -> bool:
    """Whether the flat directions are so over their whole reach, and not just lost in error."""
    return not np.count_nonzero(_is_short(lagrangian, model))


def _is_short(lagrangian: Lagrangian, model: LocalModel) -> Mask:
    return model.is_flat & (_room(lagrangian, model.basis) > _MOST_RISE)


def in_steps(lagrangian: Lagrangian, basis: Array) -> Array:
    """The length of each direction, in the axes' steps."""
    lengths: Array = np.linalg.norm(basis / lagrangian.active.axes.steps, axis=1)
    return lengths


@cache
def random_signs(count: int, size: int) -> Array:
    """Rows of ±1 with no pattern, which are the same at every call."""
    signs: Array = np.random.default_rng(size).choice((-1.0, 1.0), (count, size))
    signs[0, 1:2], signs[1:2, 1:2] = signs[0, 0], -signs[1:2, :1]  # so that two directions mix
    return signs


def _room(lagrangian: Lagrangian, basis: Array) -> Array:
    """The factor by which each direction can be lengthened within the variables' reach."""
    room: Array = 1 / (abs(basis) / lagrangian.reach).max(axis=1)
    return room


def _misfit(lagrangian: Lagrangian, model: LocalModel, is_used: Mask, probes: int) -> float:
    """An estimate of the norm of the model's error in some of its directions, over its least curvature."""
    if not (count := np.count_nonzero(is_used)):
        return 0.0
    amplitudes = _AMPLITUDE * (0.25 + irregular(min(probes, int(count) + 1)))
    signs = amplitudes[:, None] * random_signs(amplitudes.size, int(count))
    directions = lagrangian.on_grid(signs.dot(model.basis[is_used]))
    found = lagrangian.curvatures(directions, signs.dot(model.slopes[is_used]))
    errors = found / amplitudes**2 - model.curvatures[is_used].sum()
    least = smallest(abs(model.curvatures[~model.is_flat]), inf)
    return float(np.sqrt(0.5 * errors.dot(errors) / errors.size)) / min(
        least or inf, _rise(lagrangian)
    )


def _rise(lagrangian: Lagrangian) -> float:
    return lagrangian.active.axes.tolerance.rise


def _checked(
    lagrangian: Lagrangian, model: LocalModel, is_guessed: bool
) -> tuple[LocalModel, Indices]:
    """The validated model, and the directions whose curvature its source's error could explain."""
    model = validated(lagrangian, model, _PROBES if is_guessed else _FEW_PROBES)
    if model.is_quadratic and not np.count_nonzero(model.is_flat):
        return model, np.zeros(0, np.intp)
    lengths = in_steps(lagrangian, model.basis)
    local = model.curvatures / lengths**2
    direction = (random_signs(1, lengths.size) / lengths).dot(model.basis)
    error = abs(lagrangian.second_differences(lagrangian.on_grid(direction)).item() - local.sum())
    error -= NOISE_LEVELS * lagrangian.active.axes.tolerance.noise
    doubtful = np.flatnonzero(~(abs(local) >= NOISE_LEVELS * error))
    if error < _FINE * max_norm(local) and _is_level(lagrangian, model.basis):
        return model, doubtful[:0]
    return model, doubtful


def _is_level(lagrangian: Lagrangian, basis: Array) -> bool:
    """Whether the slopes leave so little to gain that a slight curvature cannot matter."""
    gain = dot(abs(basis.dot(lagrangian.active.residual)), _room(lagrangian, basis))
    return gain < _FLAT * lagrangian.active.axes.tolerance.margin


def _hinted(lagrangian: Lagrangian, basis: Array, hints: Hints) -> Array:
    """A basis of the same space that the hints take to be conjugate, or else the one given."""
    steps = lagrangian.active.axes.steps
    if hints.basis is not None and len(hints.basis) == len(basis):
        weights = hints.basis.dot((basis / steps**2).T)
        units = weights / np.linalg.norm(weights, axis=1)[:, None]
        if all_finite(units) and np.linalg.cond(units) < 1 / FINEST:
            basis = weights.dot(basis)
    elif hints.learned is not None:
        root, failed = lapack.dpotrf(basis.dot(hints.learned).dot(basis.T), lower=1)
        if not failed and all_finite(root):
            basis = lapack.dtrtrs(root, basis, lower=1)[0] * _rise(lagrangian) ** 0.5
    shortened: Array = basis * np.minimum(_room(lagrangian, basis), 1.0)[:, None]
    return shortened


def _by_gradients(
    lagrangian: Lagrangian, model: LocalModel, doubtful: Indices, is_exact: bool
) -> LocalModel:
    """Measure the `doubtful` directions by one gradient each, over steps that stay local."""
    axes, has_rows = lagrangian.active.axes, not lagrangian.active.case.problem.is_differenced
    longest = np.maximum(axes.steps, LOCAL * axes.reach)
    for attempt in range(_ROUNDS):
        basis = model.basis.copy()
        parts = 1 / np.maximum((abs(basis[doubtful]) / longest).max(axis=1), 1.0)
        if not attempt:  # another source's lengths may be far off
            parts = 1 / in_steps(lagrangian, basis[doubtful])
        basis[doubtful] = lagrangian.on_grid(basis[doubtful] * parts[:, None])
        products = np.array([lagrangian.product(row, has_rows) for row in basis[doubtful]])
        if is_exact:
            products -= [lagrangian.product(-row, has_rows) for row in basis[doubtful]]
            products /= 2
        matrix, rows = np.diag(model.curvatures), products.dot(basis.T)
        matrix[:, doubtful] = rows.T
        matrix[doubtful] = rows
        # The Hessian is symmetric, so the rest is error.
        error = max_norm((rows[:, doubtful] - rows[:, doubtful].T).ravel()) / NOISE_LEVELS
        model = model._replace(basis=basis, slopes=basis.dot(lagrangian.active.residual))
        model, factors = from_matrix(lagrangian, model, matrix, error)
        growth = factors / np.maximum((abs(model.basis) / longest).max(axis=1), 1.0)
        if not (
            doubtful := np.flatnonzero(growth > np.where(model.is_flat, _AMPLITUDE, _FINE**-0.5))
        ).size:
            break
    return model


def _by_values(
    lagrangian: Lagrangian, model: LocalModel, doubtful: Indices, is_exact: bool
) -> LocalModel:
    """Measure the `doubtful` directions by values, and their cross terms unless those are small."""
    noise, every = lagrangian.active.axes.tolerance.noise, np.ones(len(model.basis), bool)
    for attempt in range(_ROUNDS):
        model = _diagonal(lagrangian, model, doubtful)
        if not all_finite(model.curvatures):
            return model
        is_last = is_exact and attempt > 0 and doubtful.size == every.size
        allowed = _EXACT + NOISE_LEVELS * noise / _rise(lagrangian) * every.size**0.5
        allowed = allowed if np.count_nonzero(model.is_flat) else _MISFIT
        if every.size == 1:
            return validated(lagrangian, model)
        if not is_last and _misfit(lagrangian, model, every, _PROBES) <= allowed:
            if not is_exact:
                return model._replace(is_quadratic=True)
            doubtful, is_last = np.flatnonzero(every), True
        if doubtful.size < every.size:  # an error in their curvatures would enter the cross terms
            model = _diagonal(lagrangian, model, np.delete(np.flatnonzero(every), doubtful))
        matrix = _with_cross_terms(lagrangian, model, doubtful, attempt > 0 or is_last)
        model, factors = from_matrix(lagrangian, model, matrix, noise)
        is_lost = (model.curvatures <= 0) & ~model.is_flat | _is_short(lagrangian, model)
        doubtful = np.flatnonzero((factors > _ROUGH**-0.5) | is_lost & (factors > _AMPLITUDE))
        if is_exact and not (is_last and not doubtful.size):
            doubtful = np.flatnonzero(every)
        if not doubtful.size or (not is_exact and _is_level(lagrangian, model.basis[doubtful])):
            break
    return validated(lagrangian, model)


def _diagonal(lagrangian: Lagrangian, model: LocalModel, columns: Indices) -> LocalModel:
    """Measure some directions alone, each at about the length at which it makes the rise."""
    axes, problem = lagrangian.active.axes, lagrangian.active.case.problem
    rise, noise = axes.tolerance.rise, axes.tolerance.noise
    basis, slopes, curvatures = model.basis.copy(), model.slopes.copy(), model.curvatures.copy()
    room, finest = _room(lagrangian, basis), FINEST * abs(axes.point.x + problem.origin)
    factors, measured = np.ones(columns.size), columns
    for _ in range(_RETAKES):
        basis[columns] = lagrangian.on_grid(basis[columns] * factors[:, None])
        room[columns] /= factors
        slopes[columns], curvatures[columns] = lagrangian.differences(basis[columns])
        rises = abs(curvatures[columns])
        is_long = ~(rises <= _MOST_RISE * rise)
        is_short = rises < min(max(_LEAST_RISE * rise, _CLEAR * noise), rise / _MOST_RISE)
        room[columns[is_long]] = 0.5
        factors = np.nan_to_num(np.sqrt(rise / np.maximum(rises, noise)), nan=_RETREAT)
        shortest = np.fmin.reduce(finest / abs(basis[columns]), axis=1)
        factors = np.maximum(np.minimum(factors, room[columns]), shortest)
        is_retaken = is_long & (factors <= 0.5) | is_short & (factors > 2)
        if not (columns := columns[is_retaken]).size:
            break
        factors = factors[is_retaken]
    curvatures[measured] *= ~(abs(curvatures[measured]) <= NOISE_LEVELS * noise)
    factors = np.ones(len(basis))
    factors[measured] = np.minimum(np.sqrt(rise / abs(curvatures)), room)[measured]
    factors[~(abs(curvatures) > _CLEAR * noise) | (factors < 1)] = 1.0
    curvatures *= factors**2
    is_flat = abs(curvatures) < _FLAT * rise
    return LocalModel(basis * factors[:, None], slopes * factors, curvatures, is_flat)


def _with_cross_terms(
    lagrangian: Lagrangian, model: LocalModel, columns: Indices, is_central: bool
) -> Array:
    """The reduced Hessian, with the cross terms between the `columns` and all others measured."""
    matrix, is_new = np.diag(model.curvatures), np.zeros(len(model.basis), bool)
    is_new[columns] = True
    first, second = np.nonzero(np.triu(is_new | is_new[:, None], 1))
    batches = 1 + first.size * model.basis.shape[1] // 2**20  # to keep the points' memory small
    for one, other in zip(
        *(np.array_split(part, batches) for part in (first, second)), strict=True
    ):
        directions = lagrangian.on_grid(model.basis[one] + model.basis[other])
        if is_central:
            sums = lagrangian.second_differences(directions)
        else:
            sums = lagrangian.curvatures(directions, model.slopes[one] + model.slopes[other])
        terms = 0.5 * (sums - model.curvatures[one] - model.curvatures[other])
        matrix[one, other] = matrix[other, one] = terms
    return matrix
