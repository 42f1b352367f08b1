"""Lets SciPy's own methods answer, and tests each success that they claim."""

from __future__ import annotations

import os
import sys
import sysconfig
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from time import perf_counter
from traceback import walk_stack
from typing import Any

import numpy as np

from ..analysis.verify import read_allowance
from ..caller import PACKAGE
from ..interface.evaluation.pools import end_idle_processes
from ..method import ripopt_method, ripopt_shgo
from .calls import answered_natively, read_request
from .isolation import Interpreter, NoCopy, can_fork, in_fork
from .trial import Doubt, Trial

_LIMIT_ARGUMENTS = "bounds", "constraints", "eqcons", "ieqcons"  # These may arrive as iterators.
_SOLVER_ARGUMENTS = "x0", "options", "tol", "callback"  # These are no part of the model.
_INTERNAL_FILES = PACKAGE, "<frozen"  # These files are ours or Python's, and not the program's.
# Frames in these folders belong to installed libraries, and not to the user's own code.
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Audit:
    """The handler of `--verify`, which keeps what it finds for a `report`.

    `tol` and `atol` are those of `verify`.
    """

    def __init__(self, tol: float | None = None, atol: float | None = None) -> None:
        read_allowance(tol, atol)
        self._tolerances, self._process = {"tol": tol, "atol": atol}, os.getpid()
        self._claims: Counter[str] = Counter()
        self._doubts: dict[str, list[Doubt]] = {}
        self._unforkable: set[str] = set()  # A fork has failed for these lines of the program.
        self._interpreters: dict[int, Interpreter] = {}  # A forked worker needs its own.

    def __call__(self, name: str, original: Callable[..., Any], given: dict[str, Any]) -> Any:
        # The test reads the bounds and constraints a second time, so iterators become lists.
        given = {
            k: list(v) if isinstance(v, Iterator) and k in _LIMIT_ARGUMENTS else v
            for k, v in given.items()
        }
        start = perf_counter()
        answer, x, objective = answered_natively(name, original, given)
        if x is None or any(given.get("method") is own for own in (ripopt_method, ripopt_shgo)):
            return answer
        method, arguments, _ = read_request(name, given)
        model = {key: value for key, value in arguments.items() if key not in _SOLVER_ARGUMENTS}
        seconds = perf_counter() - start
        self._claims[place := _call_site()] += 1
        trial = Trial(method, np.real(x), objective, model, seconds, self._tolerances)
        if (doubt := self._tested(trial, place)) is not None:
            self._doubts.setdefault(place, []).append(doubt)
            if os.getpid() != self._process:  # a forked worker ends without a report
                print(f"{place}: {doubt.text}", file=sys.__stderr__, flush=True)
        return answer

    def close(self) -> None:
        """End the process in which pickled models were tested."""
        if (interpreter := self._interpreters.get(os.getpid())) is not None:
            interpreter.close()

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
            f"minimum and {every.count(False)} could not be tested. Each test ran on a copy of the "
            "model."
        )
        return "\n".join(lines)

    def _tested(self, trial: Trial, place: str) -> Doubt | None:
        """What the trial finds in a fork, or else in a new interpreter."""
        end_idle_processes()  # Their thread would rule out a fork.
        if place not in self._unforkable and can_fork():
            with suppress(NoCopy):
                return in_fork(partial(trial.run, is_whole_copy=True))
            self._unforkable.add(place)
        interpreter = self._interpreters.setdefault(os.getpid(), Interpreter())
        try:
            return interpreter.run(partial(trial.run, is_whole_copy=False))
        except NoCopy as cause:
            return trial.untested(f"no copy of the model could be tested: {cause}")


def _call_site() -> str:
    """The innermost file and line on the stack that is the user's own, or else the outermost."""
    frames = [(frame.f_code.co_filename, line) for frame, line in walk_stack(sys._getframe())]
    external = [frame for frame in frames if not frame[0].startswith(_INTERNAL_FILES)]
    own = [frame for frame in external if not frame[0].startswith(_LIBRARIES)]
    file, line = own[0] if own else (external or frames)[-1]
    return f"{file}:{line}"
