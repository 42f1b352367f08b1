"""The type of a result, and how it prints."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

_SHOWN = ("success", "status", "fun", "x", "nit", "nfev", "njev", "constr_violation", "optimality")
_NAME_WIDTH, _WIDTH = 16, 100  # These are the columns for a field's name and for a whole line.
# These limits on a field's lines keep a printed result within twenty lines.
_MESSAGE_LINES, _ARRAY_LINES, _OTHER_LINES = 4, 3, 4
_WHOLE_UP_TO, _EDGE = 12, 4  # An array with more than 12 entries shows only 4 at each end.


class Deferred(NamedTuple):
    """Stands in a `Result` for a field that is computed when it is first read."""

    compute: Callable[[], Any]


def _when_whole(method: Any) -> Callable[..., Any]:
    """A method of `dict` that reads the values directly, and so needs them all computed first."""

    def whole(self: Result, *arguments: Any) -> Any:
        for name in self:
            self.get(name)
        return method(self, *arguments)

    return whole


class Result(OptimizeResult):  # type: ignore[misc]
    """An `OptimizeResult` that prints its main fields only, and is pickled as a plain one."""

    def __getitem__(self, name: str) -> Any:
        if type(value := super().__getitem__(name)) is Deferred:
            value = self[name] = value.compute()
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        # With this overridden, `dict(result)`, `copy` and `|` read the values by `__getitem__`.
        yield from self.keys()

    items, values, pop, popitem, setdefault = map(
        _when_whole, (dict.items, dict.values, dict.pop, dict.popitem, dict.setdefault)
    )

    def __repr__(self) -> str:
        lines = _wrapped("message", str(self.get("message", "")), _MESSAGE_LINES)
        for name in (name for name in _SHOWN if name in self):
            if isinstance(value := self[name], np.ndarray):
                value = np.array2string(value, 2**31, threshold=_WHOLE_UP_TO, edgeitems=_EDGE)
            lines += _wrapped(name, str(value), _ARRAY_LINES)
        others = ", ".join(name for name in self if name not in ("message", *_SHOWN))
        return "\n".join(lines + _wrapped("other fields", others, _OTHER_LINES))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)


def _wrapped(name: str, text: str, lines: int) -> list[str]:
    first, rest = f"{name:>{_NAME_WIDTH}}: ", " " * (_NAME_WIDTH + 2)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, max_lines=lines
    )


def print_summary(result: Any) -> None:
    """Print how the solve ended."""
    lines = {
        "Objective": f"{result.fun:.12g}",
        "Constraint violation": f"{result.constr_violation:.2e}",
        "Optimality": f"{result.optimality:.2e}",
        "Iterations": f"{result.nit} ({', '.join(result.stages)})",
        "Function evaluations": result.nfev,
        "Gradient evaluations": result.njev,
        "Structure": result.structure or "none found",
        "Linear solver": result.linear_solver,
        "Seconds": f"{result.execution_time:.3g}",
    }
    print(f"{result.message} (status {result.status})")
    print("\n".join(f"    {name + ':':22}{value}" for name, value in lines.items()), flush=True)
