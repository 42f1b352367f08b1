"""Decides which of the user's functions are searched for structure, and keeps what is found."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...arrays import Array, Indices, irregular
from ...options import Options
from ...problem.base import Point, Problem
from ...problem.reduced import Reduced
from ...problem.sizes.survey import guess_sizes
from ...structure.glance import GENERAL, LINEAR, QUADRATIC, Glance, glance
from ...structure.hessian import ColouredHessian, coloured_hessian
from ...structure.rows import ModelledRows
from ...structure.site import Misled
from ...structure.survey import Structure, survey
from ..evaluation.functions import DerivativeSpec
from ..model import UserProblem
from .source import Rows
from .structured import Structured, weighted_gradient

# Free variables, from which a search costs less than BFGS: by values, and by supplied gradients.
_BY_VALUES_FROM, _BY_GRADIENTS_FROM = 30, 101
_SEARCHES = 4  # a function that goes on surprising is better left to plain differences
_MOSTLY = 0.5  # of the variables: a function that reads more has no use for colours
_UNDECLARED = DerivativeSpec("auto", None, None)


class SparsityDetector:
    """Looks for structure in `user`, of which `problem` is the part that the solver sees.

    Attributes
    ----------
    structure : Structure or None
        All that has been found of the differenced functions.
    summary : str
        What is in use, in the user's words.
    """

    def __init__(self, user: UserProblem, problem: Problem, options: Options) -> None:
        self._user, self._problem, self._options = user, problem, options
        self.structure: Structure | None = None
        self._coloured: ColouredHessian | None = None
        self.summary, self._surprises = "", 0

    def find(self, x: Array, misled: Misled | None = None) -> Problem | None:
        """The problem with what is found near `x`, or near where the last one has `misled`."""
        user, problem, options, self.summary = self._user, self._problem, self._options, ""
        self._surprises += misled is not None
        if self._surprises >= _SEARCHES:
            return None
        least = _BY_VALUES_FROM if user.is_differenced else _BY_GRADIENTS_FROM
        if not options.structure or x.size < least or not self._is_undeclared():
            return None
        source = Rows(user, [f for f in user.functions if f.spec], options.workers is not None)
        graded = [f for f in user.functions if f.jac and not f.has_hessian]
        if misled is None:
            x = problem.inner_x(x) if isinstance(problem, Reduced) else x
            sizes = guess_sizes(user, x) if options.scaling else np.ones(x.size)
            if user.domain.origin is not None:
                sizes = np.where(user.domain.origin, 1.0, sizes)
            user.differences.resize(sizes if options.x_scale is None else options.x_scale)
        else:
            x = misled.x
            if self.structure is not None:
                degrees = self.structure.degrees.copy()
                degrees[misled.rows] = GENERAL
                self.structure = self.structure._replace(degrees=degrees)
        is_newton = options.quasi_newton == "auto" and options.maxcor is None
        is_newton &= options.hess_inv0 is None and not any(f.has_hessian for f in source.functions)
        seen, modelled = None, None
        if source.functions:
            every = np.arange(source.owners.size)
            if (seen := glance(source.sampler(every), every.size, x, user.domain)) is None:
                return None
            is_newton &= not np.count_nonzero(seen.is_dense | seen.is_noisy)
        if graded and is_newton:
            gradient = partial(weighted_gradient, user, graded, irregular(user.row_lower.size + 1))
            self._coloured = coloured_hessian(gradient, x, user.domain, self._coloured)
            is_newton = self._coloured is not None
        if seen is not None and (rows := _promising(source, seen, is_newton)).size:
            found = survey(source, rows, seen, user.domain, self.structure, is_newton)
            if found is None:
                return None
            self.structure, modelled = found, ModelledRows(source, found, seen, user.domain)
            is_newton = found.pairs is not None
        if modelled is None and not (graded and is_newton):
            return None
        structured = Structured(user, source, modelled, graded, self._coloured, is_newton)
        self.summary = _summary(source, modelled, self._coloured, is_newton)
        return (
            Reduced(structured, problem.reduction) if isinstance(problem, Reduced) else structured
        )

    def without_guesses(self, point: Point) -> Point:
        """The point with derivatives that owe nothing to the structure."""
        problem = self._problem
        if not (self._user.is_differenced and point.is_finite()):
            return point
        x = problem.inner_x(point.x) if isinstance(problem, Reduced) else point.x
        self._user.differences.localise(x)
        stencil = problem.differences.stencil(point, 1.0, None)
        return point._replace(gradient=stencil.gradient, jacobian=stencil.jacobian)

    def _is_undeclared(self) -> bool:
        """Whether the user has left the differences to us."""
        specs = [function.spec for function in self._user.functions if function.spec]
        if specs and self._options.eps is not None:
            return False
        if any(function.differences_hessian for function in self._user.functions):
            return False
        return all(r.relative_step is None and r == _UNDECLARED for r in specs)


def _promising(source: Rows, seen: Glance, is_newton: bool) -> Indices:
    """The rows of the functions that are worth a survey."""
    count, owners = len(source.functions), source.owners
    is_left = np.bincount(owners, seen.is_noisy, count) > 0
    if not is_newton:
        is_curved = seen.degrees > LINEAR
        shares = np.bincount(owners, seen.share * is_curved, count) / np.bincount(owners)
        is_left |= shares > _MOSTLY
    return np.flatnonzero(~is_left[owners])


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
        if colours := [family.layout.colours.max() + 1 for family in modelled.differenced]:
            parts.append(f"{' + '.join(map(str, colours))} colours")
    if is_newton:
        extra = "" if coloured is None else f" in {coloured.layout.colours.max() + 1} colours"
        parts.append(f"sparse Hessian{extra}")
    return "; ".join(parts)
