"""Chooses a formulation by estimated cost, and switches to the next if that one fails."""

from __future__ import annotations

from time import perf_counter

from ..arrays import Array
from ..linalg.feral import find_feral
from ..linalg.matrix import Matrix
from ..linalg.memory import fits_in_memory, require_memory
from ..linalg.threads import ThreadLimit
from .costs import path_costs
from .dense import DenseAugmented, DenseCondensed
from .formulation import Formulation, Inertia
from .sparse_augmented import SparseAugmented, SparseRegularised
from .sparse_condensed import SparseCondensed
from .sparse_normal import NormalEquations

_FORCED = {"cholmod": ["condensed", "augmented"], "feral": ["augmented"]}
_LAST_RESORTS = "dense", "augmented"  # These factorise the whole system, and suit every matrix.
# The dense condensed path suits every matrix too, and when a solve is inaccurate it can go on with
# δ_c. So it hands over only if a last resort costs at most this many times as much.
_WORTH_ACCURACY = 10.0
_THREADS_MATTER_FROM = 400  # Below this order of the system, BLAS seldom starts its threads.
_THREADS_PAY_FROM = 3000  # From this many variables, threads speed up a dense factorisation.


def rank_paths(
    hessian: Matrix | None, jacobian: Matrix, equalities: int, is_convex: bool
) -> list[str]:
    """The formulations to try, cheapest first. The last one suits every matrix."""
    costs = path_costs(hessian, jacobian, equalities, is_convex)
    m, n = jacobian.shape
    paths: list[str] = []
    orders = {"dense": n + m, "dense-condensed": n}
    for path in sorted(costs, key=costs.__getitem__):
        if "dense-condensed" in paths and costs[path] > _WORTH_ACCURACY * costs["dense-condensed"]:
            return paths[: paths.index("dense-condensed") + 1]  # A Cholesky path may refuse.
        if fits_in_memory(order := orders.get(path, 0), order):
            paths.append(path)
            if path in _LAST_RESORTS:
                break
    return paths


def _make(path: str, n: int, m: int) -> Formulation:
    if path == "condensed":
        return SparseCondensed()
    if path == "normal":
        return NormalEquations()
    if path == "augmented":
        return SparseAugmented() if find_feral() else SparseRegularised()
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
            self.limit_threads(self._current.threaded)
        else:
            if self._requested == "auto":
                self._paths = rank_paths(hessian, jacobian, self._equalities, self.is_convex)
            else:
                self._paths = list(_FORCED.get(self._requested, [self._requested]))
            self._use_next_path()

    def limit_threads(self, packages: tuple[str, ...] | None) -> None:
        """Limit these packages' thread pools to one thread from now on, if that is faster."""
        n, m = self._shape
        # CHOLMOD starts OpenMP's threads at any size, and they would hang a later forked process.
        is_cholesky = isinstance(self._current, SparseCondensed | NormalEquations)
        if packages is None or (n + m < _THREADS_MATTER_FROM and not is_cholesky):
            return
        is_dense = isinstance(self._current, DenseAugmented | DenseCondensed)
        if not (is_dense and n >= _THREADS_PAY_FROM):
            self.threads.hold(*packages)

    def factor(self, primal: Array, dual: Array) -> Inertia:
        assert self._current is not None
        start = perf_counter()
        while (inertia := self._current.factor(primal, dual)) is Inertia.UNSUITABLE:
            self._use_next_path()
        self.is_exact = self._current.is_exact
        self.account(self._current.name, start)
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
        self._current.load(*self._matrices)
        self.limit_threads(self._current.threaded)
