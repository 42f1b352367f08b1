"""The inverse of the Lagrangian's Hessian along the held limits, checked against values.

The held limits are the working set. A variable's step is the length of the verdict's probe along
it, and the rise is the second difference that such a probe aims at.
"""

from __future__ import annotations

from typing import NoReturn, Protocol

import numpy as np

from ..arrays import Array, Mask, all_finite, dot, max_norm
from ..linalg.matrix import Matrix
from ..linalg.memory import require_memory
from ..model.active_set import ActiveSet
from ..model.curvature import complete_model
from ..model.lagrangian import LONG, Lagrangian
from ..model.local_model import LocalModel, in_steps, random_signs
from ..model.subspace import kkt_system
from ..state import State
from ..tolerances import NOISE_MARGIN

# With more free directions than this, a known Hessian is factorised instead of being modelled along
# each direction.
_COMPLETE_UP_TO = 200
_MAX_ERROR = 1e-2  # A curvature is trusted if its relative error is at most this.
_CHECKS = 3  # The curvature is checked against values along this many directions.
# A curvature under this fraction of the variables' own is rounding. The key says whether the
# Hessian is differenced rather than supplied.
_FLAT = {False: 1e-12, True: 1e-8}
_NULL_SHARE = 1e-3  # A variable with a larger share in a flat direction is undetermined.
_INVERSE_ITERATIONS = 6  # This many steps isolate a vector's part in the null space.
# An entry of 1 that inverse iteration shrinks below this is outside the null space.
_NULL_FLOOR = 1e-4
# Iterative refinement removes the ridge's effect. It must reach this relative change within this
# many passes.
_MAX_REFINEMENTS, _REFINEMENT_TOL = 30, 1e-6


class InverseCurvature(Protocol):
    """Solves `H move = force` in the null space of the held limits' normals.

    Attributes
    ----------
    undetermined : Mask
        The variables that move along directions with no curvature. Such directions are left out.
    basis : Array or None
        The directions that have curvature, as rows, if they are few.
    """

    undetermined: Mask
    basis: Array | None

    def response(self, slopes: Array) -> Array:
        """The move for a force that has these slopes along the `basis`, or else the variables."""

    def close(self) -> None:
        """Release any factorisation."""


def inverse_curvature(active: ActiveSet, hessian: Matrix | None) -> InverseCurvature:
    """The inverse, from the verdict's complete model or from a factorisation of `hessian`.

    The model is used if there are few free directions, or no `hessian`.
    """
    n = active.point.x.size
    if (basis := active.basis(_COMPLETE_UP_TO)) is None and hessian is not None:
        return _Factorised(Lagrangian(active), hessian)
    if basis is None:
        require_memory(n, n, "The curvature", "Give a `hess` that returns a sparse matrix.")
        basis = active.basis(n)
    assert basis is not None
    lagrangian = Lagrangian(active)
    return _Conjugate(
        lagrangian, complete_model(lagrangian, basis, hessian, State(active.point), True)
    )


class _Conjugate:
    """`H⁻¹ = Σ s sᵀ / (sᵀH s)`, over the model's conjugate directions s."""

    def __init__(self, lagrangian: Lagrangian, model: LocalModel) -> None:
        if not all_finite(model.curvatures):
            raise ValueError("The functions have no finite second derivatives at result.x.")
        lengths, is_known = in_steps(lagrangian, model.basis), model.curvatures > 0
        soft = np.flatnonzero(is_known & (model.is_flat | (lengths > LONG)))
        is_known[soft] = _are_parabolas(lagrangian, model.basis[soft], model.curvatures[soft])
        # Over less than a step, the second difference is too small to be told from zero.
        moves = abs(model.basis[~is_known]) / lagrangian.active.probes.steps
        least = np.clip(
            _NULL_SHARE * lengths[~is_known], 1 / LONG, 0.5 * moves.max(axis=1, initial=0)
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
    """One factorisation of the KKT matrix, with a diagonal shift (ridge) that refinement undoes."""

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
        self.undetermined[self._free] = part > max(_NULL_FLOOR, _NULL_SHARE * max_norm(part))
        self.basis: Array | None = None

    def response(self, slopes: Array) -> Array:
        probes = self._active.probes
        force = (slopes * probes.steps)[self._free] / probes.tolerance.rise
        if np.count_nonzero(self.undetermined):
            force = force - self._null_part(force)
        scaled = change = self._solve(force)
        for _ in range(_MAX_REFINEMENTS):
            scaled = scaled + (change := self._solve(self._ridge * change))
            if max_norm(change) <= _REFINEMENT_TOL * max_norm(scaled):
                break
        else:
            _refuse("the problem is too close to singular")
        move = self._active.normals.moves(scaled, self._active.is_held)
        if self._checks and (curvature := dot(move, self._hessian.dot(move))) > 0:
            self._checks -= 1
            part = min(
                (probes.tolerance.rise / curvature) ** 0.5, 1 / max_norm(move / probes.radius)
            )
            _check(self._lagrangian, part * move[None], np.array([part**2 * curvature]))
        return move

    def close(self) -> None:
        self._system.close()

    def _solve(self, force: Array) -> Array:
        return self._system.solve(force, np.zeros(self._system.height))[0]

    def _null_part(self, vector: Array) -> Array:
        """The vector's part in the directions with no curvature, by inverse iteration."""
        for _ in range(_INVERSE_ITERATIONS):
            vector = self._solve(self._ridge * vector)
        return vector


def _are_parabolas(lagrangian: Lagrangian, directions: Array, curvatures: Array) -> Mask:
    """Whether each curvature also holds over half its direction, and is more than rounding."""
    problem, tolerance = lagrangian.active.context.problem, lagrangian.active.probes.tolerance
    errors = abs(
        4 * lagrangian.second_differences(lagrangian.on_grid(0.5 * directions)) - curvatures
    )
    noise = 4 * NOISE_MARGIN * tolerance.noise
    least = _FLAT[problem.lacks_curvature] * tolerance.rise * in_steps(lagrangian, directions) ** 2
    is_resolved = (_MAX_ERROR * curvatures > noise) | (curvatures > least)
    are_parabolas: Mask = is_resolved & (errors <= NOISE_MARGIN * _MAX_ERROR * curvatures + noise)
    return are_parabolas


def _check(lagrangian: Lagrangian, directions: Array, curvatures: Array) -> None:
    """Raise unless values at twice the length bear out these curvatures."""
    found = lagrangian.second_differences(lagrangian.on_grid(2 * directions)) / 4
    noise = NOISE_MARGIN * lagrangian.active.probes.tolerance.noise
    if not (abs(found - curvatures) <= _MAX_ERROR * curvatures + noise).all():
        _refuse("the functions are too noisy, or too far from quadratic, to measure it")


def _refuse(cause: str) -> NoReturn:
    raise ValueError(f"The curvature at result.x cannot be trusted: {cause}.")
