"""Algorithm IC of Wächter and Biegler: the perturbations that give the correct inertia."""

from __future__ import annotations

from collections.abc import Callable

from .formulation import Inertia

_FIRST_PRIMAL, _MIN_PRIMAL, _MAX_PRIMAL = 1e-4, 1e-20, 1e40  # The first δ_w, and its limits.
# δ_w starts from its last value times the first factor, and grows by the second after each failure.
# It grows by the third if there is no last value, or that is far too small.
_DECREASE, _INCREASE, _FIRST_INCREASE = 1 / 3, 8.0, 100.0
_DUAL, _DUAL_EXPONENT = 1e-8, 0.25  # δ_c is this factor times μ to this power.
# A perturbation that this many successive iterations have needed is applied from the first trial.
_STRUCTURAL_AFTER = 3


class Regularization:
    """Finds δ_w (`primal`) and δ_c (`dual`), starting from what earlier iterations needed."""

    def __init__(self, has_rows: bool, is_overdetermined: bool) -> None:
        self.primal = self.dual = 0.0
        self._has_rows = has_rows
        self._last = 0.0
        self._primal_streak = 0
        self._streaks_before = 0, 0
        self._dual_streak = _STRUCTURAL_AFTER if is_overdetermined else 0

    def expect(self, primal: float) -> None:
        """Begin the next search for δ_w as if this had been the last one."""
        self._last = primal

    def correct(
        self, factor: Callable[[], Inertia], mu: float, inertia: Inertia | None = None
    ) -> bool:
        """Call `factor` with growing perturbations until the inertia is correct.

        Pass `inertia` if a solve has found it wrong after the current perturbations were accepted.
        """
        dual = _DUAL * min(max(mu, 1e-8), 1.0) ** _DUAL_EXPONENT
        if inertia is not None:
            self._primal_streak, self._dual_streak = self._streaks_before
        else:
            self._streaks_before = self._primal_streak, self._dual_streak
            # While a perturbation keeps being needed, it is left out only now and then.
            needs_dual = self._dual_streak >= _STRUCTURAL_AFTER and self._dual_streak % 8
            needs_primal = self._primal_streak >= _STRUCTURAL_AFTER and self._primal_streak % 4
            self.dual = dual if needs_dual else 0.0
            self.primal = max(_MIN_PRIMAL, _DECREASE * self._last) if needs_primal else 0.0
            inertia = factor()
        while inertia is not Inertia.CORRECT:
            if inertia is Inertia.SINGULAR and self._has_rows and not self.dual:
                self.dual = dual
            elif not self.primal:
                self.primal = (
                    max(_MIN_PRIMAL, _DECREASE * self._last) if self._last else _FIRST_PRIMAL
                )
            elif self.primal > _MAX_PRIMAL:
                return False
            else:
                unknown_size = self.primal > 1e5 * self._last
                self.primal *= _FIRST_INCREASE if unknown_size else _INCREASE
            inertia = factor()
        self._last = self.primal or self._last
        self._primal_streak = self._primal_streak + 1 if self.primal else 0
        self._dual_streak = self._dual_streak + 1 if self.dual else 0
        return True
