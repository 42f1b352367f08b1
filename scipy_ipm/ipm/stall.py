"""Recognises two ways of getting nowhere that each have a remedy. Neither ends a solve."""

from __future__ import annotations

from collections import deque
from math import inf

from ..arrays import EPSILON, dot, largest, max_norm
from ..form.form import Iterate, kkt_error

_INFEASIBLE = 1e-6  # a scaled violation; a smaller one cannot jam
_SHORTEST_JAM, _LONGEST_JAM = 6, 40  # iterations: half the root of the number of bounds, in between
_STAYS = 0.8  # of the violation at the start of those iterations,
_SOARS, _HIGH, _TOO_HIGH = 100.0, 1e6, 1e10  # while the multipliers grow so, and beyond these sizes
_FLAT, _NOISY = 100 * EPSILON, 10.0  # a change in f that is rounding, or so many times its noise
_FLAT_THETA, _THETA_ROUNDING = 1e-6, 1e-13  # the same for θ, relative and absolute
_NEAR_ZERO, _TINY_STEP = 1e-6, 1e-9  # near f = 0 changes stay large beside f, so the step counts
_CUT_SHORT = 1e-4  # a step size that shows that a differenced gradient is wrong
_STILL_FALLING = 0.7  # an error that falls by this factor shows that a flat step has done good


class StallDetector:
    """Watches for idle steps, which call for a lower μ, and for a jam, which needs restoration.

    Attributes
    ----------
    current, previous : Iterate or None
        The last iterate seen, and the one before.
    """

    def __init__(self, idle_limit: int, distrusts_short_steps: bool, bounds: int) -> None:
        self._idle_limit, self._distrusts_short_steps = idle_limit, distrusts_short_steps
        self.previous: Iterate | None = None
        self.current: Iterate | None = None
        # The more bounds there are, the longer a sound iteration may be held to short steps.
        length = int(min(max(bounds**0.5 / 2, _SHORTEST_JAM), _LONGEST_JAM))
        self._recent: deque[tuple[float, float]] = deque(maxlen=1 + length)
        self._idle, self._idle_error = 0, inf

    @property
    def is_idle(self) -> bool:
        """Whether the last few steps changed nothing beyond rounding."""
        return self._idle >= self._idle_limit

    @property
    def is_jammed(self) -> bool:
        """Whether the violation stays put while the multipliers soar, as it does if infeasible."""
        if len(self._recent) != self._recent.maxlen:
            return False
        (old_theta, old_size), (theta, size) = self._recent[0], self._recent[-1]
        return theta > _STAYS * old_theta and size > min(max(_SOARS * old_size, _HIGH), _TOO_HIGH)

    def reset(self) -> None:
        """Start counting idle and jammed steps anew."""
        self._recent.clear()
        self._idle = 0

    def see(self, it: Iterate, noise: float) -> None:
        """Take note of a new iterate."""
        old = self.previous = self.current
        self.current = it
        if it.theta > _INFEASIBLE:
            self._recent.append((it.theta, max(max_norm(it.y), largest(it.z))))
        elif self._recent:
            self._recent.clear()
        if old is not None:
            is_flat, error = self._is_flat(old, it, noise), kkt_error(it)
            is_idle = is_flat and error > _STILL_FALLING * self._idle_error
            self._idle = self._idle + 1 if is_idle else 0
            self._idle_error = min(self._idle_error, error) if is_flat else error

    def _is_flat(self, old: Iterate, it: Iterate, noise: float) -> bool:
        if abs(it.objective - old.objective) <= _FLAT * abs(it.objective) + _NOISY * noise:
            if abs(it.theta - old.theta) <= _FLAT_THETA * it.theta + _THETA_ROUNDING:
                return True
        if abs(it.objective) < _NEAR_ZERO:
            step = it.w - old.w
            if dot(step, step) <= _TINY_STEP**2 * dot(it.w, it.w):
                return True
        return self._distrusts_short_steps and max(it.step_size, it.theta) < _CUT_SHORT
