"""The monitor of SQP, whose model says what is left to gain."""

from __future__ import annotations

from math import inf, sqrt

from ..arrays import Array
from ..methods.sqp.method import NEARLY_SOLVED, SequentialQP
from ..model.tolerance import CONDITION
from ..options import Options
from ..problem.base import Point
from ..state import Neighbourhood
from ..status import Exit
from ..tolerances import ACCEPTABLE, EXACT, NEARLY_FEASIBLE
from ..verdict.prediction import Doubt, predicted_neighbourhood
from .attempt import Solve
from .convergence import Scales
from .monitor import Monitor

_NEAR = 0.1  # The verdict tests the model once this fraction of the margin is left to gain.
_TESTS = 2  # It tests at most so many learned models. A supplied Hessian gets no better.
_NOISY = 1e-10  # Steps that find no descent with more of the scale to gain have met noise.
_CORRECTIONS = 3  # So many steps after convergence may try to meet the limits exactly.
_USER_UNITS = 10.0  # The gradient in the user's units may be this many times the tolerance.
_DIFFERENCED = 5e-6  # By default a differenced one may be half of what SciPy's methods accept.


class GainMonitor(Monitor):
    """Has the verdict test the method's Hessian, and stops when the steps have little to gain.

    Attributes
    ----------
    tested : Neighbourhood or None
        Where the verdict has found a minimum.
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
        self._seen: Array | None = None
        self._tried: Point | None = None

    def _ending(self) -> Exit | None:
        method = self._method
        if method.point.x is not self._seen:  # A measurement is no iteration.
            self._seen, self._checks = method.point.x, self._checks + 1
            violation = method.violation if method.violation > self._options.catol else inf
            self._patience.see(method.gain, violation, method.merit)
        gain = method.gain / method.scale
        if self._checks_bias and gain <= NEARLY_SOLVED and method.is_measured:
            self._checks_bias = False
            if self._is_strict or method.is_biased:
                self._original.precision.switch_to_central()
        if gain <= method.near and method.violation <= NEARLY_FEASIBLE and self._converges(gain):
            return Exit.CONVERGED
        return self._setback(sqrt(gain), False)

    def _converges(self, gain: float) -> bool:
        """Take the last measures that a small relative `gain` calls for; True if none is left."""
        method, options = self._method, self._options
        scale = method.scale / self._weight
        near = _NEAR * max(options.stricter(options.margin, scale, ACCEPTABLE), ACCEPTABLE)
        if gain > near:
            return False
        if self._tests_left and not (method.is_measured or method.wants_measurement):
            self._tests_left = 0
        may_be_forward = self._original.precision.is_forward and (self._tests_left or self.tested)
        if not may_be_forward and self._switch_to_central():
            return False
        has_room = self._progress.iterations < options.maxiter
        if self._tests_left and self._tried is not method.point and method.is_measured:
            self._test()
            # The probes have moved the user's model. The call that brings it back takes a step.
            if self.tested and method.length > EXACT and has_room:
                return False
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
        found = predicted_neighbourhood(
            self._solve.context, method.problem.lift(method.point),
            method.problem.scaling.unscaled(method.hessian), method.rise / self._weight,
            method.probes,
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
        return None if self._switch_to_central() else method.recover(self)
