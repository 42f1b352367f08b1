"""The one budget of all attempts after the first: how much work may pass without a gain."""

from __future__ import annotations

# Times the first attempt's work, of which a restart needs about one to draw level. Without a
# feasible point or a proof that there is none, the user has nothing, and more is worth spending.
_WITH_AN_ANSWER, _WITHOUT = 1.0, 20.0
_LEAST, _LEAST_EACH = 2000, 100  # in all and for each variable, however soon that attempt failed
_LESS_VIOLATED, _LOWER = 0.5, 1e-3  # the parts of the violation and the objective that are a gain
_MOSTLY_CONSTANT = 10.0  # times its fall so far: a larger objective has a constant that hides gains
# On a rough function every attempt gains a little and none converges. So there a gain must be
# larger, and the budget is smaller.
_LOWER_IF_ROUGH, _PART_IF_ROUGH = 0.1, 0.25


class RecoveryBudget:
    """Work is counted as iterations, plus the points at which the functions are called.

    It is opened when the first attempt has failed, after so much `work` on `n` variables. A rank
    is the best point's infeasibility and objective, as in `Progress`.

    Attributes
    ----------
    has_conflict : bool
        Whether the verdict has found the constraints in conflict.
    is_rough : bool
        Whether its last finding was that the functions are rough.
    """

    def __init__(self, work: int, rank: tuple[float, float], n: int) -> None:
        self._first, self._least = work, max(_LEAST, _LEAST_EACH * n)
        self._gained_at, self._record = work, rank
        self.has_conflict = self.is_rough = False

    def earn(self, work: int, rank: tuple[float, float], first_objective: float) -> None:
        """Start counting anew if the best point has clearly improved."""
        (violation, objective), (old_violation, old) = rank, self._record
        if old_violation:
            has_gained = violation < _LESS_VIOLATED * old_violation
        else:
            scale = min(abs(old), _MOSTLY_CONSTANT * abs(first_objective - old))
            has_gained = old - objective > (_LOWER_IF_ROUGH if self.is_rough else _LOWER) * scale
        if has_gained:
            self._gained_at, self._record = work, rank

    def spent(self, work: int) -> float:
        """The part of the budget that the work since the last gain has used."""
        times = _WITH_AN_ANSWER if self.has_conflict or not self._record[0] else _WITHOUT
        times *= _PART_IF_ROUGH if self.is_rough else 1.0
        return (work - self._gained_at) / max(times * self._first, self._least)
