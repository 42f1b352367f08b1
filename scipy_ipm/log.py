"""What a solve records of each iteration, and how that is printed."""

from __future__ import annotations

from typing import NamedTuple

_LINES_PER_HEADER = 25


class Entry(NamedTuple):
    """One iteration, in the user's units."""

    objective: float
    violation: float
    optimality: float
    mu: float
    step: float
    phase: str


def print_entry(iteration: int, entry: Entry) -> None:
    """Print the iteration's line at once, under a header now and then."""
    if iteration % _LINES_PER_HEADER == 1:
        names = "".join(f"{name:>12}" for name in Entry._fields[1:-1])
        print(f"{'iter':>5}{'objective':>17}{names}  phase")
    numbers = "".join(f"{value:12.2e}" for value in entry[1:-1])
    print(f"{iteration:5}{entry.objective:17.8e}{numbers}  {entry.phase}", flush=True)
