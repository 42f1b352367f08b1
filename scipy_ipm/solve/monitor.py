"""The one monitor: it runs a method, and says when that has converged, stalled or met a kink."""

from __future__ import annotations

from functools import partial
from math import inf

import numpy as np

from ..arrays import dot, largest, max_norm
from ..log import Entry
from ..methods.base import Method
from ..nonsmooth.bundle import (
    MAX_BUNDLE_VARIABLES,
    has_crossed_a_kink,
    is_among_separable_kinks,
    is_near_kink,
)
from ..options import Options
from ..patience import Patience
from ..problem.base import Point
from ..problem.feasibility import backward_errors
from ..status import Exit
from ..tolerances import ACCEPTABLE
from ..verdict.divergence import DIVERGED_OBJECTIVE
from .convergence import Errors, Scales, kkt_errors
from .progress import Progress

_CENTRAL_FROM = 1e-4  # Below this relative KKT error, forward differences no longer suffice.
_FAR_FROM_FEASIBLE = 1e-2  # No tolerance accepts a mean scaled residual above this.
_FULL_TEST_EVERY = 10  # The full convergence test runs this often, to keep the scales up to date.
# These relative decreases in the KKT error, the violation and the merit count as progress.
_PROGRESS = 0.5, 0.1, 1e-6
_DRIFT = 1e4  # The problem is rescaled if the variables grow, or f's scale shrinks, by this factor.
_GAP_RANGE = 1e-13, 1e-4  # The least μ lies above rounding, and below what would bias the answer.
# A kink is suspected after a scaled step this short, if twice the trapezoidal rule's error in the
# Lagrangian exceeds this fraction of the change in its slope along the step.
_KINK_STEP, _KINK_ASYMMETRY = 1e-2, 0.1
_KINK_TEST_SPACING = 1.3  # The iteration count grows by this factor between two tests for a kink.


class Monitor:
    """Watches a `method` until iteration `deadline` of the solve.

    It ends the run for new scaling only if it `may_rescale`, and at a kink if it `seeks_kinks`.
    """

    def __init__(
        self, method: Method, scales: Scales, options: Options, progress: Progress,
        deadline: float, may_rescale: bool, seeks_kinks: bool,
    ) -> None:  # fmt: skip
        self._method, self._scales, self._options, self._progress = (
            method,
            scales,
            options,
            progress,
        )
        self._deadline, self._may_rescale = deadline, may_rescale
        self._seeks_kinks = seeks_kinks and options.kinks
        self._original, self._weight = method.problem.root(), method.problem.scaling.objective
        self._patience = Patience(inf, *_PROGRESS)
        self._acceptable = Patience(method.noise_patience, _PROGRESS[0])
        self._is_forward = self._original.precision.is_forward  # Of the iterate's derivatives.
        # Newton's steps pass a kink or stall at it, but learned ones can zigzag along it for ever.
        self._next_kink_test = (
            0.0 if self._seeks_kinks and progress.problem.lacks_curvature else inf
        )
        self._checks, self._was_lopsided = 0, False
        self._aim()

    def run(self) -> Exit:
        """Take steps until there is a reason to stop."""
        while (ending := self._ending()) is None:
            self._progress.allow_iteration()
            if (ending := self._method.step(self)) is Exit.NO_STEP:
                ending = self._without_a_step()
            if ending is not None:
                return self._stalled() if ending is Exit.STALLED else ending
        return ending

    @property
    def waited(self) -> int:
        """The iterations since the method last made progress."""
        return self._patience.waited

    def record(self) -> None:
        """Count an iteration that has led to the method's point."""
        method, weight, progress = self._method, self._weight, self._progress
        point, lifted = method.point, partial(method.problem.lift, method.point)
        self._is_forward = self._is_forward and self._original.precision.is_forward
        violation = infeasibility = 0.0
        if point.y.size and (method.violation or method.has_barrier):
            has_slacks = point.x.size != self._original.lower.size
            rows = (
                lifted().constraints
                if has_slacks
                else point.constraints / method.problem.scaling.rows
            )
            violation, infeasibility = progress.violation(rows)
        entry = Entry(
            point.objective / weight, violation, method.dual_error / weight,
            point.mu / weight if method.complementarity else 0.0, method.step_size,
            method.phase or progress.stages[-1],
        )  # fmt: skip
        progress.record(entry, lifted, infeasibility)

    def errors(self, point: Point) -> Errors:
        """The KKT errors at a point of the method's problem."""
        lifted = self._method.problem.lift(point)
        return kkt_errors(self._original, lifted, self._progress.first, self._scales)

    def infeasibility(self, point: Point) -> float:
        """The largest backward error in the rows, at a point of the method's problem."""
        lifted = self._method.problem.lift(point)
        return largest(backward_errors(self._original, lifted, self._progress.first))

    def _ending(self) -> Exit | None:
        """Why the method should stop at its iterate, or None if it should go on (step A-2)."""
        method, point = self._method, self._method.point
        optimality, violation = max(method.dual_error, method.complementarity), method.violation
        if self._checks:  # The start is off any central path, and no record to beat.
            self._patience.see(
                max(optimality, violation),
                violation if violation > Options.catol else inf,
                method.merit,
            )
        self._checks += 1
        error = optimality / max(abs(point.objective), self._weight)
        is_near = error <= max(self._options.tol, ACCEPTABLE)
        # Without an objective, any feasible point is optimal, whatever a barrier's multipliers.
        is_near = is_near or (method.has_barrier and not np.count_nonzero(point.gradient))
        is_full_test = not self._checks % _FULL_TEST_EVERY
        if is_full_test or (is_near and violation <= _FAR_FROM_FEASIBLE * point.y.size):
            if ending := self._convergence(False):
                return ending
        if self._is_forward and max(error, violation) <= _CENTRAL_FROM:
            self._original.precision.switch_to_central()
        return self._setback(error, is_full_test)

    def _setback(self, error: float, is_full_test: bool) -> Exit | None:
        """What keeps a method with this relative `error` from converging, if anything does."""
        method = self._method
        if self._checks >= self._next_kink_test and error > _CENTRAL_FROM and self._is_lopsided():
            self._was_lopsided = True
            self._next_kink_test = _KINK_TEST_SPACING * self._checks
            if self._has_crossed_a_kink():
                return Exit.KINK
        if self._patience.waited > method.patience or self._progress.iterations >= self._deadline:
            return self._stalled()
        if self._may_rescale and not method.is_provisional and self._has_drifted(is_full_test):
            return self._convergence(True) or Exit.RESCALE
        return None

    def _convergence(self, is_last: bool) -> Exit | None:
        """Test the iterate in full. An acceptable one will do if it `is_last`."""
        options, errors = self._options, self._follow()
        if self._is_forward and errors.meet(options):
            self._switch_to_central()
            errors = self._follow()
        if not self._is_forward and errors.meet(options):
            return Exit.CONVERGED
        if self._is_forward or not errors.are_acceptable(options):
            return None
        self._acceptable.see(errors.worst)
        # Acceptable iterates that no longer halve the error have met the noise.
        return Exit.NOISE_FLOOR if is_last or self._acceptable.is_over else None

    def _without_a_step(self) -> Exit | None:
        if self._switch_to_central():
            return None
        return self._convergence(True) or self._method.recover(self)

    def _stalled(self) -> Exit:
        """Why the method gets no further."""
        if not self._method.point.is_finite():
            return Exit.STALLED
        if ending := self._convergence(True):
            return ending
        if self._method.non_finite is not None:
            return Exit.NOT_FINITE
        problem, point = self._original, self._method.problem.lift(self._method.point)
        if self._seeks_kinks and is_near_kink(problem, point, problem.precision.scales(point.x)):
            return Exit.KINK
        return Exit.STALLED

    def _follow(self) -> Errors:
        """Update the scales and the least μ at the iterate, and return the errors there."""
        method, lift = self._method, self._method.problem.lift
        point = lift(method.point)
        if method.previous is not None and method.phase != "restoration":
            self._scales.learn(lift(method.previous), point)
        errors = kkt_errors(self._original, point, self._progress.first, self._scales)
        self._scales.objective = errors.scale
        self._aim()
        return errors

    def _aim(self) -> None:
        if not self._method.has_barrier:
            return
        options, scale, (least, most) = self._options, self._scales.objective, _GAP_RANGE
        asked = options.stricter(min(options.barrier_tol, options.tol), scale, Options.tol)
        self._method.aim_at(min(max(asked, least), most) * scale * self._weight)

    def _switch_to_central(self) -> bool:
        """Replace the iterate's forward differences by central ones, if it has such."""
        if was_forward := self._is_forward:
            self._original.precision.switch_to_central()
            self._is_forward = False
            self._method.differentiate_again()
        return was_forward

    def _has_drifted(self, is_full_test: bool) -> bool:
        point = self._method.point
        if point.objective < DIVERGED_OBJECTIVE or max_norm(point.x) > _DRIFT:
            return True
        if not (is_full_test and self._method.has_barrier):  # Only that needs a scaled objective.
            return False
        variation = self._scales.variation(self._method.problem.lift(point)) * self._weight
        return 0 < variation < 1 / _DRIFT or max_norm(point.gradient) > _DRIFT**2

    def _is_lopsided(self) -> bool:
        """Whether the slope has jumped over a short step, and not as a parabola's would."""
        old, new = self._method.previous, self._method.point
        if old is None or not max_norm(step := new.x - old.x) < _KINK_STEP:
            return False
        before = dot(old.lagrangian_gradient(new.y), step)
        after = dot(new.lagrangian_gradient(new.y), step)
        change = new.objective - old.objective + dot(new.y, new.constraints - old.constraints)
        return abs(2 * change - before - after) > _KINK_ASYMMETRY * (after - before) > 0

    def _has_crossed_a_kink(self) -> bool:
        assert self._method.previous is not None
        old, new = map(self._method.problem.lift, (self._method.previous, self._method.point))
        is_small = new.x.size <= MAX_BUNDLE_VARIABLES
        test = has_crossed_a_kink if is_small else is_among_separable_kinks
        return test(self._original, new, new.x - old.x)
