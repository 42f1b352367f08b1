"""Lets SciPy's own methods answer, and tests each success that they claim."""

from __future__ import annotations

import os
import random
import sys
import sysconfig
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from traceback import walk_stack
from typing import Any, NamedTuple

import numpy as np

from ..analysis.reading import read_model
from ..analysis.verify import verify
from ..interception import PACKAGE
from ..interface.evaluation.budget import EvaluationBudget
from ..method import ripopt_method, ripopt_shgo
from ..options import Options
from .calls import answered_natively, read_request

_STDOUT = 1  # This is the file descriptor of standard output.
_LIMIT_ARGUMENTS = "bounds", "constraints", "eqcons", "ieqcons"  # These may arrive as iterators.
_INTERNAL_FILES = PACKAGE, "<frozen"  # These files are ours or Python's, and not the program's.
# Frames in these folders belong to installed libraries, and not to the user's own code.
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Doubt(NamedTuple):
    """A success that the test has not confirmed. `missed` is the relative decrease it found."""

    is_refuted: bool
    missed: float
    text: str


class Audit:
    """The handler of `--verify`, which keeps what it finds for a `report`."""

    def __init__(self) -> None:
        self._process = os.getpid()
        self._claims: Counter[str] = Counter()
        self._doubts: dict[str, list[Doubt]] = {}
        self._testing: set[int] = set()  # These threads are in a test, so their calls are skipped.

    def __call__(self, name: str, original: Callable[..., Any], given: dict[str, Any]) -> Any:
        # The test reads the bounds and constraints a second time, so iterators become lists.
        given = {
            k: list(v) if isinstance(v, Iterator) and k in _LIMIT_ARGUMENTS else v
            for k, v in given.items()
        }
        answer, x = answered_natively(name, original, given)
        is_ours = any(given.get("method") is own for own in (ripopt_method, ripopt_shgo))
        if x is None or is_ours or (thread := threading.get_ident()) in self._testing:
            return answer
        method, arguments, _ = read_request(name, given)
        model = {key: value for key, value in arguments.items() if key not in ("x0", "options")}
        self._claims[place := _call_site()] += 1
        self._testing.add(thread)
        try:
            with _without_side_effects():
                doubt = _tested(method, np.array(x, float), model)
        finally:
            self._testing.discard(thread)
        if doubt is not None:
            self._doubts.setdefault(place, []).append(doubt)
            if os.getpid() != self._process:  # a forked worker ends without a report
                print(f"{place}: {doubt.text}", file=sys.__stderr__, flush=True)
        return answer

    def report(self) -> str:
        """The worst doubt from each line of the program, and a summary."""
        lines = []
        for place, doubts in self._doubts.items():
            count = self._claims[place]
            share = f" (the worst of {len(doubts)} among {count} successes)" if count > 1 else ""
            lines.append(f"{place}: {max(doubts).text}{share}")
        every = [doubt.is_refuted for doubts in self._doubts.values() for doubt in doubts]
        lines.append(
            f"scipy_ipm: of {self._claims.total()} claims of success, {sum(every)} were at no "
            f"minimum and {every.count(False)} could not be tested. The tests called the model "
            "again."
        )
        return "\n".join(lines)


def _tested(method: str, x: Any, model: dict[str, Any]) -> Doubt | None:
    """The doubt about `x`, if there is any. The model is left at `x`."""
    try:
        try:
            found = verify(x, **model)
        finally:
            with (budget := EvaluationBudget(Options())).solving():
                claimed = (user := read_model(model, x, budget)).objective(user.start)
    except Exception as error:  # the program must go on as it would have
        return Doubt(False, 0.0, f"{method} reported success, and the test of it raised {error!r}.")
    if found.success:
        return None
    text = f"{method} reported success at fun={claimed:.8g}. "
    if not (found.verdict == "refuted" and found.fun < claimed):
        return Doubt(found.verdict == "refuted", 0.0, text + found.message)
    missed = (claimed - found.fun) / max(abs(claimed), abs(found.fun))
    text += found.message.replace(": see `x` and `fun`", f" ({missed:.2%}), at fun={found.fun:.8g}")
    return Doubt(True, missed, text)


@contextmanager
def _without_side_effects() -> Iterator[None]:
    """Hide the model's output and restore the random state, unless other threads share them."""
    with ExitStack() as stack:
        if threading.active_count() == 1:
            stack.callback(random.setstate, random.getstate())
            stack.callback(np.random.set_state, np.random.get_state())
            stack.enter_context(_without_output())
            stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield


@contextmanager
def _without_output() -> Iterator[None]:
    """Drop what goes to stdout, also from a logger or a library that holds the stream itself."""
    sys.stdout.flush()
    with open(os.devnull, "w") as nowhere, open(os.dup(_STDOUT), "w") as kept:
        os.dup2(nowhere.fileno(), _STDOUT)
        try:
            with redirect_stdout(nowhere):
                yield
        finally:
            sys.stdout.flush()
            os.dup2(kept.fileno(), _STDOUT)


def _call_site() -> str:
    """The innermost file and line on the stack that is the user's own, or else the outermost."""
    frames = [(frame.f_code.co_filename, line) for frame, line in walk_stack(sys._getframe())]
    external = [frame for frame in frames if not frame[0].startswith(_INTERNAL_FILES)]
    own = [frame for frame in external if not frame[0].startswith(_LIBRARIES)]
    file, line = own[0] if own else (external or frames)[-1]
    return f"{file}:{line}"
