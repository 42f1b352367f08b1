"""Detects two kinds of stall, idle steps and jams. Each has a remedy, and neither ends a solve."""

from __future__ import annotations

from collections import deque
from math import inf

from ...arrays import ROUND_OFF, largest, max_norm
from .form import Iterate, kkt_error

_INFEASIBLE = 1e-6  # Only iterates with a scaled violation above this can be jammed.
# A jam is judged over √(number of bounds) / 2 iterations, clipped to this range.
_SHORTEST_JAM, _LONGEST_JAM = 6, 40
_STEADY = 0.8  # In a jam, the violation stays above this fraction of its value at the start.
# In a jam, the largest multiplier grows by this factor and ends large, or else is simply huge.
_GROWTH, _LARGE, _HUGE = 100.0, 1e6, 1e10
_IDLE_STEPS = 3  # After so many with no change, a barrier problem counts as solved (§3.9).
# A flat step changes f only by rounding, and θ by at most this fraction plus this absolute amount.
_FLAT_THETA, _THETA_ROUNDING = 1e-6, 1e-13
_STILL_FALLING = 0.7  # A flat step is not idle if the KKT error falls by this factor.


class StallDetector:
    """Watches for idle steps, which call for a lower μ, and for a jam, which needs restoration."""

    def __init__(self, bounds: int) -> None:
        self._last: Iterate | None = None
        # The more bounds there are, the longer a healthy iteration may take short steps.
        length = int(min(max(bounds**0.5 / 2, _SHORTEST_JAM), _LONGEST_JAM))
        self._recent: deque[tuple[float, float]] = deque(maxlen=1 + length)
        self._idle, self._idle_error = 0, inf

    @property
    def is_idle(self) -> bool:
        """Whether the last few steps changed nothing beyond rounding."""
        return self._idle >= _IDLE_STEPS

    @property
    def is_jammed(self) -> bool:
        """Whether the multipliers diverge at a steady violation, as on an infeasible problem."""
        if len(self._recent) != self._recent.maxlen:
            return False
        (old_theta, old_size), (theta, size) = self._recent[0], self._recent[-1]
        return theta > _STEADY * old_theta and size > min(max(_GROWTH * old_size, _LARGE), _HUGE)

    def reset(self) -> None:
        """Start counting idle and jammed steps anew."""
        self._recent.clear()
        self._idle = 0

    def see(self, it: Iterate) -> None:
        """Take note of a new iterate."""
        old, self._last = self._last, it
        if it.theta > _INFEASIBLE:
            self._recent.append((it.theta, max(max_norm(it.y), largest(it.z))))
        elif self._recent:
            self._recent.clear()
        if old is not None:
            is_flat, error = _is_flat(old, it), kkt_error(it)
            is_idle = is_flat and error > _STILL_FALLING * self._idle_error
            self._idle = self._idle + 1 if is_idle else 0
            self._idle_error = min(self._idle_error, error) if is_flat else error


def _is_flat(old: Iterate, new: Iterate) -> bool:
    return (
        abs(new.objective - old.objective) <= ROUND_OFF * abs(new.objective)
        and abs(new.theta - old.theta) <= _FLAT_THETA * new.theta + _THETA_ROUNDING
    )
