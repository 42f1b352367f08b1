"""Measures the complete local model: from a Hessian, from gradients, or from values.

Each source is checked against values, and the next one measures the directions that it leaves in
doubt. A direction whose curvature the others dominate is measured again at its full length.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from ..arrays import ROUND_OFF, Array, Indices, all_finite, dot, max_norm
from ..derivatives.layout import TABLE_ENTRIES
from ..linalg.matrix import Matrix
from ..state import State
from ..tolerances import NOISE_MARGIN
from .lagrangian import LONG, Lagrangian
from .local_model import (
    AMPLITUDE,
    FLAT,
    LENGTH_MISMATCH,
    MISFIT,
    PROBES,
    LocalModel,
    from_matrix,
    in_steps,
    is_resolved,
    is_short,
    misfit_of,
    random_signs,
    room_along,
    validated,
)
from .steps import BY_VALUES_UP_TO, LOCAL

_ROUNDS = 4  # Each round of measurement resolves a further factor of 1e4 in the condition number.
_ATTEMPTS = 6  # One direction is measured at up to this many lengths.
_MIN_RISE = 1e-3  # A direction is lengthened until it makes at least this fraction of the rise.
_ABOVE_NOISE = 1e4  # A second difference this many times the noise is scaled up, not resampled.
_RETREAT = 0.03  # A direction that leaves the functions' domain is shortened by this factor.
# Values and gradients resolve these fractions of the largest curvature. Less is measured again.
_VALUE_TOL, _GRADIENT_TOL = 1e-2, 1e-4
_FLAT_MISFIT = 1e-6  # Only this misfit is allowed if a direction is flat, as any error rivals it.


def complete_model(
    lagrangian: Lagrangian, basis: Array, hessian: Matrix | None, state: State
) -> LocalModel:
    """The model over the `basis`, from the best source of curvature that agrees with the values."""
    problem, count = lagrangian.active.context.problem, len(basis)
    model = LocalModel(basis, basis.dot(lagrangian.active.residual), *np.zeros((2, count)))
    model = model._replace(is_flat=np.ones(count, bool))
    doubtful: Indices = np.arange(count)
    if not count:
        return model._replace(is_quadratic=True)
    if hessian is not None:
        model = from_matrix(lagrangian, model, basis.dot(hessian.dot(basis.T)))[0]
        model, doubtful = _checked(lagrangian, model, problem.lacks_curvature)
    # The noise in a supplied gradient is unknown, and that in the values is measured.
    is_noisy = lagrangian.active.probes.tolerance.is_noisy and count <= BY_VALUES_UP_TO
    if doubtful.size and not (problem.lacks_gradient or is_noisy):
        model = _by_gradients(lagrangian, model, doubtful)
        if not problem.is_differenced:
            return validated(lagrangian, model)
        model, doubtful = _checked(lagrangian, model, True)
    elif hessian is None:
        model = model._replace(basis=_conjugate_by_guess(lagrangian, basis, state))
    if doubtful.size and (hessian is None or doubtful.size <= BY_VALUES_UP_TO):
        model = _by_values(lagrangian, model, doubtful)
    return model


def _checked(
    lagrangian: Lagrangian, model: LocalModel, is_guessed: bool
) -> tuple[LocalModel, Indices]:
    """The validated model, and the directions whose curvature its source's error could explain."""
    model = validated(lagrangian, model, PROBES) if is_guessed else validated(lagrangian, model)
    if model.is_quadratic and not np.count_nonzero(model.is_flat):
        return model, np.zeros(0, np.intp)
    lengths = in_steps(lagrangian, model.basis)
    local = model.curvatures / lengths**2
    direction = (random_signs(1, lengths.size) / lengths).dot(model.basis)
    error = abs(lagrangian.second_differences(lagrangian.on_grid(direction)).item() - local.sum())
    error -= NOISE_MARGIN * lagrangian.active.probes.tolerance.noise
    doubtful = np.flatnonzero(~(abs(local) >= NOISE_MARGIN * error))
    if error < _GRADIENT_TOL * max_norm(local) and _has_no_slope(lagrangian, model.basis):
        return model, doubtful[:0]
    return model, doubtful


def _has_no_slope(lagrangian: Lagrangian, basis: Array) -> bool:
    """Whether the slopes allow so small a decrease that a slight curvature cannot matter."""
    gain = dot(abs(basis.dot(lagrangian.active.residual)), room_along(lagrangian, basis))
    return gain < FLAT * lagrangian.active.probes.tolerance.margin


def _conjugate_by_guess(lagrangian: Lagrangian, basis: Array, state: State) -> Array:
    """A basis of the same space that the state takes to be conjugate, or else the one given."""
    steps = lagrangian.active.probes.steps
    if state.basis is not None and len(state.basis) == len(basis):
        weights = state.basis.dot((basis / steps**2).T)
        units = weights / np.linalg.norm(weights, axis=1)[:, None]
        if all_finite(units) and np.linalg.cond(units) < 1 / ROUND_OFF:
            basis = weights.dot(basis)
    elif (learned := state.guessed_hessian()) is not None:
        root, failed = lapack.dpotrf(basis.dot(learned.dot(basis.T)), lower=1)
        if not failed and all_finite(root):
            basis = lapack.dtrtrs(root, basis, lower=1)[0] * lagrangian.rise**0.5
    shortened: Array = basis * np.minimum(room_along(lagrangian, basis), 1.0)[:, None]
    return shortened


def _by_gradients(lagrangian: Lagrangian, model: LocalModel, doubtful: Indices) -> LocalModel:
    """Measure the `doubtful` directions by one gradient each, over steps that stay local."""
    probes, has_rows = (
        lagrangian.active.probes,
        not lagrangian.active.context.problem.is_differenced,
    )
    longest = np.maximum(probes.steps, LOCAL * probes.radius)
    for attempt in range(_ROUNDS):
        basis = model.basis.copy()
        parts = 1 / np.maximum((abs(basis[doubtful]) / longest).max(axis=1), 1.0)
        if not attempt:  # Another source's lengths may be far off.
            parts = 1 / in_steps(lagrangian, basis[doubtful])
        basis[doubtful] = lagrangian.on_grid(basis[doubtful] * parts[:, None])
        products = np.array([lagrangian.product(row, has_rows) for row in basis[doubtful]])
        matrix, rows = np.diag(model.curvatures), products.dot(basis.T)
        matrix[:, doubtful] = rows.T
        matrix[doubtful] = rows
        # The Hessian is symmetric, so any asymmetry is error.
        error = max_norm((rows[:, doubtful] - rows[:, doubtful].T).ravel()) / NOISE_MARGIN
        model = model._replace(basis=basis, slopes=basis.dot(lagrangian.active.residual))
        model, factors = from_matrix(lagrangian, model, matrix, error)
        growth = factors / np.maximum((abs(model.basis) / longest).max(axis=1), 1.0)
        doubtful = np.flatnonzero(growth > np.where(model.is_flat, AMPLITUDE, _GRADIENT_TOL**-0.5))
        if not doubtful.size:
            break
    return model


def _by_values(lagrangian: Lagrangian, model: LocalModel, doubtful: Indices) -> LocalModel:
    """Measure the `doubtful` directions by values, and their cross terms unless those are small."""
    noise, every = lagrangian.active.probes.tolerance.noise, np.ones(len(model.basis), bool)
    for attempt in range(_ROUNDS):
        model = _diagonal(lagrangian, model, doubtful)
        if not all_finite(model.curvatures):
            return model
        allowed = _FLAT_MISFIT + NOISE_MARGIN * noise / lagrangian.rise * every.size**0.5
        allowed = allowed if np.count_nonzero(model.is_flat) else MISFIT
        if every.size == 1:
            return validated(lagrangian, model)
        if misfit_of(lagrangian, model, every, PROBES) <= allowed:
            return model._replace(is_quadratic=True)
        if doubtful.size < every.size:  # Errors in the other curvatures would spoil cross terms.
            model = _diagonal(lagrangian, model, np.delete(np.flatnonzero(every), doubtful))
        matrix = _with_cross_terms(lagrangian, model, doubtful, attempt > 0)
        model, factors = from_matrix(lagrangian, model, matrix, noise)
        is_unsure = (model.curvatures <= 0) & ~model.is_flat | is_short(lagrangian, model)
        doubtful = np.flatnonzero((factors > _VALUE_TOL**-0.5) | is_unsure & (factors > AMPLITUDE))
        is_enough = is_resolved(lagrangian, model)
        if not doubtful.size or (is_enough and _has_no_slope(lagrangian, model.basis[doubtful])):
            break
    return validated(lagrangian, model)


def _diagonal(lagrangian: Lagrangian, model: LocalModel, columns: Indices) -> LocalModel:
    """Measure some directions alone, each at about the length at which it makes the rise."""
    probes, problem = lagrangian.active.probes, lagrangian.active.context.problem
    rise, noise = probes.tolerance.rise, probes.tolerance.noise
    basis, slopes, curvatures = model.basis.copy(), model.slopes.copy(), model.curvatures.copy()
    room, finest = (
        room_along(lagrangian, basis),
        problem.precision.shortest(probes.point.x),
    )
    factors, measured = np.ones(columns.size), columns
    for _ in range(_ATTEMPTS):
        basis[columns] = lagrangian.on_grid(basis[columns] * factors[:, None])
        room[columns] /= factors
        slopes[columns], curvatures[columns] = lagrangian.differences(basis[columns])
        rises = abs(curvatures[columns])
        is_long = ~(rises <= LENGTH_MISMATCH * rise)
        is_weak = rises < min(max(_MIN_RISE * rise, _ABOVE_NOISE * noise), rise / LENGTH_MISMATCH)
        is_weak |= (rises < rise / LENGTH_MISMATCH) & (in_steps(lagrangian, basis[columns]) > LONG)
        room[columns[is_long]] = 0.5
        factors = np.nan_to_num(np.sqrt(rise / np.maximum(rises, noise)), nan=_RETREAT)
        shortest = np.fmin.reduce(finest / abs(basis[columns]), axis=1)
        factors = np.maximum(np.minimum(factors, room[columns]), shortest)
        is_retaken = is_long & (factors <= 0.5) | is_weak & (factors > 2)
        if not (columns := columns[is_retaken]).size:
            break
        factors = factors[is_retaken]
    curvatures[measured] *= ~(abs(curvatures[measured]) <= NOISE_MARGIN * noise)
    factors = np.ones(len(basis))
    factors[measured] = np.minimum(np.sqrt(rise / abs(curvatures)), room)[measured]
    # A long direction may rise by a higher power, and so keeps the length at which it was measured.
    is_long = in_steps(lagrangian, basis) > LONG
    factors[~(abs(curvatures) > _ABOVE_NOISE * noise) | (factors < 1) | is_long] = 1.0
    curvatures *= factors**2
    is_flat = abs(curvatures) < FLAT * rise
    return LocalModel(basis * factors[:, None], slopes * factors, curvatures, is_flat)


def _with_cross_terms(
    lagrangian: Lagrangian, model: LocalModel, columns: Indices, is_central: bool
) -> Array:
    """The reduced Hessian, with the cross terms between the `columns` and all others measured."""
    matrix, is_new = np.diag(model.curvatures), np.zeros(len(model.basis), bool)
    is_new[columns] = True
    first, second = np.nonzero(np.triu(is_new | is_new[:, None], 1))
    batches = 1 + first.size * lagrangian.active.widths.size // TABLE_ENTRIES
    for one, other in np.array_split(np.array((first, second)), batches, axis=1):
        directions = lagrangian.on_grid(model.basis[one] + model.basis[other])
        if is_central:
            sums = lagrangian.second_differences(directions)
        else:
            sums = lagrangian.curvatures(directions, model.slopes[one] + model.slopes[other])
        terms = 0.5 * (sums - model.curvatures[one] - model.curvatures[other])
        matrix[one, other] = matrix[other, one] = terms
    return matrix
