"""Makes warnings name the line of the program that has called, whatever frames lie between."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable
from itertools import takewhile
from traceback import walk_stack
from types import FrameType, FunctionType
from typing import Any

# Code from a file under this folder is the solver's own.
PACKAGE = os.path.join(os.path.dirname(__file__), "")

# It stands on one line, so that a copy of its code can be given any line number.
_FORWARD = (lambda function, args, kwargs: function(*args, **kwargs)).__code__


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the innermost line that is neither the solver's nor in `scipy.optimize.minimize`."""
    inner = takewhile(_is_between, (frame for frame, _ in walk_stack(sys._getframe())))
    warnings.warn(message, category, stacklevel=1 + len(list(inner)))


def called_from(caller: FrameType, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, run directly under a frame with the caller's file, line and module.

    SciPy's warnings count a fixed number of frames upwards, and would otherwise name one of ours.
    """
    own = caller.f_code
    code = _FORWARD.replace(
        co_filename=own.co_filename, co_name=own.co_name, co_firstlineno=caller.f_lineno or 1
    )
    forward = FunctionType(code, caller.f_globals)
    return lambda *args, **kwargs: forward(function, args, kwargs)


def _is_between(frame: FrameType) -> bool:
    is_scipys = frame.f_globals.get("__package__") == "scipy.optimize"
    code = frame.f_code
    return code.co_filename.startswith(PACKAGE) or (is_scipys and code.co_name == "minimize")
