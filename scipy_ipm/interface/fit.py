"""The user's problem seen through its residuals, whose Jacobian J gives the curvature `JᵀJ`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array, dot, irregular
from ..derivatives.layout import TABLE_ENTRIES, group_columns
from ..linalg.matrix import Matrix, Sparse, absolute, from_scipy, to_scipy
from ..problem.base import Linearisation, Problem, View
from .differentiation.joint import JointDifferences
from .evaluation.functions import Function
from .evaluation.misfit import Misfit, Residuals
from .model import UserProblem

_MAX_COLOURS = 60  # Each pair of colours costs a call. With more, products with the Hessian pay.
_STEP = 1e-4  # Second differences take steps of this many sizes, about the fourth root of ε.
_BATCH = 4  # However long the residuals are, so many points are sampled at once for `workers`.


class UserFit(UserProblem):
    """The problem of `user`, in which the `vector` of residuals is differentiated."""

    is_fit = True
    cost: Misfit

    def __init__(self, user: UserProblem, vector: Residuals) -> None:
        vars(self).update(vars(user))
        self.vector = vector
        self._arrange_derivatives([vector, *user.functions[1:]])

    def residuals(self, x: Array) -> Array:
        return self.evaluator.residuals(x)

    def linearised(self, x: Array) -> Linearisation:
        self.slopes(x)
        return self._linearised

    def frozen_at(self, x: Array, rest: Problem | None = None) -> Problem:
        return Frozen(self, rest or self, x)

    def difference_error(self, x: Array, terms: Array, y: Array) -> Array:
        residuals, jacobian, *_ = self.linearised(x)
        own = abs(residuals) + absolute(jacobian).dot(abs(x))
        error = self.differences.error(x, np.append(terms, own), np.append(y, residuals))
        for differences, rows in self.vector.differences:
            error += differences.error(x, own[rows], residuals[rows])
        return error

    def _arrange_derivatives(self, functions: list[Function]) -> None:
        super()._arrange_derivatives(functions)
        self.is_differenced |= bool(self.vector.differences)

    def _base_values(self, x: Array, joint: JointDifferences) -> Array:
        if joint.group.functions == [self.vector]:
            return self.evaluator.residuals(x)
        whole = np.concatenate((self.evaluator.stacked(x), self.evaluator.residuals(x)))
        return whole[joint.positions]

    def _parts(
        self, x: Array, functions: list[Function], joints: list[JointDifferences]
    ) -> dict[Function, Any]:
        if self.vector not in functions:
            return super()._parts(x, functions, joints)
        residuals, loss = self.evaluator.residuals(x), self.cost.loss
        parts = super()._parts(x, functions, joints)
        jacobian, self.cost.derivative_count = parts[self.vector], self.cost.derivative_count + 1
        factors: Array | float = 1.0
        if not loss.is_linear:
            factors = loss.root_slopes(residuals)
            if isinstance(jacobian, Sparse):
                jacobian = Sparse(jacobian.pattern, jacobian.data * factors[jacobian.pattern.rows])
            else:
                jacobian *= factors[:, None]
        self._linearised = Linearisation(
            roots := loss.roots(residuals), jacobian, residuals, factors
        )
        parts[self.cost] = jacobian.T.dot(roots)[None]
        return parts


class Frozen(View):
    """A `fit` with the objective `f₀ + r₀·(r - r₀) + |J₀ (x - x₀)|² / 2`, about the `centre` x₀.

    That has the fit's value, gradient and Hessian there. But it lacks the square of the residuals'
    curvature, a term of fourth order that spoils straight probes along a curved valley. The `rest`
    is the same problem with any structure of its rows.
    """

    def __init__(self, fit: UserFit, rest: Problem, centre: Array) -> None:
        super().__init__(rest)
        self._fit, self._centre = fit, centre
        self._known = fit.linearised(centre)
        self._residuals, self._jacobian = self._known[:2]
        self._objective = 0.5 * dot(self._residuals, self._residuals)
        self.lacks_objective_hessian = not _has_few_colours(self._jacobian)

    def objective(self, x: Array) -> float:
        return self.values(x)[0]

    def values(self, x: Array) -> tuple[float, Array]:
        roots = self._fit.cost.loss.roots(self._fit.residuals(x))
        return self._value(x, roots), self.inner.constraints(x)

    def sample(self, points: Iterable[Array], values: Array) -> None:
        points = list(points)
        for row, residuals in enumerate(self._sampled(points, values)):
            values[row, 0] = self._value(points[row], residuals)

    def gradient(self, x: Array) -> Array:
        return self.slopes(x)[0]

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        rows, known = self.inner.slopes(x)[1], self._jacobian
        pull = self._fit.linearised(x).jacobian.T.dot(self._residuals)
        return pull + known.T.dot(known.dot(x - self._centre)), rows

    def hessian(self, x: Array, y: Array, weight: float) -> Matrix | None:
        """The Hessian at the centre, if the Jacobian is sparse."""
        rows = self.inner.hessian(x, y, weight)
        if self.lacks_objective_hessian:
            return rows
        square = to_scipy(self._known.square())
        total = weight * (square + self._curvature)
        return from_scipy(total if rows is None else total + to_scipy(rows))

    @cached_property
    def _curvature(self) -> Any:
        """`Σ rᵢ ∇²rᵢ`, from a second difference of the residuals for each pair of colours."""
        x, precision, known, jacobian = (
            self._centre,
            self.precision,
            self._residuals,
            self._jacobian,
        )
        assert isinstance(jacobian, Sparse)
        steps = 0.5 * precision.inward(x, 2 * _STEP * precision.scales(x) * irregular(x.size))
        steps, pattern = precision.on_grid(x, steps), jacobian.pattern
        if not self._fit.vector.slopes:  # A supplied matrix may leave out what is zero only at x.
            nearby = to_scipy(self._fit.linearised(x + steps).jacobian)
            pattern = from_scipy(abs(nearby) + abs(jacobian.csr)).pattern
        colours = group_columns(pattern)
        moves = [steps * (colours == colour) for colour in range(colours.max() + 1)]
        # This holds the one variable of each colour that each residual reads, or else -1.
        read, is_free = np.full((len(moves), known.size), -1), steps[pattern.columns] != 0
        read[colours[pattern.columns[is_free]], pattern.rows[is_free]] = pattern.columns[is_free]
        singles = [change - known for change in self._sampled([x + move for move in moves])]
        half = csr_array((x.size, x.size))
        for one, move in enumerate(moves):
            others = [k for k in range(one + 1) if np.any((read[one] >= 0) & (read[k] >= 0))]
            ends, parts = self._sampled([x + move + moves[other] for other in others]), []
            for other, end in zip(others, ends, strict=True):
                terms = known * (end - known - singles[one] - singles[other]) / (1 + (one == other))
                rows = np.flatnonzero((read[one] >= 0) & (read[other] >= 0))
                i, j = read[one, rows], read[other, rows]
                parts.append((terms[rows] / (steps[i] * steps[j]), i, j))
            if parts:
                entries, i, j = map(np.concatenate, zip(*parts, strict=True))
                half = half + csr_array((entries, (i, j)), half.shape)
        return half + half.T

    def _sampled(self, points: Iterable[Array], values: Array | None = None) -> Iterator[Array]:
        """The residuals at each point. The rows there are written into `values`."""
        points, fit, done = iter(points), self._fit, 0
        while batch := list(islice(points, max(TABLE_ENTRIES // self._residuals.size, _BATCH))):
            rows = None if values is None else values[done : (done := done + len(batch))]
            yield from map(fit.cost.loss.roots, fit.evaluator.sample_residuals(batch, rows))

    def _value(self, x: Array, residuals: Array) -> float:
        change, known = self._jacobian.dot(x - self._centre), self._residuals
        return self._objective + dot(known, residuals - known) + 0.5 * dot(change, change)


def _has_few_colours(jacobian: Matrix) -> bool:
    if not isinstance(jacobian, Sparse) or jacobian.pattern.counts.max() > _MAX_COLOURS:
        return False
    return bool(group_columns(jacobian.pattern).max() < _MAX_COLOURS)
