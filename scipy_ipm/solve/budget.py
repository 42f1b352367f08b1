"""The budget that all attempts after the first share: how much work may pass without progress."""

from __future__ import annotations

# The budget is a multiple of the first attempt's work, which a restart needs once to draw level.
# With neither a feasible point nor a proof that there is none, more is worth spending.
_WITH_ANSWER, _WITHOUT_ANSWER = 1.0, 20.0
_LEAST_WORK, _WORK_PER_VARIABLE = 2000, 100  # The budget is at least the larger of these two.
_VIOLATION_RATIO = 0.5  # Reducing the violation to this fraction renews the budget.
_DECREASE = 1e-3  # Lowering the objective by this fraction of its scale renews the budget.
# That scale is |f|, but at most this many times the decrease so far, as a constant hides progress.
_MAX_SCALE_RATIO = 10.0


class RecoveryBudget:
    """Limits the work: the iterations, plus the points at which the functions are called.

    It is opened when the first attempt has failed, after so much `work` on `n` variables. A rank
    is the best point's infeasibility and objective, as in a `Visit`.

    Attributes
    ----------
    has_conflict : bool
        Whether the verdict has found the constraints in conflict.
    """

    def __init__(self, work: int, rank: tuple[float, float], n: int) -> None:
        self._first, self._least = work, max(_LEAST_WORK, _WORK_PER_VARIABLE * n)
        self._renewed_at, self._record = work, rank
        self.has_conflict = False

    def renew(self, work: int, rank: tuple[float, float], first_objective: float) -> None:
        """Renew the budget if the best point has clearly improved."""
        (violation, objective), (old_violation, old) = rank, self._record
        if old_violation:
            is_better = violation < _VIOLATION_RATIO * old_violation
        else:
            scale = min(abs(old), _MAX_SCALE_RATIO * abs(first_objective - old))
            is_better = old - objective > _DECREASE * scale
        if is_better:
            self.restart(work, rank)

    def restart(self, work: int, rank: tuple[float, float]) -> None:
        """Renew the budget at this rank."""
        self._renewed_at, self._record = work, rank

    def spent(self, work: int) -> float:
        """The fraction of the budget that has been used since it was last renewed."""
        times = _WITH_ANSWER if self.has_conflict or not self._record[0] else _WITHOUT_ANSWER
        return (work - self._renewed_at) / max(times * self._first, self._least)
