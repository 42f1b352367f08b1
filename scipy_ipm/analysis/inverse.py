"""The inverse of the Lagrangian's Hessian along the held limits, checked against values.

The held limits are the working set. A variable's step is the length of the verdict's probe along
it, and the rise is the second difference that such a probe aims at.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn, Protocol

import numpy as np

from ..arrays import Array, Mask, all_finite, dot, max_norm, squared
from ..linalg.matrix import Matrix
from ..linalg.memory import require_memory
from ..model.active_set import ActiveSet
from ..model.curvature import complete_model
from ..model.lagrangian import Lagrangian
from ..model.local_model import in_steps, random_signs, room_along
from ..model.subspace import kkt_system
from ..state import State
from ..tolerances import NOISE_MARGIN
from .precise import USABLE, PreciseModel, precise_model

# With more free directions than this, a known Hessian is factorised instead of being modelled along
# each direction.
_COMPLETE_UP_TO = 200
_MAX_ERROR = 1e-2  # A curvature is trusted if its relative error is at most this.
_CHECKS = 3  # The curvature is checked against values along this many directions.
# A curvature under this fraction of the variables' own is rounding. The key says whether the
# Hessian is differenced rather than supplied.
_FLAT = {False: 1e-12, True: 1e-8}
_NULL_SHARE = 1e-3  # A variable with a larger share in a flat direction is undetermined.
_LONGEST = 1e3  # So is one that it moves by that share of this many steps.
# A flat direction is conjugate only within its error, and so may seem to add this many variances.
_MISALIGNED = 30.0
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
    active : ActiveSet
        That of the point at which the curvature was measured.
    undetermined : Mask
        The variables that move along directions with no curvature. Such directions are left out.
    unsure : Mask
        The other variables whose response cannot be measured to 1%.
    basis : Array or None
        The directions that have curvature, as rows, if they are few.
    """

    active: ActiveSet
    undetermined: Mask
    unsure: Mask
    basis: Array | None

    def response(self, slopes: Array) -> Array:
        """The move for a force that has these slopes along the `basis`, or else the variables."""

    def close(self) -> None:
        """Release any factorisation."""


def inverse_curvature(
    active: ActiveSet, state: State, hessian: Matrix | None, moved: Callable[[Array], ActiveSet]
) -> InverseCurvature:
    """The inverse, from the verdict's complete model or from a factorisation of `hessian`.

    The model is used if there are few free directions, or no `hessian`. It may need the active set
    at a point that has `moved` a little.
    """
    n = active.point.x.size
    if (basis := active.basis(_COMPLETE_UP_TO)) is None and hessian is not None:
        return _Factorised(Lagrangian(active), hessian)
    if basis is None:
        require_memory(n, n, "The curvature", "Give a `hess` that returns a sparse matrix.")
        basis = active.basis(n)
    assert basis is not None
    model = complete_model(Lagrangian(active), basis, hessian, state)
    if not all_finite(model.curvatures):
        raise ValueError("The functions have no finite second derivatives at result.x.")
    if not len(basis):
        return _Conjugate(PreciseModel(active, basis, model.curvatures, model.curvatures))
    return _Conjugate(precise_model(active, model, moved))


class _Conjugate:
    """`H⁻¹ = Σ s sᵀ / (sᵀH s)`, over the model's conjugate directions s."""

    def __init__(self, model: PreciseModel) -> None:
        self.active, basis, curvatures, errors = model
        is_known = errors < USABLE * curvatures
        self._directions, self._curvatures = basis[is_known], curvatures[is_known]
        self.basis: Array | None = self._directions
        shares = self._directions**2 / self._curvatures[:, None]
        variances = shares.sum(axis=0)
        # Each other direction adds at least this much to each variance, and perhaps without limit.
        others, most = basis[~is_known], (abs(curvatures) + errors)[~is_known]
        lagrangian, probes = Lagrangian(self.active), self.active.probes
        lengths = in_steps(lagrangian, others)
        added = others**2 / most[:, None]
        is_moved = ~(added <= 0.3 * _MAX_ERROR * variances)
        is_moved &= (
            abs(others) / probes.steps > _NULL_SHARE * np.minimum(lengths, _LONGEST)[:, None]
        )
        is_flat = most < _FLAT[True] * lagrangian.rise * lengths**2
        is_flat |= most * room_along(lagrangian, others) ** 2 < probes.tolerance.margin
        is_moved[is_flat] &= (added > _MISALIGNED * variances)[is_flat]
        self.undetermined: Mask = is_moved[is_flat].any(axis=0)
        is_rough = (errors / curvatures)[is_known].dot(shares) > _MAX_ERROR * variances
        self.unsure: Mask = (is_rough | is_moved.any(axis=0)) & ~self.undetermined

    def response(self, slopes: Array) -> Array:
        move: Array = (slopes / self._curvatures).dot(self._directions)
        return move

    def close(self) -> None:
        pass


class _Factorised:
    """One factorisation of the KKT matrix, with a diagonal shift (ridge) that refinement undoes."""

    def __init__(self, lagrangian: Lagrangian, hessian: Matrix) -> None:
        active = self.active = lagrangian.active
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
        self.unsure: Mask = np.zeros(self._free.size, bool)
        self.basis: Array | None = None

    def response(self, slopes: Array) -> Array:
        probes = self.active.probes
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
        move = self.active.normals.moves(scaled, self.active.is_held)
        if self._checks and (curvature := dot(move, self._hessian.dot(move))) > 0:
            self._checks -= 1
            part = min(
                (probes.tolerance.rise / curvature) ** 0.5, 1 / max_norm(move / probes.radius)
            )
            _check(self._lagrangian, part * move[None], np.array([squared(part) * curvature]))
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


def _check(lagrangian: Lagrangian, directions: Array, curvatures: Array) -> None:
    """Raise unless values at twice the length bear out these curvatures."""
    found = lagrangian.second_differences(lagrangian.on_grid(2 * directions)) / 4
    noise = NOISE_MARGIN * lagrangian.active.probes.tolerance.noise
    if not (abs(found - curvatures) <= _MAX_ERROR * curvatures + noise).all():
        _refuse("the functions are too noisy, or too far from quadratic, to measure it")


def _refuse(cause: str) -> NoReturn:
    raise ValueError(f"The curvature at result.x cannot be trusted: {cause}.")
