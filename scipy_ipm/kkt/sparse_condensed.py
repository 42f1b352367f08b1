"""The sparse condensed system `H + Σ + Jᵀ D⁻¹ J`, by Cholesky."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, Indices, Mask, smallest
from ..linalg.cholesky import sparse_cholesky
from ..linalg.dense import DenseLDL
from ..linalg.factor import Factor
from ..linalg.feral import Feral
from ..linalg.matrix import Matrix, Pattern, Sparse
from ..linalg.memory import fits_in_memory
from .formulation import Inertia
from .sparse_base import SparseFormulation

_SHORT_LINE = 40  # A row with no more entries than this is never dense.
_FEW_DENSE_ROWS = 100  # This many can always be set aside, and up to n if memory allows.
# Forming Jᵀ D⁻¹ J may take this many products for each entry and column of J.
_MAX_PAIRS_PER_ENTRY = 40
_NARROW_BAND = 16  # Up to this bandwidth, CHOLMOD and LAPACK factorise column by column.
_BLOCKS_FROM = 10_000  # From this many entries, the factor's blocks may start BLAS's threads.
_FIRST_FLOOR = 1e-10  # The floor under the dual diagonal D starts here, and `balance` adapts it.
# A factorisation that fails under a smaller floor is retried with a larger one.
_SAFE_FLOOR = 1e-11
# An equality in one variable, such as an initial state, adds only to the diagonal and so causes no
# cancellation. It gets this fraction of the floor, since its bias would pass on to other rows.
_SINGLE_ROW_FLOOR = 1e-6


class SparseCondensed(SparseFormulation):
    """Every sparse row is condensed; dense rows are set aside in a Schur complement.

    An equality has D = 0, so D gets a small floor, whose effect the caller's refinement removes.
    """

    def __init__(self, floor: float = _FIRST_FLOOR) -> None:
        super().__init__()
        self.threaded = None
        self._factor: Factor | None = None
        self._schur = DenseLDL()
        self._floor = self._next_floor = floor
        self._retries = 2

    def _analyse(self, jacobian: Sparse) -> None:
        pattern, n = jacobian.pattern, jacobian.shape[1]
        is_dense = is_dense_line(pattern.counts, n)
        self._dense_rows = np.flatnonzero(is_dense)
        self._single_rows = np.flatnonzero(pattern.counts == 1)
        counts = np.where(is_dense, 0, pattern.counts).astype(np.int64)
        pairs = counts * (counts + 1) // 2
        self._factor = None
        affordable = _MAX_PAIRS_PER_ENTRY * (pattern.columns.size + n)
        aside = self._dense_rows.size
        has_room = aside <= _FEW_DENSE_ROWS or (aside <= n and fits_in_memory(aside, n))
        if not has_room or pairs.sum() > affordable:
            return
        self._first, self._second = _pairs_within_rows(pattern, counts)
        keys = pattern.columns[self._first].astype(np.int64) * n + pattern.columns[self._second]
        condensed, targets = self._merge(n, keys)
        starts = np.concatenate(([0], np.cumsum(pairs))).astype(np.int32)
        self._pairs = Pattern((pairs.size, self._entry_count), starts, targets)
        self._factor, self.name, package = sparse_cholesky(condensed)
        self.threaded = self._threaded(condensed, package)
        self._loaded: Sparse | None = None

    def _threaded(self, condensed: Pattern, package: str | None) -> tuple[str, ...] | None:
        packages = ["numpy"] if self._dense_rows.size else []
        if package is None or condensed.bandwidth <= _NARROW_BAND:
            return tuple(packages) or None
        return (*packages, package) if self._entry_count >= _BLOCKS_FROM else tuple(packages)

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        super().load(hessian, jacobian)
        if self._factor is None:
            return
        self._base = self._hessian_values()
        if self._loaded is not self._jacobian:
            self._loaded = self._jacobian
            products = self._jacobian.data.take(self._first)
            products *= self._jacobian.data.take(self._second)
            self._condense = self._pairs.filled(products, transposed=True)
            if self._dense_rows.size:
                self._set_aside = self._jacobian.csr[self._dense_rows].toarray()

    def factor(self, primal: Array, dual: Array) -> Inertia:
        if self._factor is None:
            return Inertia.UNSUITABLE
        dense_rows = self._dense_rows
        self.is_exact = dense_rows.size == dual.size
        profile = self._profile(primal, dual)
        if not self._factor_condensed(primal, dual, self._next_floor, profile):
            # Under a tiny floor, rounding alone can spoil the factorisation.
            is_suspect = self._floor < _SAFE_FLOOR and smallest(dual, 1.0) < self._floor
            if not (
                is_suspect and self._factor_condensed(primal, dual, 100 * self._floor, profile)
            ):
                # The rows set aside may be what makes the system convex.
                return Inertia.UNSUITABLE if dense_rows.size else Inertia.NONCONVEX
        if dense_rows.size:
            self._solved_rows = self._factor.solve(self._set_aside.T)
            if self._schur.factor(
                self._set_aside.dot(self._solved_rows) + np.diag(dual[dense_rows])
            ):
                return Inertia.SINGULAR
        return Inertia.CORRECT

    def _profile(self, primal: Array, dual: Array) -> Array | float:
        """Each row's factor on the floor: `√diag(J (H + Σ)⁻¹ Jᵀ)`, scaled to geometric mean 1.

        Only the diagonal of H is used.
        """
        needs_floor = dual < 1e-12
        if self.is_exact or not needs_floor.any():
            return 1.0
        curvature = abs(self._base[self._diagonal] + primal)
        curvature += 1e-3 * np.exp(np.log(curvature + 1e-12).mean())
        squares = Sparse(self._jacobian.pattern, self._jacobian.data**2)
        if (single := self._single_rows[needs_floor[self._single_rows]]).size:
            held = self._jacobian.pattern.indptr[single]  # These entries act as curvature.
            added = squares.data[held] / (_SINGLE_ROW_FLOOR * self._next_floor)
            np.add.at(curvature, self._jacobian.pattern.columns[held], added)
        logarithms = 0.5 * np.log(squares.dot(1 / curvature) + 1e-12)
        profile: Array = np.exp(logarithms - logarithms[needs_floor].mean())
        profile[single] = _SINGLE_ROW_FLOOR
        return profile

    def _factor_condensed(
        self, primal: Array, dual: Array, floor: float, profile: Array | float
    ) -> bool:
        assert self._factor is not None
        self._floor, self._weights = floor, 1 / np.maximum(dual, floor * profile)
        self._weights[self._dense_rows] = 0.0
        values = self._condense @ self._weights
        values += self._base
        values[self._diagonal] += primal
        return not self._factor.factor(values)

    def solve(self, rhs: Array) -> Array:
        assert self._factor is not None
        (m, n), jacobian, dense_rows = self._jacobian.shape, self._jacobian, self._dense_rows
        weights = self._weights if rhs.ndim == 1 else self._weights[:, None]
        b, condenses = rhs[n:], dense_rows.size < m
        dx = self._factor.solve(rhs[:n] + jacobian.T @ (weights * b) if condenses else rhs[:n])
        if dense_rows.size:
            set_aside = self._schur.solve(self._set_aside.dot(dx) - b[dense_rows])
            dx = dx - self._solved_rows.dot(set_aside)
        dy = weights * (jacobian.dot(dx) - b) if condenses else np.empty_like(b)
        if dense_rows.size:
            dy[dense_rows] = set_aside
        return np.concatenate((dx, dy))

    def balance(self, rounding: float, bias: float) -> None:
        if bias > 0 and rounding > 0:
            self._next_floor = min(max(balanced(self._floor, rounding, bias), 1e-20), 1e-6)

    def close(self) -> None:
        if isinstance(self._factor, Feral):
            self._factor.close()

    def improve(self) -> bool:
        if 0.3 < self._next_floor / self._floor < 3 or not self._retries:
            return False
        self._retries -= 1
        return True


def is_dense_line(counts: Indices, length: int) -> Mask:
    """Which rows or columns are not short, and hold more pairs than twice their `length`."""
    is_dense: Mask = counts > max(_SHORT_LINE, 2 * length**0.5)
    return is_dense


def balanced(floor: float, rounding: float, bias: float) -> float:
    """A floor at which the bias (proportional to it) equals the rounding (inversely so)."""
    change: float = (rounding / bias) ** 0.5 if bias > 0 else 1.0
    return floor * min(max(change, 1e-2), 1e2)


def _pairs_within_rows(pattern: Pattern, counts: Indices) -> tuple[Indices, Indices]:
    """Every pair `first <= second` of entries that share a row whose count is not zero."""
    entries = np.flatnonzero(counts[pattern.rows])
    partners = pattern.indptr[1:][pattern.rows[entries]] - entries
    first = np.repeat(entries, partners)
    second = np.arange(first.size) - np.repeat(np.cumsum(partners) - partners - entries, partners)
    return first, second
