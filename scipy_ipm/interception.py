"""Intercepts calls of SciPy's minimisers, under whatever name they were imported.

A module that has run `from scipy.optimize import minimize` holds the function itself, so replacing
names would miss it. Instead the function's code is exchanged for a relay, for as long as any
handler is in force. That needs no private name of SciPy's.
"""

from __future__ import annotations

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any

import scipy.optimize

from .caller import PACKAGE, called_from

NAMES = "minimize", "fmin_slsqp", "fmin_l_bfgs_b", "fmin_bfgs", "fmin_tnc"

# A handler answers a call, given the function's name, a copy of SciPy's own, and the arguments.
Handler = Callable[[str, Callable[..., Any], dict[str, Any]], Any]


@dataclass(frozen=True, eq=False)
class _Block:
    """One use of `intercepting`."""

    handler: Handler
    all_threads: bool


_FUNCTIONS = {name: getattr(scipy.optimize, name) for name in NAMES}
_LOCK = threading.Lock()
_OPEN: list[_Block] = []
# Each thread and each asyncio task has its own value. A task inherits that of its creator.
_ENTERED: ContextVar[tuple[_Block, ...]] = ContextVar("scipy_ipm blocks", default=())
# Each patched function is paired with an unpatched copy.
_ORIGINALS: list[tuple[FunctionType, FunctionType]] = []


@contextmanager
def intercepting(handler: Handler, all_threads: bool = False) -> Iterator[None]:
    """Let the `handler` answer the calls of this thread or task, or those of all threads."""
    block = _Block(handler, all_threads)
    try:
        _ENTERED.set((*_ENTERED.get(), block))
        with _LOCK:
            _OPEN.append(block)
            if not _ORIGINALS:
                _install()
        yield
    finally:
        _ENTERED.set(tuple(other for other in _ENTERED.get() if other is not block))
        with _LOCK:
            _OPEN[:] = [other for other in _OPEN if other is not block]
            while _ORIGINALS and not _OPEN:
                _restore(*_ORIGINALS.pop())


def current_handler() -> Handler | None:
    """The handler of the innermost open block that applies to this thread or task."""
    own = _ENTERED.get()
    return next((block.handler for block in _OPEN[::-1] if block.all_threads or block in own), None)


def _relay(*args: Any, _route: Any, **kwargs: Any) -> Any:
    return _route(args, kwargs)(*args, **kwargs)


def _route(name: str, original: FunctionType, args: Any, kwargs: Any) -> Callable[..., Any]:
    """The function that answers a call. The solver's own calls of SciPy are never intercepted."""
    relay = sys._getframe(1)
    caller = relay.f_back  # A thread that compiled code has started may have none.
    if caller is not None and caller.f_code.co_filename.startswith(PACKAGE):
        return original
    native = called_from(caller or relay, original)
    if (handler := current_handler()) is None:
        return native
    try:
        given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
    except TypeError:  # SciPy's own error says what is wrong
        return native
    return lambda *_, **__: handler(name, native, given)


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
