"""Calls the user's functions: counted, timed, within the limits, and in the caller's settings."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from ...arrays import Array
from ...linalg.threads import ThreadLimit
from ...options import Options
from ...status import Status, Stop
from .domain import DomainErrors

# From NumPy 2, the floating-point settings are held in a context variable.
_HAS_CONTEXT_SETTINGS = int(np.__version__.partition(".")[0]) >= 2
OUTSIDE = object()  # This stands for the value of a call outside its function's domain.


class EvaluationBudget:
    """The clock of one solve, with the limits that are checked at each call.

    Attributes
    ----------
    calls : int
        The calls of `fun` that count towards `maxfun`.
    points : int
        How many points the functions have been called at, which tells whether the model has moved.
    is_limited : bool
        Whether `maxfun` or `max_time` is set.
    user_settings : dict
        The caller's `np.geterr()`.
    domain_errors : DomainErrors
        The exceptions that have counted as NaN.
    """

    def __init__(self, options: Options) -> None:
        self.start = perf_counter()
        # One call is reserved, so that the user's model can be left at the result.
        self.deadline, self._most_calls = self.start + options.max_time, options.maxfun - 1
        self.is_limited = min(self.deadline, self._most_calls) < inf
        self.seconds, self.calls, self.points = 0.0, 0, 0
        self.threads, self.user_settings = ThreadLimit(), np.geterr()
        self.domain_errors = DomainErrors(options.domain_errors)
        self.end_iteration: Callable[[], None] = self.domain_errors.end_iteration
        self.context = copy_context()
        # From NumPy 2 the context holds the settings, and entering it is cheaper than `errstate`.
        self.in_context: Callable[..., Any] = (
            self.context.run if _HAS_CONTEXT_SETTINGS else self._in_errstate
        )

    def as_user(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call under the user's floating-point settings and thread pools, not the solver's."""
        if not self.threads.is_held:
            return self.in_context(function, *arguments)
        return self.threads.lifted(self.in_context, function, *arguments)

    def timed(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call as `as_user` does, and add the time to that spent in the user's functions."""
        start = perf_counter()
        try:
            return (self.as_user if self.threads.is_held else self.in_context)(function, *arguments)
        finally:
            self.seconds += perf_counter() - start

    def allowed(self, calls: int) -> int:
        """How many of so many calls of `fun` are within `maxfun`."""
        return (
            calls
            if self._most_calls == inf
            else max(min(calls, int(self._most_calls) - self.calls), 0)
        )

    def admit(self, calls: int) -> None:
        """Stop unless there is time, and room for so many calls of `fun`."""
        if self.deadline < inf and perf_counter() > self.deadline:
            raise Stop(Status.TIME_LIMIT)
        if calls and self.calls + calls > self._most_calls:
            raise Stop(Status.EVALUATION_LIMIT)

    def unlimited(self, is_charged: bool = False) -> AbstractContextManager[None]:
        """Suspend `maxfun` and `max_time`, for the calls that start, check or report a solve.

        The calls count towards `maxfun` afterwards only if `is_charged`.
        """
        return self._suspended(is_charged) if self.is_limited else nullcontext()

    @contextmanager
    def _suspended(self, is_charged: bool) -> Iterator[None]:
        limits, calls = (self.deadline, self._most_calls), self.calls
        self.deadline = self._most_calls = inf
        yield
        self.deadline, self._most_calls = limits
        self.calls = self.calls if is_charged else calls

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Apply the solver's own settings. Context variables that the user's code sets are kept."""
        before = dict(self.context)
        try:
            with np.errstate(all="ignore"), self.threads:
                yield
        finally:
            for variable, value in self.context.items():
                if variable not in before or before[variable] is not value:
                    variable.set(value)

    def _in_errstate(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with np.errstate(**self.user_settings):
            return function(*arguments)


class Call:
    """One of the user's callables, under the name by which messages refer to it."""

    def __init__(
        self, name: str, function: Any, args: tuple[Any, ...], budget: EvaluationBudget
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}.")
        self.name, self.function, self.args, self.budget = name, function, args, budget
        self.count = 0
        self._good = b""  # the last point at which it did not raise

    def __call__(self, *arguments: Any) -> Any:
        """Call with arrays that the function may keep or overwrite."""
        budget, start = self.budget, perf_counter()
        if start > budget.deadline:
            raise Stop(Status.TIME_LIMIT)
        self.count += 1
        run = budget.as_user if budget.threads.is_held else budget.in_context
        try:
            return run(self.function, *arguments, *self.args)
        finally:
            budget.seconds += perf_counter() - start

    def within_domain(self, visit: Callable[[Array], None], x: Array, *others: Array) -> Any:
        """The value at `x`, or else `OUTSIDE`. `visit` brings the user's model to a point."""
        errors = self.budget.domain_errors
        try:
            value = self(x.copy(), *map(np.ndarray.copy, others))
        except errors.types as caught:
            error = caught
        else:
            self._good = x.tobytes()
            return value

        def repeat(at: Array) -> None:
            visit(at)
            self.within_domain(visit, at, *others)

        errors.absorb(error, self.name, x, self._good, repeat)
        return OUTSIDE
