"""The same functions within tighter bounds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..arrays import Array
from ..linalg.matrix import Matrix
from .base import Problem, Wrapper


class Narrowed(Wrapper):
    """Its points are the inner problem's, but its minima need not be."""

    def __init__(self, inner: Problem, lower: Array, upper: Array) -> None:
        super().__init__(inner)
        self.lower, self.upper = lower, upper
        self.linear_constants, self.constant_terms = inner.linear_constants, inner.constant_terms

    def values(self, x: Array) -> tuple[float, Array]:
        return self.inner.values(x)

    def sample(self, points: Iterable[Array], values: Array) -> None:
        self.inner.sample(points, values)

    def slopes(self, x: Array) -> tuple[Array, Matrix]:
        return self.inner.slopes(x)

    def root(self) -> Problem:
        return self


@contextmanager
def confined(problem: Problem, lower: Array, upper: Array) -> Iterator[Narrowed]:
    """The problem within these bounds, which meanwhile hold for its differences too."""
    problem.differences.confine((lower, upper))
    try:
        yield Narrowed(problem, lower, upper)
    finally:
        problem.differences.confine(None)
