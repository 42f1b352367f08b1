"""Spreads calls over processes or a user's `map`, so that a failure there never hangs the solve."""

from __future__ import annotations

import multiprocessing
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from math import inf
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from ...arrays import Array
from ...caller import warn_caller
from ...interception import current_handler
from .budget import EvaluationBudget
from .coerce import plain
from .functions import Function
from .pools import Processes, mapped
from .task import Miss, Model, Reply, Task

_VALUE_TOL = 1e-9  # Rounding in another process may change a value by this fraction.


class Workers:
    """The option `workers` for one solve: a `map`, or a count of processes.

    Attributes
    ----------
    is_usable : bool
        False once the functions have turned out not to work there.
    is_vectorised : bool
        Whether the user's `map` gives values of `fun` by itself, and so those of no other function.
    """

    def __init__(self, option: Any, budget: EvaluationBudget) -> None:
        self._option, self._budget, self.is_usable = option, budget, True
        self._processes: Processes | None = None
        self._packed: bytes | None = None
        # A user's pool may have forked with the functions in it, so pickling by name may suffice.
        self._is_by_value, self._is_checked = not callable(option), False
        self._has_repacked = self.is_vectorised = False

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
        calls = [function.fun for function in self._functions]
        wanted = [calls.index(function.fun) for function in functions]
        if not points:
            return ()
        # A user's `map` shows only by a first batch whether it leaves this process.
        results = self._spread(wanted, points) if callable(self._option) else None
        if not self._is_checked and (results is None or self._packed or self.is_vectorised):
            self._check()
            results = None if self._has_repacked else results
        if results is None and self.is_usable:
            results = self._spread(wanted, points)
        return (results or ()) if self.is_usable else ()

    def check_for(self, job: Callable[[Any], Any]) -> bool:
        """Take a job that calls the functions, and say whether the workers can `run` it."""
        self._model = self._model._replace(job=job)
        self._check()
        return self.is_usable and not self.is_vectorised

    def run(self, items: Sequence[Any]) -> Iterator[Any]:
        """The job's result for each item. What a worker cannot send back is done here."""
        job = self._model.job
        assert job is not None
        for item, reply in zip_longest(items, self._spread(None, items, inf) or ()):
            if isinstance(reply, Exception):
                raise reply
            yield reply.parts[0] if isinstance(reply, Reply) else self._budget.as_user(job, item)

    def close(self) -> None:
        """Release our own processes."""
        if self._processes is not None:
            self._processes.close()
            self._processes = None

    def _check(self) -> None:
        """Give up unless a worker gets the values that this process does.

        A new process imports modules afresh, and so may lack data that the program has put there.
        """
        self._is_checked, fault = True, self._fault()
        if fault and self._processes is not None and self._processes.is_reused:
            self.close()
            self._processes, fault = self._new_processes(is_fresh=True), self._fault()
        if fault:
            self._give_up(*fault)

    def _fault(self) -> tuple[list[Function], str] | None:
        """The functions that do not work in a worker, and what is wrong with them."""
        (start, known), every = self._known, list(range(len(self._functions)))
        found = next(iter(self._spread(every, [start]) or [None]))
        self._has_repacked = isinstance(found, Miss) and not found.is_late and not self._is_by_value
        if self._has_repacked:
            self._packed, self._is_by_value = None, True
            found = next(iter(self._spread(every, [start]) or [None]))
        if found is None or (isinstance(found, Miss) and found.is_late):
            return None
        if not isinstance(found, Reply):
            cause = found.cause if isinstance(found, Miss) else repr(found)
            return self._functions, f"failed in a worker ({cause})"
        bad = [i for i, part in enumerate(found.parts) if not _is_same(part, known[i])]
        # A model with noise of its own does not repeat its values here either.
        again = Task(self._model, every, context=self._budget.context)(start) if bad else None
        if isinstance(again, Reply):
            is_odd = [np.size(found.parts[i]) != known[i].size for i in bad]
            bad = [
                i
                for i, odd in zip(bad, is_odd, strict=True)
                if odd or _is_same(again.parts[i], known[i])
            ]
        return ([self._functions[i] for i in bad], "gave other values in a worker") if bad else None

    def _spread(
        self, wanted: list[int] | None, points: Sequence[Any], deadline: float | None = None
    ) -> Iterable[Any] | None:
        """The workers' results at the points, or None if the model cannot be sent to them."""
        if not self.is_usable or (self.is_vectorised and (wanted is None or wanted[0])):
            return None
        deadline = deadline or time.time() + (self._budget.deadline - time.perf_counter())
        try:
            if callable(self._option):
                task = Task(self._model, wanted, deadline, self._budget.context, self._pack)
                if wanted is None:  # Each job's result is wanted as soon as it is there.
                    lazy: Iterable[Any] = self._option(task, points)
                    return lazy
                return self._replies(mapped(self._option, task, points), wanted, len(points))
            self._processes = self._processes or self._new_processes()
        except Exception as error:
            # A batch that leaves the domain is evaluated here, one point after another.
            is_edge = self.is_vectorised and isinstance(error, self._budget.domain_errors.types)
            if self.is_usable and not is_edge:
                raise
            return None
        return self._processes.map(wanted, points, deadline)

    def _replies(
        self, results: list[Any], wanted: list[int] | None, count: int
    ) -> list[Any] | None:
        """The results of the user's `map` as replies, even if it has not called our task."""
        if isinstance(results[0] if results else None, Reply | Miss | Exception):
            return results
        if len(results) != count:
            raise ValueError(f"Option 'workers' returned {len(results)} values for {count} points.")
        self.is_vectorised = True
        return (
            None
            if wanted is None or wanted[0]
            else [Reply.of([np.array(plain(v))]) for v in results]
        )

    def _new_processes(self, is_fresh: bool = False) -> Processes:
        if multiprocessing.current_process().daemon:
            self._give_up(self._functions[:1], "is in a daemon process, which may start no others")
            raise ChildProcessError
        return Processes(self._option, self._pack(), is_fresh)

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
