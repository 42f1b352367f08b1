"""Spreads calls over processes or a user's `map`, so that a failure there never hangs the solve."""

from __future__ import annotations

import multiprocessing
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ...arrays import Array
from ...caller import warn_caller
from ...interception import current_handler
from .budget import EvaluationBudget
from .functions import Function
from .pools import Processes, mapped
from .task import Miss, Model, Task

_VALUE_TOL = 1e-9  # Rounding in another process may change a value by this fraction.


class Workers:
    """The option `workers` for one solve: a `map`, or a count of processes.

    Attributes
    ----------
    is_usable : bool
        False once the functions have turned out not to work there.
    """

    def __init__(self, option: Any, budget: EvaluationBudget) -> None:
        self._option, self._budget, self.is_usable = option, budget, True
        self._processes: Processes | None = None
        self._packed: bytes | None = None
        # A user's pool may have forked with the functions in it, so pickling by name may suffice.
        self._is_by_value, self._is_checked = not callable(option), False
        self._has_repacked = False

    def adopt(self, functions: list[Function], start: Array, values: list[Array]) -> None:
        """Take the user's functions, which have these `values` at the `start`."""
        budget, self._functions, self._known = self._budget, functions, (start, values)
        calls = [(function.fun.function, function.fun.args) for function in functions]
        settings = budget.user_settings | {"call": budget.in_context(np.geterrcall)}
        handler = current_handler()
        handler = handler if getattr(handler, "changes_answers", False) else None
        self._model = Model(calls, settings, budget.domain_errors.types, handler)

    def map(self, functions: Sequence[Function], points: list[Array]) -> Iterable[Any]:
        """The result of a `Task` of these functions at each point; none once the workers fail."""
        wanted = [self._functions.index(function) for function in functions]
        # A user's `map` shows only by a first batch whether it leaves this process.
        results = self._spread(wanted, points) if callable(self._option) else None
        if not self._is_checked and (results is None or self._packed is not None):
            self._is_checked = True
            self._check()
            results = None if self._has_repacked else results
        if results is None and self.is_usable:
            results = self._spread(wanted, points)
        return (results or ()) if self.is_usable else ()

    def close(self) -> None:
        """End our own processes."""
        if self._processes is not None:
            self._processes.close()

    def _check(self) -> None:
        """Give up unless a worker gets the values that this process does.

        A new process imports modules afresh, and so may lack data that the program has put there.
        """
        (start, known), every = self._known, list(range(len(self._functions)))
        found = next(iter(self._spread(every, [start]) or [None]))
        self._has_repacked = isinstance(found, Miss) and not found.is_late and not self._is_by_value
        if self._has_repacked:
            self._packed, self._is_by_value = None, True
            found = next(iter(self._spread(every, [start]) or [None]))
        if found is None or (isinstance(found, Miss) and found.is_late):
            return
        if not isinstance(found, list):
            cause = found.cause if isinstance(found, Miss) else repr(found)
            return self._give_up(self._functions, f"failed in a worker ({cause})")
        bad = [i for i in every if not _is_same(found[i], known[i])]
        # A model with noise of its own does not repeat its values here either.
        again = Task(self._model, every, context=self._budget.context)(start) if bad else None
        if isinstance(again, list) and (bad := [i for i in bad if _is_same(again[i], known[i])]):
            self._give_up([self._functions[i] for i in bad], "gave other values in a worker")

    def _spread(self, wanted: list[int], points: list[Array]) -> Iterable[Any] | None:
        """The workers' results at the points, or None if the model cannot be sent to them."""
        if not self.is_usable:
            return None
        deadline = time.time() + (self._budget.deadline - time.perf_counter())
        try:
            if callable(self._option):
                task = Task(self._model, wanted, deadline, self._budget.context, self._pack)
                return mapped(self._option, task, points)
            self._processes = self._processes or self._new_processes()
        except Exception:
            if self.is_usable:
                raise
            return None
        return self._processes.map(wanted, points, deadline)

    def _new_processes(self) -> Processes:
        if multiprocessing.current_process().daemon:
            self._give_up(self._functions[:1], "is in a daemon process, which may start no others")
            raise ChildProcessError
        return Processes(self._option, self._pack())

    def _pack(self) -> bytes:
        if self._packed is None and not self._is_by_value:
            self._packed = _pickled(pickle.dumps, self._model)
        if self._packed is None:
            import cloudpickle

            self._packed, self._is_by_value = _pickled(cloudpickle.dumps, self._model), True
            if self._packed is None:
                pairs = zip(self._functions, self._model.functions, strict=True)
                bad = [f for f, call in pairs if _pickled(cloudpickle.dumps, call) is None]
                self._give_up(bad or self._functions, "cannot be pickled")
                raise pickle.PicklingError
        return self._packed

    def _give_up(self, functions: list[Function], fault: str) -> None:
        was_usable, self.is_usable = self.is_usable, False
        if was_usable:
            names = " and ".join(function.fun.name for function in functions)
            message = f"Option 'workers' is not used, because {names} {fault}."
            warn_caller(message, OptimizeWarning)


def _pickled(dumps: Callable[[Any], bytes], value: Any) -> bytes | None:
    with suppress(Exception):  # Pickling can fail with any kind of error.
        return dumps(value)
    return None


def _is_same(found: Any, known: Array) -> bool:
    if isinstance(found, Exception) or np.size(found) != known.size:
        return False
    with np.errstate(all="ignore"):
        scale = np.nanmax(abs(known), initial=0.0)
        return np.allclose(np.ravel(found), known, _VALUE_TOL, _VALUE_TOL * scale, equal_nan=True)
