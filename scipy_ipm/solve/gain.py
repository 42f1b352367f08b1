"""The monitor of SQP, whose model says what is left to gain."""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from ..arrays import Array, largest, max_norm
from ..methods.armijo import CUTS
from ..methods.sqp.method import NEARLY_SOLVED, SequentialQP
from ..model.tolerance import CONDITION
from ..options import Options
from ..problem.base import Point
from ..state import Neighbourhood
from ..status import Exit
from ..tolerances import ACCEPTABLE, EXACT, NEARLY_FEASIBLE
from ..verdict.noise import noise_in_the_way
from ..verdict.prediction import Doubt, predicted_neighbourhood
from .attempt import Solve
from .convergence import Scales
from .monitor import Monitor
from .rough import suits_rough_sqp

_NEAR = 0.1  # The verdict tests the model once this fraction of the margin is left to gain.
_TESTS = 2  # It tests at most so many learned models. A supplied Hessian gets no better.
_NOISY = 1e-10  # Steps that find no descent with more of the scale to gain have met noise.
_SHARP_CUT = 1e-3  # A step that is cut to this fraction, and this many sizes, suggests noise.
_NOISE_TESTS = 3  # Noise is looked for so often, as it may differ along the way.
_LONG = 1e-2  # Near a minimum that is not flat, steps are shorter than this many sizes.
_STEEP = 1e-2  # A slope of this fraction of the scale over the sizes has not begun to vanish.
_CORRECTIONS = 3  # So many steps after convergence may try to meet the limits exactly.
_USER_UNITS = 10.0  # The gradient in the user's units may be this many times the tolerance.
_DIFFERENCED = 5e-6  # By default a differenced one may be half of what SciPy's methods accept.


class GainMonitor(Monitor):
    """Has the verdict test the method's Hessian, and stops when the steps have little to gain.

    Attributes
    ----------
    tested : Neighbourhood or None
        Where the verdict has found a minimum.
    noise : Array or None
        That of the objective and of each row, if it is in the way.
    """

    _method: SequentialQP

    def __init__(
        self, method: SequentialQP, scales: Scales, options: Options, solve: Solve, deadline: float
    ) -> None:
        super().__init__(method, scales, options, solve.progress, deadline, True, True)
        self.tested: Neighbourhood | None = None
        self._solve, self._corrections, self._checks_bias = solve, 0, self._is_forward
        self._tests_left = _TESTS if method.problem.lacks_curvature else 1
        method.near = _NEAR * max(options.margin, ACCEPTABLE)
        self._is_strict = options.tol < Options.tol or options.catol < Options.catol
        may_be_rough = method.problem.is_differenced and method.problem.inner is solve.problem
        may_be_rough &= suits_rough_sqp(solve.problem) and not solve.has_tried_noise
        self._noise_tests = _NOISE_TESTS * may_be_rough
        self.noise: Array | None = None
        self._noise_at: Array | None = None
        self._seen: Array | None = None
        self._tried: Point | None = None

    def _ending(self) -> Exit | None:
        method = self._method
        if method.point.x is not self._seen:  # A measurement is no iteration.
            self._seen, self._checks = method.point.x, self._checks + 1
            violation = method.violation if method.violation > self._options.catol else inf
            self._patience.see(method.gain, violation, method.merit)
        gain = method.gain / method.scale
        if margin := self._options.absolute_margin:
            method.near, self._checks_bias = _NEAR * margin * self._weight / method.scale, False
        if self._checks_bias and gain <= NEARLY_SOLVED and method.is_measured:
            self._checks_bias = False
            if self._is_strict or method.is_biased:
                self._original.precision.switch_to_central()
        if gain <= method.near and method.violation <= NEARLY_FEASIBLE and self._converges(gain):
            return Exit.CONVERGED
        if (move := self._sharp_cut()) is not None:
            self._look_for_noise(move / CUTS[0])  # The last trial that failed lies on this line.
        return self._setback(sqrt(gain), False) if self.noise is None else Exit.NOISE

    def _converges(self, gain: float) -> bool:
        """Take the last measures that a small relative `gain` calls for; True if none is left."""
        method, options = self._method, self._options
        scale = method.scale / self._weight
        near = _NEAR * max(options.stricter(options.margin, scale, ACCEPTABLE), ACCEPTABLE)
        if gain > near and not options.absolute_margin:
            return False
        if self._tests_left and not (method.is_measured or method.wants_measurement):
            self._tests_left = 0
        may_be_forward = self._original.precision.is_forward and (self._tests_left or self.tested)
        if not may_be_forward and self._switch_to_central():
            return False
        has_room = self._progress.iterations < options.maxiter
        if self._tests_left and self._tried is not method.point and method.is_measured:
            self._test()
            if self.tested and options.absolute_margin and self._is_feasible():
                return True
            # The probes have moved the user's model. The call that brings it back takes a step.
            if self.tested and method.length > EXACT and has_room:
                return False
        # Long steps that gain so little follow an asymptote or a valley, which the verdict tests.
        if not (self.tested or self._is_strict) and gain <= _NEAR * ACCEPTABLE and self._runs_away:
            return self._is_feasible()
        enough = CONDITION * options.stricter(options.tol, scale, Options.tol) ** 2
        if gain > enough or (self._tests_left and method.wants_measurement):
            return False
        if not (self._is_feasible() and self._has_settled()):
            return False
        self._corrections += 1
        is_exact = method.violation <= EXACT and method.is_exact
        return is_exact or self._corrections > _CORRECTIONS or not has_room

    def _test(self) -> None:
        """Have the verdict test the Hessian, and tell the method the outcome."""
        method, self._tried = self._method, self._method.point
        context = self._solve.context
        found = predicted_neighbourhood(
            context._replace(problem=method.probed or context.problem),
            method.problem.lift(method.point), method.problem.scaling.unscaled(method.hessian),
            method.rise / self._weight, method.probes,
        )  # fmt: skip
        if isinstance(found, Neighbourhood):
            self.tested, self._tests_left = found, 0
            method.finish(self._is_strict)
        elif found is Doubt.MISFIT:
            self._tests_left -= 1
            method.doubt(self._tests_left > 0)
        elif found is Doubt.UNSUITED:
            self._tests_left = 0
            method.doubt(False)

    @property
    def _runs_away(self) -> bool:
        """Whether the last step and the next are long, and the last has led where no bound is."""
        method, old = self._method, self._method.previous
        if old is None or not method.length > _LONG:
            return False
        x, problem = method.point.x, method.problem
        is_unlimited = np.isinf(np.where(x > 0, problem.upper, problem.lower))
        return largest((abs(x) - abs(old.x)) / method.sizes * is_unlimited) > _LONG

    def _stalled(self) -> Exit:
        ending, method = super()._stalled(), self._method
        # Beside a cone's tip, as where eigenvalues meet, no line shows a kink. The steps do: they
        # have become short and lopsided, and yet the slope has stayed.
        slopes = (point := method.point).lagrangian_gradient(point.y) + point.z
        is_steep = max_norm(slopes * method.sizes) > _STEEP * method.scale
        is_held_up = self._was_lopsided and self._progress.iterations < self._deadline
        is_kink = is_steep and is_held_up and method.violation <= NEARLY_FEASIBLE
        return Exit.KINK if ending is Exit.STALLED and is_kink else ending

    def _is_lopsided(self) -> bool:
        # Along a curved valley a fit's slopes jump too, but its first trials succeed.
        is_valley = self._original.is_fit and self._method.step_size == 1
        return not is_valley and super()._is_lopsided()

    def _has_drifted(self, is_full_test: bool) -> bool:
        # SQP follows the sizes itself, so only a run that may be unbounded needs another look.
        if self._original.is_fit:
            return False
        old, merit = self._method.previous, self._method.merit
        fall = inf if old is None else old.objective - merit
        is_levelling = (
            0 <= fall < NEARLY_SOLVED * (self._progress.first.objective * self._weight - merit)
        )
        return not is_levelling and super()._has_drifted(is_full_test)

    def _sharp_cut(self) -> Array | None:
        """The last move, if the search has cut it so short that its slopes must be wrong."""
        method, old = self._method, self._method.previous
        if not (old and method.step_size < _SHARP_CUT):
            return None
        is_short = max_norm((move := method.point.x - old.x) / method.sizes) < _SHARP_CUT
        return move * method.problem.scaling.sizes if is_short else None

    def _look_for_noise(self, line: Array | None = None) -> None:
        """Measure the `noise`, if much is left to gain and that was not done here."""
        method = self._method
        is_due = self._noise_tests and method.point.x is not self._noise_at
        if is_due and method.gain > method.near * method.scale:
            self._noise_tests, self._noise_at = self._noise_tests - 1, method.point.x
            point = method.problem.lift(method.point)
            self.noise = noise_in_the_way(self._solve.context, point, line)

    def _is_feasible(self) -> bool:
        method, catol = self._method, self._options.catol
        return method.violation <= min(EXACT, catol) or self.infeasibility(method.point) <= catol

    def _has_settled(self) -> bool:
        """Note the gradient in the user's own units; True if it is small, or no longer halves."""
        options, error = self._options, self._method.user_error
        allowed = _USER_UNITS * options.stricter(options.tol, _USER_UNITS**2, Options.tol)
        if self._method.problem.is_differenced and not self._is_strict:
            allowed = max(allowed, _DIFFERENCED)
        self._acceptable.see(error)
        return error <= allowed or self._acceptable.is_over

    def _without_a_step(self) -> Exit | None:
        method = self._method
        if self._corrections or (self.tested and self._is_feasible()):
            is_noisy = not self._corrections and method.gain > _NOISY * method.scale
            return Exit.NOISE_FLOOR if is_noisy else Exit.CONVERGED
        self._look_for_noise()
        if self.noise is not None:
            return Exit.NOISE
        return None if self._switch_to_central() else method.recover(self)
