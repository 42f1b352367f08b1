"""Decides which of the user's functions are searched for structure, and keeps what is found."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Array, Indices, all_finite, irregular
from ...linalg.memory import require_memory
from ...methods.barrier.hessian import has_limited_memory
from ...options import Options
from ...problem.base import Problem
from ...problem.reduced import Reduced
from ...problem.sizes.estimate import guess_sizes
from ...state import State
from ...structure.detection import Structure, detect_structure
from ...structure.hessian import ColouredHessian, coloured_hessian
from ...structure.linearity import GENERAL, LINEAR, QUADRATIC, LinearityTest, probe_linearity
from ...structure.probe_point import StructureMismatch
from ...structure.rows import ModelledRows
from ...structure.sparsity import Sparsity, revalidated
from ..evaluation.functions import DerivativeSpec, Function
from ..evaluation.misfit import Misfit
from ..fit import UserFit
from ..model import UserProblem
from .products import WithProducts
from .residuals import ResidualSearch
from .source import Rows
from .structured import Structured, weighted_gradient

_BY_VALUES_FROM = 30  # From this many variables, a search by values costs less than BFGS.
# From this many free directions, a search by supplied gradients costs less than BFGS.
_BY_GRADIENTS_FROM = 101
_MAX_SEARCHES = 4  # After this many contradicted searches, plain differences are the better choice.
# Colouring does not help a function that reads more than this fraction of the variables.
_DENSE_FRACTION = 0.5
# A function has this spec if the user has not said how to difference it.
_DEFAULT_SPEC = DerivativeSpec("auto", None, None)


class SparsityDetector:
    """Looks for structure in `user`, of which `problem` is the part that the solver sees."""

    def __init__(self, user: UserProblem, problem: Problem, options: Options) -> None:
        self._user, self._problem, self._options = user, problem, options
        self._structure: Structure | None = None
        self._coloured: ColouredHessian | None = None
        self._sparsity: Sparsity | None = None
        self._modelled: ModelledRows | None = None
        self._residuals: ResidualSearch | None = None
        self._summary, self._mismatches = "", 0

    @property
    def summary(self) -> str:
        """A description of the structure in use, for the result."""
        own = self._residuals.summary if self._residuals else ""
        return "; ".join(filter(None, (own, self._summary)))

    @property
    def sparsity(self) -> Sparsity | None:
        """The structure in use, in the form that a warm start stores."""
        sparsity = self._sparsity
        if sparsity and self._modelled and all_finite(seconds := self._modelled.seconds):
            sparsity = sparsity._replace(seconds=seconds)
        if self._residuals and self._residuals.summary:
            sparsity = sparsity or Sparsity(np.zeros(0, np.intp), None, None)
            return sparsity._replace(residuals=self._residuals.structure)
        return sparsity

    def find(self, start: State, mismatch: StructureMismatch | None = None) -> Problem | None:
        """The problem with the structure found near the `start`, or None if there is none.

        After a `mismatch`, the search is made where the last structure was contradicted.
        """
        problem, self._mismatches = self._problem, self._mismatches + (mismatch is not None)
        user = self._fit(start, mismatch) or self._user
        has_products = any(function.operator for function in user.functions)
        view: Problem | None = self._structured(user, start, mismatch, not has_products)
        if has_products:
            view = WithProducts(view or user, user.evaluator)
        view = view or (user if user.is_fit else None)
        if view is None or not isinstance(problem, Reduced):
            return view
        return Reduced(view, problem.reduction)

    def _fit(self, start: State, mismatch: StructureMismatch | None) -> UserFit | None:
        """The user's problem with its residuals and their structure, if it is a fit."""
        user, options, n = self._user, self._options, self._problem.lower.size
        if not (isinstance(cost := user.cost, Misfit) and cost.is_fit):
            return None
        vector, known = None, start.sparsity and start.sparsity.residuals
        is_due = options.structure and n >= _BY_VALUES_FROM and options.eps is None
        is_due &= _is_default(cost.vector.spec) and self._mismatches < _MAX_SEARCHES
        if is_due and (known or not (start.is_warm and start.quasi_newton is not None)):
            is_parallel = options.workers is not None
            self._residuals = self._residuals or ResidualSearch(user, cost.vector, is_parallel)
            x = self._prepare(start) if mismatch is None else mismatch.x
            vector = self._residuals.coloured(x, known)
        else:
            self._residuals = None
        if vector is None and cost.vector.spec is not None:
            remedy = "Give a `jac` that returns a sparse matrix, or `jac_sparsity`."
            require_memory(cost.vector.size, user.lower.size, "The residuals' Jacobian", remedy)
        return UserFit(user, vector or cost.vector)

    def _structured(
        self, user: UserProblem, start: State, mismatch: StructureMismatch | None, is_newton: bool
    ) -> Structured | None:
        """The user's problem with its structure, and if `is_newton` perhaps with its Hessians."""
        options, functions = self._options, user.functions[user.is_fit :]
        self._summary, self._sparsity = "", None
        if self._mismatches >= _MAX_SEARCHES or not (self._may_pay() and self._has_defaults()):
            return None
        source = Rows(user, [f for f in functions if f.spec], options.workers is not None)
        known = start.sparsity
        if known is not None and not np.array_equal(known.positions, source.positions):
            known = None
        if known is None and start.is_warm and start.quasi_newton is not None:
            return None  # The earlier solve found none, or its quasi-Newton model serves as well.
        x = self._prepare(start) if mismatch is None else self._mark_general(mismatch)
        with_jac = [f for f in functions if f.jac and not f.has_hessian]
        is_newton &= options.quasi_newton == "auto" and options.maxcor is None
        is_newton &= options.hess_inv0 is None and not any(f.has_hessian for f in source.functions)
        if known is None:
            modelled, is_newton = self._search(source, with_jac, x, is_newton)
        else:
            modelled, is_newton = self._recall(source, with_jac, x, is_newton, known)
        if modelled is None and not (with_jac and is_newton):
            return None
        coloured = self._coloured if with_jac and is_newton else None
        structured = Structured(user, source, modelled, with_jac, coloured, is_newton)
        self._summary = _summary(source, modelled, coloured, is_newton)
        structure = None if modelled is None else modelled.structure
        hessian = None if coloured is None else (coloured.keys, coloured.is_wide)
        self._sparsity, self._modelled = Sparsity(source.positions, structure, hessian), modelled
        self._user.differences.is_sparse = True
        return structured

    def _may_pay(self) -> bool:
        """Whether a quasi-Newton model is likely to cost more calls than a search.

        With gradients a dense model needs about one call for each direction that is free.
        """
        problem, n = self._problem, self._problem.lower.size
        if not self._options.structure or n < _BY_VALUES_FROM:
            return False
        equalities = int(np.count_nonzero(problem.row_lower == problem.row_upper))
        is_large = n - equalities >= _BY_GRADIENTS_FROM or has_limited_memory(
            problem, self._options
        )
        return self._user.is_differenced or is_large

    def _prepare(self, start: State) -> Array:
        """Choose the sizes of the probes, and return the start in the user's variables."""
        user, problem, options = self._user, self._problem, self._options
        x = problem.inner_x(start.point.x) if isinstance(problem, Reduced) else start.point.x
        if start.scaling is not None:
            problem.precision.resize(start.scaling.sizes)
            return x
        sizes = guess_sizes(user, x) if options.scaling else np.ones(x.size)
        if user.precision.origin is not None:
            sizes = np.where(user.precision.origin, 1.0, sizes)
        user.precision.resize(sizes if options.x_scale is None else options.x_scale)
        return x

    def _mark_general(self, mismatch: StructureMismatch) -> Array:
        """Stop treating the mismatched rows as linear or quadratic. Return the mismatch's point."""
        if self._structure is not None:
            degrees = self._structure.degrees.copy()
            degrees[mismatch.rows] = GENERAL
            self._structure = self._structure._replace(degrees=degrees)
        return mismatch.x

    def _search(
        self, source: Rows, with_jac: list[Function], x: Array, is_newton: bool
    ) -> tuple[ModelledRows | None, bool]:
        """The differenced rows' model, and whether all second derivatives are known."""
        user, seen = self._user, None
        if source.functions:
            every = np.arange(source.owners.size)
            if (
                seen := probe_linearity(source.sampler(every), every.size, x, user.precision)
            ) is None:
                return None, False
            is_newton &= not np.count_nonzero(seen.is_dense | seen.is_noisy)
        if with_jac and is_newton:
            gradient = partial(
                weighted_gradient, user, with_jac, irregular(user.row_lower.size + 1)
            )
            self._coloured = coloured_hessian(gradient, x, user.precision, self._coloured)
            is_newton = self._coloured is not None
        if seen is None or not (rows := _rows_to_search(source, seen, is_newton)).size:
            return None, is_newton
        found = detect_structure(source, rows, seen, user.precision, self._structure, is_newton)
        if found is None:
            return None, False
        self._structure = found
        return ModelledRows(source, found, seen, user.precision), found.pairs is not None

    def _recall(
        self, source: Rows, with_jac: list[Function], x: Array, is_newton: bool, known: Sparsity
    ) -> tuple[ModelledRows | None, bool]:
        """The differenced rows' model from a warm start, and whether all Hessians are known."""
        precision = self._user.precision
        self._coloured = known.hessian and ColouredHessian(*known.hessian, precision)
        is_newton &= self._coloured is not None or not with_jac
        if known.structure is None:
            return None, is_newton and not source.functions
        if (found := revalidated(source, known.structure, x, precision)) is None:
            return None, False
        self._structure = found[0]
        modelled = ModelledRows(source, *found, precision)
        if known.seconds is not None:
            modelled.recall(known.seconds)
        return modelled, is_newton and found[0].pairs is not None

    def _has_defaults(self) -> bool:
        """Whether the user has left the differences to us."""
        specs = [function.spec for function in self._user.functions if function.spec]
        if specs and self._options.eps is not None:
            return False
        if any(function.differences_hessian for function in self._user.functions):
            return False
        return all(map(_is_default, specs))


def _is_default(spec: DerivativeSpec | None) -> bool:
    return spec is not None and spec.relative_step is None and spec == _DEFAULT_SPEC


def _rows_to_search(source: Rows, seen: LinearityTest, is_newton: bool) -> Indices:
    """The rows of the functions that are worth a search for structure."""
    count, owners = len(source.functions), source.owners
    is_skipped = np.bincount(owners, seen.is_noisy, count) > 0
    if not is_newton:
        is_curved = seen.degrees > LINEAR
        shares = np.bincount(owners, seen.share * is_curved, count) / np.bincount(owners)
        is_skipped |= shares > _DENSE_FRACTION
    return np.flatnonzero(~is_skipped[owners])


def _summary(
    source: Rows, modelled: ModelledRows | None, coloured: ColouredHessian | None, is_newton: bool
) -> str:
    parts = []
    if modelled is not None:
        rows, names = modelled.structure.rows, {LINEAR: "linear", QUADRATIC: "quadratic"}
        degrees, is_row = modelled.structure.degrees[rows], source.positions[rows] > 0
        if not is_row[0] and degrees[0] in names:
            parts.append(f"{names[degrees[0]]} objective")
        if is_row.any():
            counts = {name: np.count_nonzero(is_row & (degrees == d)) for d, name in names.items()}
            kinds = "".join(f", {count} {name}" for name, count in counts.items() if count)
            parts.append(f"{np.count_nonzero(is_row)} rows{kinds}")
        if colours := [group.layout.colours.max() + 1 for group in modelled.differenced]:
            parts.append(f"{' + '.join(map(str, colours))} colours")
    if is_newton:
        extra = "" if coloured is None else f" in {coloured.layout.colours.max() + 1} colours"
        parts.append(f"sparse Hessian{extra}")
    return "; ".join(parts)
