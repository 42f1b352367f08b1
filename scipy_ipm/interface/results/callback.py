"""SciPy's three forms of callback."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...solve.progress import Progress
from ...status import Status, Stop
from ..evaluation.budget import EvaluationBudget
from .result import Reporter

# From Python 3.14, `signature` evaluates annotations, whose names may exist only for type checkers.
_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    from annotationlib import Format

    _UNEVALUATED["annotation_format"] = Format.STRING


def _form(callback: Any) -> str:
    try:
        signature = inspect.signature(callback, **_UNEVALUATED)
    except (TypeError, ValueError):
        return "x"
    if takes_result(callback):
        parameter = signature.parameters["intermediate_result"]
        return "positional result" if parameter.kind is parameter.POSITIONAL_ONLY else "result"
    for form, arguments in (("x", (None,)), ("x and result", (None, None))):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return form
    raise TypeError(
        f"callback must take (xk), (xk, state) or (intermediate_result), not {signature}."
    )


def takes_result(callback: Any) -> bool:
    """Whether the callback's only parameter is named `intermediate_result`."""
    try:
        return set(inspect.signature(callback, **_UNEVALUATED).parameters) == {
            "intermediate_result"
        }
    except (TypeError, ValueError):
        return False


def read_callback(
    callback: Any, reporter: Reporter, budget: EvaluationBudget
) -> Callable[[Progress], None]:
    """The observer that calls `callback` after each iteration, and stops if that says so."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    form = _form(callback)

    def observe(progress: Progress) -> None:
        point = progress.latest.point()
        x = reporter.full_x(point.x)
        state = None if form == "x" else reporter.state(point, progress)
        try:
            if form == "result":
                answer = budget.as_user(partial(callback, intermediate_result=state))
            else:
                arguments = {"x": (x,), "positional result": (state,), "x and result": (x, state)}
                answer = budget.as_user(callback, *arguments[form])
        except StopIteration:
            raise Stop(Status.CALLBACK) from None
        if form != "x" and isinstance(answer, int | np.bool_) and answer:
            raise Stop(Status.CALLBACK)

    return observe
