"""Chooses a formulation by estimated cost, and switches to the next if that one fails."""

from __future__ import annotations

from time import perf_counter

from ..arrays import Array
from ..linalg.banded import banded_factor
from ..linalg.cholmod import Cholmod, find_cholmod
from ..linalg.feral import Feral, find_feral
from ..linalg.matrix import Matrix, Sparse, entries
from ..linalg.memory import fits_in_memory, require_memory
from ..linalg.threads import ThreadLimit
from .dense import DenseAugmented, DenseCondensed
from .formulation import Formulation, Inertia
from .sparse_augmented import SparseAugmented, SparseRegularised
from .sparse_condensed import SparseCondensed
from .sparse_normal import NormalEquations, are_normal_equations_cheaper

# Rough costs, in flops of a dense factorisation, by which the formulations are ranked.
_CONDENSING_OVERHEAD = 2e5
_SPARSE_OVERHEAD = 5e6
_SPARSE_COST_PER_ENTRY = 1e3
_THREADS_MATTER_FROM = 400  # Below this order of the system, BLAS seldom starts its threads.
_THREADS_PAY_FROM = 3000  # From this many variables, threads speed up a dense factorisation.


def _dense_costs(jacobian: Matrix, equalities: int) -> dict[str, float]:
    m, n = jacobian.shape
    product = (
        _SPARSE_COST_PER_ENTRY * jacobian.data.size
        if isinstance(jacobian, Sparse)
        else m * n * n / 4
    )
    remaining = n + equalities + min(m - equalities, n) / 2
    return {
        "dense": (n + m) ** 3 / 3,
        "dense-condensed": remaining**3 / 3 + product + _CONDENSING_OVERHEAD,
    }


def _last_resort() -> str:
    return "feral" if find_feral() else "superlu"


def rank_paths(hessian: Matrix | None, jacobian: Matrix, equalities: int) -> list[str]:
    """The formulations to try, by name: the cheapest first, then the more accurate ones."""
    m, n = jacobian.shape
    costs = _dense_costs(jacobian, equalities)
    dense = min(costs, key=costs.__getitem__)
    stored = entries(jacobian).size + (0 if hessian is None else entries(hessian).size)
    sparse_cost = _SPARSE_OVERHEAD + _SPARSE_COST_PER_ENTRY * stored
    if sparse_cost < costs[dense] or not fits_in_memory(n, n):
        if find_cholmod():
            return ["cholmod", _last_resort()]
        return ["banded", *(["feral-condensed", "feral"] if find_feral() else ["superlu"])]
    if dense == "dense":
        return [dense]
    return [dense, "dense" if n + m <= _THREADS_PAY_FROM // 2 else _last_resort()]


def _make(path: str, n: int, m: int) -> Formulation:
    if path == "cholmod":
        return SparseCondensed(path, Cholmod, "sksparse")
    if path == "normal":
        return NormalEquations()
    if path == "banded":
        return SparseCondensed(path, banded_factor, "scipy")
    if path == "feral-condensed":
        return SparseCondensed(path, Feral, None)
    if path == "feral":
        return SparseAugmented()
    if path == "superlu":
        return SparseRegularised()
    size = n + m if path == "dense" else n
    require_memory(size, size, f"With linear_solver={path!r} the Newton system", "Use 'auto'.")
    return DenseAugmented() if path == "dense" else DenseCondensed()


class LinearSolver(Formulation):
    """Delegates to one formulation, and keeps a list of others (paths) to fall back on.

    Attributes
    ----------
    is_convex : bool
        Whether H is taken to be positive semidefinite, so that it may be inverted.
    seconds : float
        Time spent in factorisations.
    used : list of str
        The paths that have factorised, in order.
    """

    def __init__(
        self, requested: str, n: int, m: int, equalities: int, threads: ThreadLimit
    ) -> None:
        self._requested, self._shape, self._equalities = requested, (n, m), equalities
        self._paths: list[str] = []
        self._current: Formulation | None = None
        self.threads = threads
        self.may_be_dense = requested in ("auto", "dense")
        self.is_convex = False
        self.seconds = 0.0
        self.used: list[str] = []

    def load(self, hessian: Matrix | None, jacobian: Matrix) -> None:
        self._matrices = hessian, jacobian
        if self._current is not None:
            self._current.load(hessian, jacobian)
        else:
            automatic = self._requested == "auto"
            self._paths = (
                rank_paths(hessian, jacobian, self._equalities) if automatic else [self._requested]
            )
            if self._paths == ["cholmod"]:
                self._paths.append(_last_resort())
            if self.is_convex and automatic and self._paths[0] == "cholmod":
                self._paths[:0] = ["normal"] * are_normal_equations_cheaper(hessian, jacobian)
            self._use_next_path()
        assert self._current is not None
        self.limit_threads(self._current.threaded)

    def limit_threads(self, packages: tuple[str, ...] | None) -> None:
        """Limit these packages' thread pools to one thread from now on, if that is faster."""
        n, m = self._shape
        if packages is None or n + m < _THREADS_MATTER_FROM:
            return
        if not (self.name.startswith("dense") and n >= _THREADS_PAY_FROM):
            self.threads.hold(*packages)

    def factor(self, primal: Array, dual: Array) -> Inertia:
        assert self._current is not None
        start = perf_counter()
        while (inertia := self._current.factor(primal, dual)) is Inertia.UNSUITABLE:
            self._use_next_path()
        self.is_exact = self._current.is_exact
        self.account(self.name, start)
        return inertia

    def account(self, path: str, start: float) -> None:
        """Record the path and the duration of a factorisation that began at the time `start`."""
        if path not in self.used:
            self.used.append(path)
        self.seconds += perf_counter() - start

    def solve(self, rhs: Array) -> Array:
        assert self._current is not None
        return self._current.solve(rhs)

    def balance(self, rounding: float, bias: float) -> None:
        assert self._current is not None
        self._current.balance(rounding, bias)

    def improve(self) -> bool:
        if self._current is None:  # a tiny system is factorised without it
            return False
        if self._current.improve():
            return True
        if not self._paths:
            return False
        self._use_next_path()
        return True

    def close(self) -> None:
        if self._current is not None:
            self._current.close()

    def _use_next_path(self) -> None:
        self.close()
        self._current = _make(self._paths.pop(0), *self._shape)
        self.name = self._current.name
        self._current.load(*self._matrices)
