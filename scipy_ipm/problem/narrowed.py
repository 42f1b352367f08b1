"""The same functions within tighter bounds."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ..arrays import Array
from ..derivatives.precision import SharedPrecision
from .base import Problem, View


class Narrowed(View):
    """The inner problem within tighter bounds. Its minima need not be the inner problem's."""

    def __init__(self, inner: Problem, lower: Array, upper: Array) -> None:
        super().__init__(inner)
        self.lower, self.upper = lower, upper
        self.precision = SharedPrecision(inner.precision, lower, upper)

    def frozen_at(self, x: Array, rest: Problem | None = None) -> Problem:
        return Narrowed(self.inner.frozen_at(x), self.lower, self.upper)


@contextmanager
def confined(problem: Problem, lower: Array, upper: Array) -> Iterator[Narrowed]:
    """The problem within these bounds, which also confine its differences until the exit."""
    problem.precision.confine(lower, upper)
    try:
        yield Narrowed(problem, lower, upper)
    finally:
        problem.precision.confine(problem.lower, problem.upper)
