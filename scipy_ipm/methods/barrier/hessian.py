"""The Hessian of the Lagrangian: the part that is supplied, plus a model of the rest."""

from __future__ import annotations

from copy import copy

import numpy as np

from ...arrays import Array, dot, irregular, max_norm
from ...derivatives.quasi_newton import Curvature, DenseBFGS, DenseSR1, LimitedBFGS, QuasiNewton
from ...linalg.matrix import Matrix, is_finite, to_dense
from ...linalg.memory import require_memory
from ...options import Options
from ...problem.base import Problem
from .form import Iterate

DENSE_UP_TO = 650  # With more variables plus equalities than this, the model is L-BFGS.
# L-BFGS keeps 20 pairs, or 6 above this many variables, since each costs two solves an iteration.
_PAIRS, _FEW_PAIRS_FROM = (20, 6), 5000
_ROUNDING = 1e-14  # A step shorter than this, relative to x, does not update the model.
_HUGE = 1e200  # Updates need ‖y‖² below this and ‖s‖² above its inverse, to avoid overflow.
# The first step is at most a variable's size, max(|x|, 1), over this, so it never lands on zero.
_CURVATURE_FACTOR = 1.2


def has_limited_memory(problem: Problem, options: Options) -> bool:
    """Whether a quasi-Newton model of the problem is L-BFGS, and no dense matrix."""
    if options.quasi_newton != "auto":
        return options.quasi_newton == "lbfgs"
    n, equalities = problem.lower.size, np.count_nonzero(problem.row_lower == problem.row_upper)
    return n + min(int(equalities), n) > DENSE_UP_TO or options.maxcor is not None


def first_curvature(gradient: Array, x: Array) -> float:
    """The multiple of the identity with which a model of the whole Hessian starts."""
    return max(1.0, _CURVATURE_FACTOR * max_norm(gradient / np.maximum(abs(x), 1.0)))


class HessianModel:
    """Gives the curvature at each iterate, and learns from each step."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        lacking = np.count_nonzero(problem.lacks_row_hessians)
        self._learns_rows = lacking > 0
        self._learns_all_rows = lacking == problem.lacks_row_hessians.size
        self._learns_objective = problem.lacks_objective_hessian and not problem.is_fit
        self.is_learned = problem.lacks_curvature
        self.memory: QuasiNewton | None = None
        self.seed: Array | None = None
        self.supplied: Matrix | None = None  # The last Hessian, if there is no model.
        self.is_evaluated, self._updates = False, 0

    def at(self, it: Iterate) -> Curvature:
        """The Hessian at the iterate."""
        problem = self._problem
        known = problem.hessian(it.x, it.y, 1.0)
        if known is not None and not is_finite(known):
            known = None  # The inertia correction supplies a multiple of the identity.
        product = problem.product(it.x, it.y, 1.0) if problem.has_products else None
        if not (self._learns_objective or self._learns_rows):
            self.supplied, self.is_evaluated = known, True
            return Curvature(known, problem.added_curvature, product=product)
        if self.memory is None:
            self.memory = self._new_memory(it)
            if self.seed is not None:
                self.memory.load(self.seed)
            self.seed = None
        model = self.memory.curvature()
        if known is not None and model.matrix is not None:
            known = to_dense(known) + to_dense(model.matrix)
        matrix = model.matrix if known is None else known
        shift = model.shift + problem.added_curvature
        return Curvature(matrix, shift, model.basis, model.middle, product)

    def update(self, old: Iterate, new: Iterate) -> None:
        """Learn from the step between two iterates, with the new multipliers at both."""
        if self.memory is None:
            return
        problem, step = self._problem, new.x - old.x
        change = new.gradient - old.gradient if self._learns_objective else np.zeros(step.size)
        if self._learns_rows and new.jacobian is not old.jacobian:
            y = new.y if self._learns_all_rows else new.y * problem.lacks_row_hessians
            change += new.jacobian.T.dot(y) - old.jacobian.T.dot(y)
        if (
            dot(step, step) > _ROUNDING**2 * dot(new.x, new.x) + 1 / _HUGE
            and dot(change, change) < _HUGE
        ):
            self.memory.update(step, change)
            self._updates += 1

    def structure(self, it: Iterate) -> Matrix | None:
        """A Hessian with every entry that later ones may have, whatever the multipliers."""
        generic = copy(it)
        generic.y = irregular(it.y.size)
        return None if self._problem.has_products else self.at(generic).matrix

    def export(self) -> Array | None:
        """What was learned, as a `seed` for another model."""
        return self.seed if self.memory is None else self.memory.export()

    def reset(self) -> bool:
        """Forget what was learned. False if there was next to nothing to forget."""
        had_learned = self._updates > 1
        self.memory, self._updates = None, 0
        return had_learned

    def _new_memory(self, it: Iterate) -> QuasiNewton:
        n, options, whole = it.x.size, self._options, self._learns_objective
        initial = first_curvature(it.gradient, it.x) if whole else 0.0
        if has_limited_memory(self._problem, options):
            return LimitedBFGS(n, initial, options.maxcor or _PAIRS[n > _FEW_PAIRS_FROM])
        if (kind := options.quasi_newton) == "auto":
            kind = "bfgs" if whole else "sr1"
        require_memory(n, n, f"With quasi_newton={kind!r} the Hessian", "Use 'lbfgs'.")
        return DenseBFGS(n, initial) if kind == "bfgs" else DenseSR1(n, initial)
