"""What a worker does: call the user's functions at a point, as the caller would have."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import Context
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...interception import Handler, intercepting
from .coerce import plain


class Model(NamedTuple):
    """The user's functions with their arguments, and the caller's settings.

    Attributes
    ----------
    handler : Handler or None
        The handler of an enclosing `patch_scipy`, since a model may itself call `minimize`.
    job : callable or None
        A longer piece of work, such as a whole solve.
    """

    functions: list[tuple[Callable[..., Any], tuple[Any, ...]]]
    settings: dict[str, Any]
    domain_errors: tuple[type[Exception], ...]
    handler: Handler | None
    job: Callable[[Any], Any] | None = None


class Reply(float):
    """What a worker has got from each function, or from a job.

    To a user's `map` it is the first function's value, as under SciPy's methods.
    """

    parts: list[Any]

    @classmethod
    def of(cls, parts: list[Any]) -> Reply:
        """The reply with these `parts`."""
        is_number = isinstance(first := parts[0], np.ndarray) and first.size == 1
        reply = cls(first.item().real if is_number and first.dtype.kind in "fci" else nan)
        reply.parts = parts
        return reply


class Miss(NamedTuple):
    """A worker's reply when it has no values: time is up, or something could not be pickled."""

    is_late: bool
    cause: str = ""


class Task:
    """Calls the `wanted` functions of a model, or its job if they are None.

    In a thread it runs in a copy of the `context`. It is pickled with the bytes that `pack` makes
    of the model. Those are unpickled only within the call, since a failure in a pool's own code
    would kill or hang its worker. The `deadline` of `max_time` is on the wall clock, which
    processes share.
    """

    def __init__(
        self, model: Model | bytes, wanted: list[int] | None, deadline: float = inf,
        context: Context | None = None, pack: Callable[[], bytes] | None = None,
    ) -> None:  # fmt: skip
        self.model, self.wanted, self._context, self._pack = model, wanted, context, pack
        self.deadline = deadline

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (
            self.model if self._pack is None else self._pack(),
            self.wanted,
            self.deadline,
        )

    def __call__(self, x: Any) -> Reply | Exception | Miss:
        if isinstance(self.model, bytes):
            try:
                self.model = pickle.loads(self.model)
            except Exception as error:  # such as a function that a new process cannot import
                return Miss(False, repr(error))
        return (
            self._values(x) if self._context is None else self._context.copy().run(self._values, x)
        )

    def _values(self, x: Any) -> Reply | Exception | Miss:
        model = self.model
        assert isinstance(model, Model)
        if time.time() > self.deadline:
            return Miss(True)
        patch = nullcontext() if model.handler is None else intercepting(model.handler)
        try:
            with np.errstate(**model.settings), patch:
                if self.wanted is None:
                    assert model.job is not None
                    return Reply.of([model.job(x)])
                calls = (model.functions[index] for index in self.wanted)
                return Reply.of([_value(*call, x, model.domain_errors) for call in calls])
        except Exception as error:
            return error if _survives_pickling(error) else Miss(False)


def _value(
    function: Callable[..., Any], args: tuple[Any, ...], x: Array,
    domain_errors: tuple[type[Exception], ...],
) -> Any:  # fmt: skip
    """The value, or else the error that may mark the edge of the function's domain."""
    try:
        value = function(np.array(x), *args)
    except domain_errors as error:
        if _survives_pickling(error):
            return error
        raise
    return np.array(plain(value))


def _survives_pickling(error: Exception) -> bool:
    """Whether the exception comes through pickling as it is."""
    try:
        return str(pickle.loads(pickle.dumps(error))) == str(error)
    except Exception:
        return False
