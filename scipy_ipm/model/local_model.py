"""The quadratic model of the Lagrangian along the held limits, in a basis of conjugate directions.

Each direction is scaled so that the Lagrangian rises alike along all (Powell 1987; Coope 1989). In
that basis the Hessian is a multiple of the identity, and errors in the values are not magnified,
however narrow a valley is.
"""

from __future__ import annotations

from enum import Enum, auto
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arrays import EPSILON, Array, Mask, all_finite, irregular, max_norm, smallest
from ..tolerances import NOISE_MARGIN
from .lagrangian import Lagrangian

LENGTH_MISMATCH = 30.0  # A direction that misses the rise or the radius by this factor is rescaled.
FLAT = 1e-2  # A direction is flat if it makes under this fraction of the rise within the radius.
MISFIT = 0.4  # If a model's error norm is under this times its least curvature, its signs hold.
PROBES, _FEW_PROBES = 6, 2  # This many probes check a guessed model, and a measured one.
AMPLITUDE = 2.0  # Probes are this many directions long, so a kink gives half the predicted rise.


class Evidence(Enum):
    """What a model shows of all the moves along the held limits."""

    COMPLETE = auto()  # Its basis spans them.
    SUFFICIENT = auto()  # The others cannot lead down, by an inertia or by conjugate gradients.
    PARTIAL = auto()  # The budget has ended, and nothing suspicious has shown.
    DOUBTFUL = auto()  # A valley or a slope has shown, and is not resolved.


class LocalModel(NamedTuple):
    """`L(x + u · basis) = slopes · u + curvatures · u² / 2`, less `L(x)`.

    Attributes
    ----------
    basis : Array
        The directions, as rows.
    curvatures : Array
        Zero where none stood out from the error, and NaN where the functions are undefined.
    is_flat : Mask
        The directions along which the Lagrangian hardly curves, within the variables' radii.
    is_quadratic : bool
        Whether values along random mixtures of the curved directions were as predicted.
    misfit : float
        The model's error along those mixtures, divided by the least curvature.
    """

    basis: Array
    slopes: Array
    curvatures: Array
    is_flat: Mask
    is_quadratic: bool = False
    evidence: Evidence = Evidence.COMPLETE
    misfit: float = inf

    @property
    def is_complete(self) -> bool:
        """Whether the basis spans all moves along the held limits."""
        return self.evidence is Evidence.COMPLETE

    @property
    def is_convex(self) -> bool:
        """Whether no direction clearly curves downwards."""
        return not np.count_nonzero((self.curvatures < 0) & ~self.is_flat)

    @property
    def is_definite(self) -> bool:
        """Whether the Lagrangian is known to curve upwards in every direction."""
        return self.is_quadratic and not np.count_nonzero(self.is_flat | ~(self.curvatures > 0))


def from_matrix(
    lagrangian: Lagrangian, model: LocalModel, matrix: Array, error: float = 0.0
) -> tuple[LocalModel, Array]:
    """The model in the eigenvectors of the reduced Hessian, and the factor that scaled each.

    `error` is that of the matrix's entries, besides rounding.
    """
    rise, count = lagrangian.active.probes.tolerance.rise, len(matrix)
    if not all_finite(matrix):
        return model._replace(curvatures=np.full(count, np.nan)), np.ones(count)
    values, vectors, _ = lapack.dsyevd(0.5 * (matrix + matrix.T))
    error = NOISE_MARGIN * count**0.5 * max(error, EPSILON * max_norm(values))
    basis = vectors.T.dot(model.basis)
    factors = np.minimum(
        np.sqrt(rise / np.maximum(abs(values), error)), room_along(lagrangian, basis)
    )
    curvatures = np.where(abs(values) > error, values * factors**2, 0.0)
    slopes, is_flat = model.slopes.dot(vectors) * factors, abs(curvatures) < FLAT * rise
    basis *= factors[:, None]
    found = LocalModel(basis, slopes, curvatures, is_flat)
    return found._replace(evidence=model.evidence), factors


def validated(lagrangian: Lagrangian, model: LocalModel, probes: int = _FEW_PROBES) -> LocalModel:
    """The model, with the result of comparing it with a few values."""
    misfit = misfit_of(lagrangian, model, ~model.is_flat, probes)
    return model._replace(is_quadratic=misfit <= MISFIT, misfit=misfit)


def is_resolved(lagrangian: Lagrangian, model: LocalModel) -> bool:
    """Whether the flat directions are flat over the whole radius, and not just lost in error."""
    return not np.count_nonzero(is_short(lagrangian, model))


def is_short(lagrangian: Lagrangian, model: LocalModel) -> Mask:
    """The directions that seem flat, but are far shorter than the variables' radii allow."""
    return model.is_flat & (room_along(lagrangian, model.basis) > LENGTH_MISMATCH)


def in_steps(lagrangian: Lagrangian, basis: Array) -> Array:
    """The length of each direction, in probe steps."""
    lengths: Array = np.linalg.norm(basis / lagrangian.active.probes.steps, axis=1)
    return lengths


def random_signs(count: int, size: int) -> Array:
    """Rows of ±1 with no pattern, which are the same at every call."""
    squares = np.arange(3.0, count * size + 3).reshape(count, size) ** 2
    signs: Array = np.where(squares * 2**0.5 % 1 < 0.5, 1.0, -1.0)  # This is Weyl's sequence.
    signs[0, 1:2], signs[1:2, 1:2] = signs[0, 0], -signs[1:2, :1]  # So even two directions mix.
    return signs


def room_along(lagrangian: Lagrangian, basis: Array) -> Array:
    """The factor by which each direction can be lengthened within the variables' radii."""
    parts = basis / lagrangian.radius
    room: Array = 1 / np.abs(parts, out=parts).max(axis=1)
    return room


def misfit_of(lagrangian: Lagrangian, model: LocalModel, is_used: Mask, probes: int) -> float:
    """The estimated norm of the model's error in some directions, over its least curvature."""
    if not (count := np.count_nonzero(is_used)):
        return 0.0
    amplitudes = AMPLITUDE * (0.25 + irregular(min(probes, int(count) + 1)))
    signs = amplitudes[:, None] * random_signs(amplitudes.size, int(count))
    directions = lagrangian.on_grid(signs.dot(model.basis[is_used]))
    found = lagrangian.curvatures(directions, signs.dot(model.slopes[is_used]))
    errors = found / amplitudes**2 - model.curvatures[is_used].sum()
    least = min(smallest(abs(model.curvatures[~model.is_flat]), inf) or inf, lagrangian.rise)
    return float(np.sqrt(0.5 * errors.dot(errors) / errors.size)) / least
