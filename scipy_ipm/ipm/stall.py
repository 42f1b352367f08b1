"""Recognises an iteration that is getting nowhere."""

from __future__ import annotations

from collections import deque
from math import inf

from ..arrays import EPSILON, dot, largest, max_norm
from ..form.form import Iterate, kkt_error

_SETTLING = 10  # iterations over which an unchanged objective counts as settled


class StallDetector:
    """Follows the objective, the violation and the KKT error on three time scales.

    Attributes
    ----------
    previous : Iterate or None
        The iterate before the last one seen.
    has_settled : bool
        Whether the last iterate ends ten in which the objective has stayed the same.
    since_record : int
        The iterations since the objective, the violation or the error last clearly improved.
    """

    def __init__(self, idle_limit: int, distrusts_short_steps: bool, bounds: int) -> None:
        self._idle_limit, self._distrusts_short_steps = idle_limit, distrusts_short_steps
        self.previous: Iterate | None = None
        self.current: Iterate | None = None
        self.has_settled = False
        # The more bounds there are, the longer a sound iteration may be held to short steps.
        self._recent: deque[tuple[float, float]] = deque(
            maxlen=1 + int(min(max(0.5 * bounds**0.5, 6), 40))
        )
        self._count = self._idle = self.since_record = 0
        self._idle_error = self._marked_objective = inf
        self._record_error = self._record_theta = self._record_objective = inf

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
        return theta > max(0.8 * old_theta, 1e-6) and size > min(max(100 * old_size, 1e6), 1e10)

    def forgive(self) -> None:
        """Start counting idle and jammed steps anew."""
        self._recent.clear()
        self._idle = 0

    def see(self, it: Iterate, noise: float) -> None:
        """Take note of an iterate, unless it is the last one again."""
        self.has_settled = False
        if it is self.current:
            return
        old = self.previous = self.current
        self.current, error, objective = it, kkt_error(it), it.objective
        self._count += 1
        if it.theta > 1e-6:
            self._recent.append((it.theta, max(max_norm(it.y), largest(it.z))))
        elif self._recent:
            self._recent.clear()
        if old is None:
            return
        is_flat = abs(objective - old.objective) <= 100 * EPSILON * abs(objective) + 10 * noise
        is_flat = is_flat and abs(it.theta - old.theta) <= 1e-6 * it.theta + 1e-13
        if not is_flat and abs(objective) < 1e-6:  # near f = 0 the changes stay large beside f
            step = it.w - old.w
            is_flat = dot(step, step) <= 1e-18 * dot(it.w, it.w)
        is_flat = is_flat or (self._distrusts_short_steps and max(it.step_size, it.theta) < 1e-4)
        self._idle = self._idle + 1 if is_flat and error > 0.7 * self._idle_error else 0
        self._idle_error = min(self._idle_error, error) if is_flat else error

        self.since_record += 1
        if error < 0.5 * self._record_error:
            self._record_error, self.since_record = error, 0
        if 1e-8 < it.theta < 0.9 * self._record_theta:
            self._record_theta, self.since_record = it.theta, 0
        if not self._count % _SETTLING:
            self.has_settled = abs(objective - self._marked_objective) <= 1e-11 * abs(objective)
            if (
                objective < self._marked_objective - 1e-7 * abs(objective)
                and objective < self._record_objective
            ):
                self.since_record = 0
            self._marked_objective = objective
            self._record_objective = (
                objective
                if not self._count % (5 * _SETTLING)
                else min(objective, self._record_objective)
            )
