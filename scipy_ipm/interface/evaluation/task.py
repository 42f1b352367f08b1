"""What a worker does: call the user's functions at a point, as the caller would have."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import Context
from math import inf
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
    """

    functions: list[tuple[Callable[..., Any], tuple[Any, ...]]]
    settings: dict[str, Any]
    domain_errors: tuple[type[Exception], ...]
    handler: Handler | None


class Miss(NamedTuple):
    """A worker's reply when it has no values: time is up, or something could not be pickled."""

    is_late: bool
    cause: str = ""


class Task:
    """Calls the `wanted` functions of a model. In a thread it runs in a copy of the `context`.

    It is pickled with the bytes that `pack` makes of the model. Those are unpickled only within the
    call, since a failure in a pool's own code would kill or hang its worker. The `deadline` of
    `max_time` is on the wall clock, which processes share.
    """

    def __init__(
        self, model: Model | bytes, wanted: list[int], deadline: float = inf,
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

    def __call__(self, x: Array) -> list[Any] | Exception | Miss:
        if isinstance(self.model, bytes):
            try:
                self.model = pickle.loads(self.model)
            except Exception as error:  # such as a function that a new process cannot import
                return Miss(False, repr(error))
        return (
            self._values(x) if self._context is None else self._context.copy().run(self._values, x)
        )

    def _values(self, x: Array) -> list[Any] | Exception | Miss:
        model = self.model
        assert isinstance(model, Model)
        if time.time() > self.deadline:
            return Miss(True)
        patch = nullcontext() if model.handler is None else intercepting(model.handler)
        try:
            with np.errstate(**model.settings), patch:
                return [_value(*model.functions[i], x, model.domain_errors) for i in self.wanted]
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
