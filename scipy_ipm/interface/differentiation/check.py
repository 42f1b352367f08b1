"""Compares the supplied derivatives with differences, where those can be trusted."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ...arrays import EPSILON, Array, Indices, irregular
from ...derivatives.layout import sampler_of
from ...problem.base import Problem
from ...problem.interior import push_inside
from ...problem.reduced import Reduced
from ...problem.sizes.estimate import guess_sizes
from ..evaluation.functions import Function
from ..model import UserProblem

# Differences are tried with each of these steps, relative to the variables' sizes.
_STEPS = 1e-2 * 0.25 ** np.arange(10)
# A supplied slope may differ by this fraction, beyond the difference's own error.
_TOLERANCE = 1e-4
# A saturated function has lost terms to rounding, which its derivative may still have. So an error
# of this fraction of its size elsewhere, at the second fraction of x, is none.
_VANISHED, _NEAR_ORIGIN = 1e-8, 1e-3
_MAX_GROUPS = 200  # With more variables, groups are checked first and only faulty ones are split.
_MAX_LISTED = 5  # An error message lists this many wrong entries at most.
# Derivatives are checked about this far from the point, relative to the variables' sizes. A
# solution is often on a kink, where any slope may be right.
_KINK_OFFSET = 1e-3
# Differences replace a wrong derivative for up to this many variables. With more, each gradient
# would cost as much as the solve.
_DIFFERENCED_UP_TO = 1000


class _Fault(NamedTuple):
    row: int
    column: int
    supplied: float
    differenced: float


class _Comparison:
    """One supplied matrix, which should be the Jacobian of `function` at `x`."""

    def __init__(
        self, user: UserProblem, function: Callable[[Array], Array], matrix: Any, x: Array,
        sizes: Array | None = None,
    ) -> None:  # fmt: skip
        self._function, self._matrix, self._x = function, matrix.copy(), x
        sizes = user.precision.scales(x) if sizes is None else sizes
        self._inner = np.clip(_NEAR_ORIGIN * x, user.precision.lower, user.precision.upper)
        self._value = function(x).copy()
        self._direction = user.precision.generic_step(x, _STEPS[0] * sizes) / _STEPS[0]
        self._noise = user.precision.noise(sampler_of(function), x, self._value.size, sizes)
        self._floor = 1e-7 * (abs(self._matrix) @ abs(self._direction)) / x.size

    @cached_property
    def _usual_sizes(self) -> Array:
        """The function's magnitudes near the origin, where it has not saturated; at most 1."""
        sizes: Array = np.minimum(abs(self._function(self._inner)), 1.0)
        return sizes

    def faults(self, columns: Indices) -> list[_Fault]:
        """The rows that disagree along one direction in these variables."""
        direction = np.zeros(self._x.size)
        direction[columns] = self._direction[columns]
        values = np.array([self._function(self._x + step * direction) for step in _STEPS])
        slopes = (values - self._value) / _STEPS[:, None]
        estimates = (4 * slopes[1:] - slopes[:-1]) / 3  # Richardson's extrapolation
        noise = np.maximum(self._noise, EPSILON * abs(values[2:-1]))
        spread = abs(np.diff(estimates, axis=0))
        errors = np.nan_to_num(
            spread[1:] + spread[:-1] + 4 * noise / _STEPS[2:-1, None], nan=np.inf
        )
        best, rows = errors.argmin(axis=0), np.arange(self._value.size)
        differenced, supplied = estimates[1:-1][best, rows], self._matrix @ direction
        allowed = (
            5 * errors[best, rows] + _TOLERANCE * abs(differenced) + np.nan_to_num(self._floor)
        )
        wrong = ~(abs(supplied - differenced) <= allowed) & np.isfinite(allowed)
        if np.count_nonzero(wrong):
            wrong &= ~(abs(supplied - differenced) <= _VANISHED * self._usual_sizes)
        column, unit = int(columns[0]), direction[columns[0]]
        return [
            _Fault(row, column, supplied[row] / unit, differenced[row] / unit)
            for row in np.flatnonzero(wrong).tolist()
        ]

    def faulty_entries(self, columns: Indices) -> list[_Fault]:
        """Faults in single entries: all of them, or a few from each of some faulty groups."""
        found: list[_Fault] = []
        for group in np.array_split(columns, min(columns.size, _MAX_GROUPS)):
            faults = self.faults(group)
            found += self.faulty_entries(group) if faults and group.size > 1 else faults
            if len(found) > _MAX_LISTED and group.size > 1:
                break
        return found


def _comparisons(user: UserProblem, x: Array) -> list[tuple[str, bool, _Comparison]]:
    """For each supplied derivative: its name, whether it is a gradient, and its comparison."""
    comparisons = []
    for function in user.functions:
        value = partial(_value, user, user.evaluator.places[function])
        if function.jac is not None:
            comparison = _Comparison(user, value, user.jacobian_of(function, x), x)
            comparisons.append((function.jac.name, function is user.cost, comparison))
        if function.hess is not None:
            y = np.ones(1) if function is user.cost else irregular(function.size)

            def gradient(at: Array, function: Function = function, y: Array = y) -> Array:
                return np.asarray(user.jacobian_of(function, at).T @ y)

            if function.jac is None:
                user.precision.switch_to_central()
            user.evaluator.visit(x)
            hessian = function.hessian(x, y, user.evaluator.visit)
            comparison = _Comparison(user, gradient, hessian, x)
            comparisons.append((function.hess.name, False, comparison))
    return comparisons


def check_derivatives(user: UserProblem) -> None:
    """Raise a ValueError that names the first wrong derivative and its worst entries."""
    free, sizes = np.flatnonzero(user.lower < user.upper), guess_sizes(user, user.start)
    if not free.size:
        return
    user.precision.resize(sizes)
    # A start of round numbers often hides faults behind zeros or sits on a kink, so move off it.
    x = push_inside(user.start, user.lower, user.upper, sizes, 1e-2)
    x = x + user.precision.generic_step(x, 1e-2 * np.maximum(abs(x), sizes))
    if not np.isfinite(np.append(user.constraints(x), user.objective(x))).all():
        x = user.start
    for name, is_gradient, comparison in _comparisons(user, x):
        faults = comparison.faulty_entries(free)
        faults.sort(
            key=lambda fault: -np.nan_to_num(abs(fault.supplied - fault.differenced), nan=np.inf)
        )
        lines = [
            f"  [{'' if is_gradient else f'{fault.row}, '}{fault.column}] is {fault.supplied:.8g}, "
            f"differences give {fault.differenced:.8g}"
            for fault in faults[:_MAX_LISTED]
        ]
        if lines:
            raise ValueError(
                "\n".join(
                    [f"{name} disagrees with finite differences near x0. Worst entries:", *lines]
                )
            )


def suspect_derivatives(user: UserProblem, x: Array) -> list[str]:
    """The names of the supplied derivatives that are wrong along one direction near `x`."""
    free = np.flatnonzero(user.lower < user.upper)
    x = _off_any_kink(user, x, user.precision.scales(x))
    return [name for name, _, comparison in _comparisons(user, x) if comparison.faults(free)]


def _off_any_kink(user: UserProblem, x: Array, sizes: Array) -> Array:
    return x + user.precision.generic_step(x, _KINK_OFFSET * sizes)


class JacobianChecker:
    """Checks the supplied first derivatives of `user`, of which the solver sees `problem`."""

    def __init__(self, user: UserProblem, problem: Problem) -> None:
        self._user, self._reduced = user, problem if isinstance(problem, Reduced) else None
        self._wrong: list[Function] = []

    def suspects(self, x: Array, sizes: Array | None) -> list[str]:
        """The names of the derivatives found wrong along one direction near `x`, now or earlier."""
        user, reduced = self._user, self._reduced
        if reduced is not None:
            x, sizes = (
                reduced.inner_x(x),
                None if sizes is None else reduced.all_variables(sizes, 0.0),
            )
        sizes = user.precision.scales(x) if sizes is None else sizes
        x, free = _off_any_kink(user, x, sizes), np.flatnonzero(user.lower < user.upper)
        supplied = [f for f in user.functions if f.jac is not None and f not in self._wrong]
        if supplied:  # in one comparison, since each point costs a call of every function
            positions = np.r_[tuple(user.evaluator.places[f] for f in supplied)]
            matrix = vstack([csr_array(user.jacobian_of(f, x), copy=True) for f in supplied], "csr")
            value = partial(_value, user, positions)
            owners = np.repeat(np.arange(len(supplied)), [f.size for f in supplied])
            rows = [fault.row for fault in _Comparison(user, value, matrix, x, sizes).faults(free)]
            self._wrong += [supplied[index] for index in np.unique(owners[rows])]
        return [function.jac.name for function in self._wrong if function.jac]

    def with_differences(self) -> Problem | None:
        """The problem with differences for the wrong derivatives; None with too many variables."""
        user, reduced = self._user, self._reduced
        if user.lower.size > _DIFFERENCED_UP_TO:
            return None
        user.replace_by_differences(self._wrong)
        return user if reduced is None else Reduced(user, reduced.reduction)


def _value(user: UserProblem, positions: Indices | slice, x: Array) -> Array:
    return user.evaluator.stacked(x)[positions]
