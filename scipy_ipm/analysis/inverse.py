"""The inverse of the Lagrangian's Hessian along the held limits, checked against values."""

from __future__ import annotations

from typing import NoReturn, Protocol

import numpy as np

from ..arrays import Array, Mask, all_finite, dot, max_norm
from ..linalg.matrix import Matrix
from ..linalg.memory import require_memory
from ..termination.active import ActiveSet
from ..termination.context import NO_HINTS
from ..termination.curvature import complete_model
from ..termination.lagrangian import LONG, Lagrangian
from ..termination.model import LocalModel, in_steps, random_signs
from ..termination.subspace import kkt_system
from ..termination.tolerance import NOISE_LEVELS

_COMPLETE_UP_TO = 200  # directions, where a Hessian could be factorised instead
_TRUSTED = 1e-2  # the relative error in a curvature, at most
_CHECKS = 3  # directions along which values must bear that out
# Of the variables' own curvature: less is rounding if it is supplied, and if it is differenced.
_FLAT = {False: 1e-12, True: 1e-8}
_INVOLVED = 1e-3  # a variable's share in a direction with no curvature
_ITERATIONS, _SINGULAR = 6, 1e-4  # of inverse iteration, and what they leave of a unit vector
_PASSES, _CONVERGED = 30, 1e-6  # of refinement, which removes the ridge


class InverseCurvature(Protocol):
    """Gives the move along the held limits with `H move = force`, up to their normals.

    Attributes
    ----------
    undetermined : Mask
        The variables that move along directions with no curvature. Those are left out.
    basis : Array or None
        The other directions, as rows, if they are few.
    """

    undetermined: Mask
    basis: Array | None

    def response(self, slopes: Array) -> Array:
        """The move for a force that has these slopes along the `basis`, or else the variables."""

    def close(self) -> None:
        """Release any factorisation."""


def inverse_curvature(active: ActiveSet, hessian: Matrix | None) -> InverseCurvature:
    """By the verdict's complete model if that is affordable or all there is, else by factors."""
    n = active.point.x.size
    if (basis := active.basis(_COMPLETE_UP_TO)) is None and hessian is not None:
        return _Factorised(Lagrangian(active), hessian)
    if basis is None:
        require_memory(n, n, "The curvature", "Give a `hess` that returns a sparse matrix.")
        basis = active.basis(n)
    assert basis is not None
    lagrangian = Lagrangian(active)
    return _Conjugate(lagrangian, complete_model(lagrangian, basis, hessian, NO_HINTS, True))


class _Conjugate:
    """`H⁻¹ = Σ s sᵀ / (sᵀH s)`, over the model's conjugate directions s."""

    def __init__(self, lagrangian: Lagrangian, model: LocalModel) -> None:
        if not all_finite(model.curvatures):
            raise ValueError("The functions have no finite second derivatives at result.x.")
        lengths, is_known = in_steps(lagrangian, model.basis), model.curvatures > 0
        soft = np.flatnonzero(is_known & (model.is_flat | (lengths > LONG)))
        is_known[soft] = _are_parabolas(lagrangian, model.basis[soft], model.curvatures[soft])
        # A move of under a step bends the Lagrangian too little to be told from none.
        moves = abs(model.basis[~is_known]) / lagrangian.active.axes.steps
        least = np.clip(
            _INVOLVED * lengths[~is_known], 1 / LONG, 0.5 * moves.max(axis=1, initial=0)
        )
        self.undetermined: Mask = np.asarray((moves > least[:, None]).any(axis=0))
        self._directions, self._curvatures = model.basis[is_known], model.curvatures[is_known]
        self.basis: Array | None = self._directions
        if (count := len(self._directions)) > 0:
            signs = random_signs(min(_CHECKS, count), count) / count**0.5
            _check(lagrangian, signs.dot(self._directions), (signs**2).dot(self._curvatures))

    def response(self, slopes: Array) -> Array:
        move: Array = (slopes / self._curvatures).dot(self._directions)
        return move

    def close(self) -> None:
        pass


class _Factorised:
    """One factorisation of the KKT matrix, with a ridge that refinement removes."""

    def __init__(self, lagrangian: Lagrangian, hessian: Matrix) -> None:
        active = self._active = lagrangian.active
        self._lagrangian, self._hessian, self._checks = lagrangian, hessian, _CHECKS
        self._free = ~active.is_held[active.point.y.size :]
        self._ridge = _FLAT[active.context.problem.lacks_curvature]
        self._system = kkt_system(active, hessian, self._ridge)
        if self._system.shift:
            self.close()
            raise ValueError("result.x is no minimum: the objective curves down along the limits.")
        part = abs(self._null_part(random_signs(1, int(self._free.sum()))[0]))
        self.undetermined: Mask = self._free.copy()
        self.undetermined[self._free] = part > max(_SINGULAR, _INVOLVED * max_norm(part))
        self.basis: Array | None = None

    def response(self, slopes: Array) -> Array:
        axes = self._active.axes
        force = (slopes * axes.steps)[self._free] / axes.tolerance.rise
        if np.count_nonzero(self.undetermined):
            force = force - self._null_part(force)
        scaled = change = self._solve(force)
        for _ in range(_PASSES):
            scaled = scaled + (change := self._solve(self._ridge * change))
            if max_norm(change) <= _CONVERGED * max_norm(scaled):
                break
        else:
            _distrust("the problem is too close to singular")
        move = self._active.normals.moves(scaled, self._active.is_held)
        if self._checks and (curvature := dot(move, self._hessian.dot(move))) > 0:
            self._checks -= 1
            part = min((axes.tolerance.rise / curvature) ** 0.5, 1 / max_norm(move / axes.radius))
            _check(self._lagrangian, part * move[None], np.array([part**2 * curvature]))
        return move

    def close(self) -> None:
        self._system.close()

    def _solve(self, force: Array) -> Array:
        return self._system.solve(force, np.zeros(self._system.height))[0]

    def _null_part(self, vector: Array) -> Array:
        """Inverse iteration, which keeps just what the ridge alone holds."""
        for _ in range(_ITERATIONS):
            vector = self._solve(self._ridge * vector)
        return vector


def _are_parabolas(lagrangian: Lagrangian, directions: Array, curvatures: Array) -> Mask:
    """Whether each curvature also holds over half its direction, and is more than rounding."""
    problem, tolerance = lagrangian.active.context.problem, lagrangian.active.axes.tolerance
    errors = abs(
        4 * lagrangian.second_differences(lagrangian.on_grid(0.5 * directions)) - curvatures
    )
    noise = 4 * NOISE_LEVELS * tolerance.noise
    least = _FLAT[problem.lacks_curvature] * tolerance.rise * in_steps(lagrangian, directions) ** 2
    is_seen = (_TRUSTED * curvatures > noise) | (curvatures > least)
    are_parabolas: Mask = is_seen & (errors <= NOISE_LEVELS * _TRUSTED * curvatures + noise)
    return are_parabolas


def _check(lagrangian: Lagrangian, directions: Array, curvatures: Array) -> None:
    """Raise unless values at twice the length bear out these curvatures."""
    found = lagrangian.second_differences(lagrangian.on_grid(2 * directions)) / 4
    noise = NOISE_LEVELS * lagrangian.active.axes.tolerance.noise
    if not (abs(found - curvatures) <= _TRUSTED * curvatures + noise).all():
        _distrust("the functions are too noisy, or too far from quadratic, to measure it")


def _distrust(cause: str) -> NoReturn:
    raise ValueError(f"The curvature at result.x cannot be trusted: {cause}.")
