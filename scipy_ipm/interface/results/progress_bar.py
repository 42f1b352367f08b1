"""The live line of the option `progress`."""

from __future__ import annotations

import warnings
from math import inf, log
from typing import Any

from ...linalg.threads import WARNING_FILTERS
from ...options import Options
from ...solve.progress import Progress
from ..evaluation.budget import Call

_FORMAT = "{percentage:3.0f}%|{bar:12}| {desc} [{elapsed}]"
_STARTS_FORMAT = "{n}/{total} starts|{bar:12}| {desc} [{elapsed}<{remaining}]"


def _new_bar(total: float, layout: str) -> Any:
    # In a notebook without widgets, tqdm warns and then shows text.
    with WARNING_FILTERS, warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm
    return tqdm(total=total, bar_format=layout, desc="starting", miniters=0)


class StartsBar:
    """Counts the starts that are done."""

    def __init__(self, count: int) -> None:
        self._bar = _new_bar(count, _STARTS_FORMAT)

    def show(self, done: int, minima: list[float]) -> None:
        """Show the count, and the objectives of the minima so far."""
        text = f"{len(minima)} minima, best {min(minima):.8g}" if minima else "no minimum yet"
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Leave the line as it is."""
        self._bar.close()


class ProgressBar:
    """Shows how far the error has come from its first value to the tolerance, on a log scale."""

    def __init__(self, options: Options, fun: Call) -> None:
        self._bar = _new_bar(1.0, _FORMAT)
        self._tolerance, self._fun = max(options.tol, 1e-16), fun
        self._first, self._least = 0.0, inf

    def __call__(self, progress: Progress) -> None:
        entry = progress.history[-1]
        error = max(entry.optimality / max(abs(entry.objective), 1.0), entry.violation)
        if error < inf:
            self._first = max(self._first, error, 10 * self._tolerance)
            self._least = max(min(self._least, error), self._tolerance)
            self._bar.n = log(self._first / self._least) / log(self._first / self._tolerance)
        self._describe(progress.iterations, entry.objective, entry.violation)
        self._bar.update(0)

    def finish(self, result: dict[str, float]) -> None:
        """Show the result. Only a success fills the bar."""
        self._bar.n = 1.0 if result["success"] else min(self._bar.n, 0.99)
        self._describe(int(result["nit"]), result["fun"], result["constr_violation"])

    def close(self) -> None:
        """Leave the line as it is."""
        self._bar.close()

    def _describe(self, iterations: int, objective: float, violation: float) -> None:
        counts = f"iteration {iterations}, {self._fun.count} calls"
        text = f"{counts}, objective {objective:.8g}, violation {violation:.1e}"
        self._bar.set_description_str(text, refresh=False)
