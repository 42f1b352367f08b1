"""Intercepts calls of SciPy's minimisers, under whatever name they were imported.

A module that has run `from scipy.optimize import minimize` holds the function itself, so replacing
names would miss it. Instead the function's code is exchanged for a relay, for as long as any
handler is in force. That needs no private name of SciPy's.
"""

from __future__ import annotations

import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FunctionType
from typing import Any

import scipy.optimize

# A call from a file under this folder is the solver's own.
PACKAGE = os.path.join(os.path.dirname(__file__), "")
NAMES = "minimize", "fmin_slsqp", "fmin_l_bfgs_b", "fmin_bfgs", "fmin_tnc"

# A handler answers a call, given the function's name, a copy of SciPy's own, and the arguments.
Handler = Callable[[str, Callable[..., Any], dict[str, Any]], Any]

_FUNCTIONS = {name: getattr(scipy.optimize, name) for name in NAMES}
_LOCK = threading.Lock()
_HANDLERS: list[tuple[int | None, Handler]] = []  # Each has its thread's id, or None for all.
# Each patched function is paired with an unpatched copy.
_ORIGINALS: list[tuple[FunctionType, FunctionType]] = []


@contextmanager
def intercepting(handler: Handler, all_threads: bool = False) -> Iterator[None]:
    """Let the `handler` answer this thread's calls, or those of all threads."""
    entry = None if all_threads else threading.get_ident(), handler
    try:
        with _LOCK:
            _HANDLERS.append(entry)
            if not _ORIGINALS:
                _install()
        yield
    finally:
        with _LOCK:
            _HANDLERS[:] = [other for other in _HANDLERS if other is not entry]
            while _ORIGINALS and not _HANDLERS:
                _restore(*_ORIGINALS.pop())


def current_handler() -> Handler | None:
    """The innermost handler that is in force for this thread."""
    own = None, threading.get_ident()
    return next((handler for thread, handler in _HANDLERS[::-1] if thread in own), None)


def _relay(*args: Any, _route: Any, **kwargs: Any) -> Any:
    return _route(args, kwargs)(*args, **kwargs)


def _route(name: str, original: FunctionType, args: Any, kwargs: Any) -> Callable[..., Any]:
    """The function that answers a call. The solver's own calls of SciPy are never intercepted."""
    caller = sys._getframe(1).f_back
    is_own = caller is not None and caller.f_code.co_filename.startswith(PACKAGE)
    if is_own or (handler := current_handler()) is None:
        return original
    try:
        given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
    except TypeError:  # SciPy's own error says what is wrong
        return original
    return lambda *_, **__: handler(name, original, given)


def _install() -> None:
    for name in NAMES:
        function = _defined_by_scipy(name)
        original = FunctionType(
            function.__code__, function.__globals__, name, function.__defaults__
        )
        original.__kwdefaults__ = keywords = function.__kwdefaults__
        _ORIGINALS.append((function, original))
        # In this order the function works at every moment, as other threads may be calling it.
        function.__dict__["__signature__"] = inspect.signature(original)
        function.__kwdefaults__ = (keywords or {}) | {"_route": partial(_route, name, original)}
        function.__code__ = _relay.__code__


def _restore(function: FunctionType, original: FunctionType) -> None:
    function.__code__ = original.__code__
    function.__kwdefaults__ = original.__kwdefaults__
    function.__dict__.pop("__signature__", None)


def _defined_by_scipy(name: str) -> FunctionType:
    """The public function, under any decorators."""
    function = inspect.unwrap(_FUNCTIONS[name])
    if not isinstance(function, FunctionType) or function.__closure__:
        raise RuntimeError(
            f"scipy.optimize.{name} cannot be patched: it is no plain function, in SciPy "
            f"{scipy.__version__} or after another patch. Pass `method=ripopt_method` instead."
        )
    return function
