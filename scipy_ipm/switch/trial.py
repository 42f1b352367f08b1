"""The test of one claim of success. It runs in a process of its own, on a copy of the model."""

from __future__ import annotations

import builtins
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import isclose
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..analysis.reading import read_model
from ..analysis.verify import verify
from ..arrays import Array
from ..interception import intercepting
from ..interface.evaluation.budget import EvaluationBudget
from ..options import Options
from .isolation import NoCopy, give_up_after

# A call of the model has hung after these seconds, plus this multiple of the whole solve's time.
_LEAST_PATIENCE, _PATIENCE_FACTOR = 5.0, 10.0
_SAME_VALUE = 1e-6  # A copy of the model must give the program's value to this fraction.
_REPEATS, _SCATTER_FACTOR = 3, 30.0  # A noisy one may miss it by 30 times the range of 3 values.


class Doubt(NamedTuple):
    """A success that the test has not confirmed. `missed` is the relative decrease it found."""

    is_refuted: bool
    missed: float
    text: str


class Trial(NamedTuple):
    """The claim of a `method` that `x` is a minimum, reached in so many `seconds`.

    Attributes
    ----------
    objective : Any
        The value that the method has reported, or None.
    tolerances : dict
        Keywords of `verify`.
    """

    method: str
    x: Array
    objective: Any
    model: dict[str, Any]
    seconds: float
    tolerances: dict[str, float | None]

    def run(self, is_whole_copy: bool) -> Doubt | None:
        """Test the claim. The last call is at `x`, for the sake of a simulator's own files."""
        patience, fun = _LEAST_PATIENCE + _PATIENCE_FACTOR * self.seconds, self.model["fun"]

        def watched(*arguments: Any) -> Any:
            give_up_after(patience)
            return fun(*arguments)

        model: dict[str, Any] = self.model | {"fun": watched}
        # The model's own calls of `minimize` are no claims of the program.
        with intercepting(_natively, all_threads=True), _keeping_files():
            value = self._value(model)
            if not is_whole_copy:
                self._require_same_model([self._value(model) for _ in range(_REPEATS)])
            try:
                try:
                    return self._doubt(verify(self.x, **self.tolerances, **model), value)
                finally:
                    self._value(model)
            except (Exception, SystemExit) as error:
                return self.untested(f"the test of it raised {error!r}")

    def untested(self, cause: str) -> Doubt:
        """The doubt that is left where the test could not be carried out."""
        return Doubt(False, 0.0, f"{self.method} reported success, and {cause}.")

    def _value(self, model: dict[str, Any]) -> float:
        with (budget := EvaluationBudget(Options())).solving():
            return (user := read_model(model, self.x, budget)).objective(user.start)

    def _require_same_model(self, values: list[float]) -> None:
        """A new process imports modules afresh, and may lack data that the program put there."""
        scatter = _SCATTER_FACTOR * (max(values) - min(values))
        if self.objective is None:
            raise NoCopy("the method reports no value to compare a copy with")
        claimed = np.ravel(self.objective).real.item()
        if not isclose(values[0], claimed, rel_tol=_SAME_VALUE, abs_tol=scatter):
            raise NoCopy("its copy gives other values")

    def _doubt(self, found: Any, claimed: float) -> Doubt | None:
        if found.success:
            return None
        text = f"{self.method} reported success at fun={claimed:.8g}. "
        if not (found.verdict == "refuted" and found.fun < claimed):
            return Doubt(found.verdict == "refuted", 0.0, text + found.message)
        missed = (claimed - found.fun) / max(abs(claimed), abs(found.fun))
        lower = f" ({missed:.2%}), at fun={found.fun:.8g}"
        return Doubt(True, missed, text + found.message.replace(": see `x` and `fun`", lower))


def _natively(name: str, original: Callable[..., Any], given: dict[str, Any]) -> Any:
    return original(**given)


@contextmanager
def _keeping_files() -> Iterator[None]:
    """Drop what the model appends to files, and put back those that it overwrites or creates.

    The latter must be written meanwhile, since they may be the input of a simulator.
    """
    plain_open = io.open
    kept: dict[Path, bytes | None] = {}

    def redirected(file: Any, mode: str = "r", *others: Any, **keywords: Any) -> Any:
        if isinstance(file, int) or not mode.strip("rbt"):
            return plain_open(file, mode, *others, **keywords)
        if mode.strip("bt") == "a":
            return plain_open(os.devnull, mode, *others, **keywords)
        path = Path(os.fsdecode(file)).resolve()
        if path not in kept and (path.is_file() or not path.exists()):
            kept[path] = path.read_bytes() if path.exists() else None
        return plain_open(file, mode, *others, **keywords)

    builtins.open = io.open = redirected
    try:
        yield
    finally:
        builtins.open = io.open = plain_open
        for path, content in kept.items():
            with suppress(OSError):  # The model may have removed the file or its folder itself.
                path.unlink() if content is None else path.write_bytes(content)
