"""One interior-point solve: scale, start, iterate, rescale where the start misled, and finish."""

from __future__ import annotations

from math import inf

import numpy as np

from ...active_set.step import guess_active
from ...arrays import Array, max_norm, power_of_two
from ...form.form import Form, Iterate
from ...form.start import first_iterate
from ...ipm.algorithm import InteriorPoint
from ...ipm.barrier import FIRST_MU, Barrier
from ...ipm.restoration.gauss_newton import GaussNewton
from ...ipm.start import centre, estimate_multipliers
from ...kkt.choice import LinearSolver
from ...options import Options
from ...problem.base import Point, Problem
from ...problem.interior import PUSH, interior_point
from ...problem.scaled import Scaled, Scaling, choose_scaling
from ...problem.sizes import enlarged_sizes, guess_sizes, survey_sizes
from ...status import Status
from ...termination.convergence import ACCEPTABLE, Convergence
from ..outcome import Outcome
from ..progress import Progress
from ..warm import WarmStart, follow_active_set
from .judge import Judge
from .optimality import OptimalityPhase, Request

_SLACK_PUSH = 0.1
_NEAR = 1e-6  # the push for a start that is already good
_MAX_RESCALINGS = 10
_DIVERGED = 1e20  # times a variable's first size
_PRIMED_FROM = 200  # variables and rows, from which the Hessian's structure decides the path


class Solver:
    """Solves `problem`, which is `convergence.problem` or a reformulation of it."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        convergence: Convergence,
        progress: Progress,
        patience: float = inf,
    ) -> None:
        self._problem, self._options = problem, options
        self._convergence, self._progress = convergence, progress
        self._deadline = progress.iterations + patience
        equalities = int(np.count_nonzero(problem.row_lower == problem.row_upper))
        self._linear_solver = LinearSolver(
            options.linear_solver,
            problem.lower.size,
            problem.row_lower.size,
            equalities,
            progress.threads,
        )
        self._method: InteriorPoint | None = None
        self._model: Array | None = None
        self.scaling: Scaling | None = None
        progress.solvers.append(self._linear_solver)

    def start(self, x: Array, push: float = PUSH, sizes: Array | None = None) -> Point:
        """An evaluated point near `x`. If it is finite, this also chooses the scaling."""
        problem, surveys = self._problem, self._options.scaling and sizes is None
        if sizes is None:
            sizes = guess_sizes(problem, x) if surveys else np.ones(x.size)
        problem.resize(sizes)
        point = interior_point(problem, x, sizes, push, self._evaluate)
        if not point.is_finite():
            return point
        if surveys:
            guess, sizes = sizes, survey_sizes(problem, point, x, sizes)
            if np.count_nonzero(sizes != guess):
                problem.resize(sizes)
                again = interior_point(problem, x, sizes, push, self._evaluate)
                point = again if again.is_finite() else point
        self._rescale(point, sizes)
        return point

    def solve(self, x: Array) -> Outcome:
        """Solve from `x` alone."""
        point = self.start(x)
        if not point.is_finite():
            return self.outcome(Status.NOT_FINITE, self._problem.lift(point))
        return self._iterate(point)

    def take_over(self, x: Array, sizes: Array) -> Outcome:
        """Solve from where another stage got to, at which a survey of the sizes would be misled."""
        point = self.start(x, _NEAR, _followed(sizes, x))
        return self._iterate(point) if point.is_finite() else self.outcome(Status.STALLED, point)

    def resume(self, x: Array, warm: WarmStart) -> Outcome:
        """Solve from `x` with what an earlier solve knew."""
        self._problem.sharpen()
        point = self.start(x, 0.0, warm.scaling.sizes)
        if not point.is_finite():
            return self.solve(x)
        if self._options.scaling and 1e-6 < warm.scaling.objective / self._scaling.objective < 1e6:
            self.scaling, self._model = warm.scaling, warm.model
            self._convergence.curvature = warm.curvature
        judge, it = self._prepare(point._replace(y=warm.y, z=warm.z, mu=warm.mu), 0.0)
        method = judge.method
        if self._options.active_set:
            active = it.z > 1e-4 * it.distance if np.count_nonzero(it.z) else it.distance < 1e-7
            if (best := follow_active_set(judge, it, active, rounds=20, patience=2)) is None:
                return self._solved(judge)
            it = best
        # The barrier problem to rejoin is the one whose μ matches the error that is left.
        mu = min(max(1e-2 * max(it.dual_error, max_norm(it.residual)), 1e-9), FIRST_MU)
        known = self._scaled.unscale(method.form.own_point(it, mu))
        self._model = method.hessian.export()
        point = interior_point(
            self._problem, known.x, self._scaling.sizes, min(mu, PUSH), self._evaluate
        )
        if not point.is_finite():
            return self.solve(x)
        return self._iterate(point._replace(y=known.y, z=known.z, mu=known.mu))

    def outcome(self, status: Status, point: Point) -> Outcome:
        """An outcome at `point`, with what this solver has learned so far."""
        model = None if self._method is None else self._method.hessian.export()
        stage = self._progress.stages[-1]
        return Outcome(
            status, point, stage, False, None, self.scaling, self._convergence.curvature, model
        )

    @property
    def _scaling(self) -> Scaling:
        assert self.scaling is not None
        return self.scaling

    def _evaluate(self, x: Array) -> Point:
        point = self._problem.evaluate(x, derivatives=False)
        if self._progress.best is None:  # a limit may strike during the first differences
            self._offer(point)
        return self._problem.differentiate(point)

    def _offer(self, point: Point) -> None:
        original = self._problem.lift(point)
        self._progress.offer(
            lambda: original,
            self._convergence.violation(original.constraints)[1],
            original.objective,
        )

    def _rescale(self, point: Point, sizes: Array, variation: float = 0.0) -> None:
        original = self._problem.lift(point)
        self._convergence.begin(original, sizes[: original.x.size])
        self._offer(point)
        if self._options.scaling:
            self.scaling = choose_scaling(self._problem, point, sizes, variation)
        else:
            self.scaling = Scaling(np.ones(sizes.size), 1.0, np.ones(point.y.size))

    def _prepare(self, point: Point, push: float) -> tuple[Judge, Iterate]:
        options, scaling = self._options, self._scaling
        scaled = self._scaled = Scaled(self._problem, scaling)
        # §3.5 for the limits of inequalities, by a small part of the tolerance.
        units = np.minimum(self._convergence.row_units * scaling.rows, 1.0) * ~scaled.kept_rows
        form = Form(scaled, 0.01 * min(options.catol, 1e-8) * units)
        start = scaled.project(point)
        it = first_iterate(form, start, push)
        mu = start.mu or options.initial_barrier_parameter or FIRST_MU
        barrier = Barrier(options, mu, 0.0, is_newton=not scaled.lacks_curvature)
        is_first = self._method is None
        method = self._method = InteriorPoint(form, self._linear_solver, options, barrier, it)
        method.hessian.seed, self._model = self._model, None
        if is_first and form.n + form.m >= _PRIMED_FROM and form.m:
            self._linear_solver.load(method.hessian.structure(it), it.jacobian)
        return Judge(method, scaling, self._convergence, self._progress), it

    def _iterate(self, point: Point) -> Outcome:
        """Run the iteration, again with a new scaling whenever it asks. A point with μ is warm."""
        first_sizes = np.maximum(self._scaling.sizes, abs(point.x))
        lowest = -1e30 * max(abs(point.objective), 1.0)
        for rescalings in range(_MAX_RESCALINGS + 1):
            judge, it = self._prepare(
                point, min(point.mu * self._scaling.objective, PUSH) if point.mu else _SLACK_PUSH
            )
            phase = OptimalityPhase(
                judge, self._deadline, self._options.scaling and rescalings < _MAX_RESCALINGS
            )
            status, it = _run(judge, phase, it, bool(point.mu))
            method, previous = judge.method, point.objective
            if judge.answer is not None:
                point = self._scaled.unscale(method.form.own_point(judge.answer, method.barrier.mu))
                sizes = enlarged_sizes(
                    self._problem, point, self._scaling.sizes, ACCEPTABLE * self._convergence.scale
                )
                if sizes is None or rescalings == _MAX_RESCALINGS:
                    return self._solved(judge)
                self._problem.resize(sizes)
                moved = interior_point(self._problem, point.x, sizes, _NEAR, self._evaluate)
                self._rescale(point := moved if moved.is_finite() else point, sizes)
                continue
            point = self._scaled.unscale(method.form.own_point(it, method.barrier.mu))
            last = self._problem.lift(point)
            if max_norm(point.x / first_sizes) > _DIVERGED or point.objective < lowest:
                return self._diverged(method, it, previous)
            if phase.request is not Request.RESCALE:
                break
            sizes = _followed(self._scaling.sizes, point.x)
            self._problem.resize(sizes)
            self._rescale(point, sizes, self._convergence.variation(last))
        return self._failed(status, method, phase, it)

    def _diverged(self, method: InteriorPoint, it: Iterate, previous: float) -> Outcome:
        """Unbounded, if a feasible point near `it` has an objective below the `previous` one."""
        # Iterates that race along a curved constraint stay some way off it.
        gauss_newton, trial = GaussNewton(method.stepper), it
        for _ in range(20):
            last = method.form.point(trial, 0.0)
            if self._convergence.is_roughly_feasible(last):
                has_fallen = last.objective < previous - 1e-3 * self._convergence.scale
                return self.outcome(Status.UNBOUNDED if has_fallen else Status.STALLED, last)
            if (closer := gauss_newton.step(trial)) is None:
                break
            trial = closer
        return self.outcome(Status.STALLED, last)

    def _solved(self, judge: Judge) -> Outcome:
        outcome = self.outcome(Status.SOLVED, judge.finish())
        outcome.at_noise_floor = judge.at_noise_floor
        return outcome

    def _failed(
        self, status: Status, method: InteriorPoint, phase: OptimalityPhase, it: Iterate
    ) -> Outcome:
        form, restored = method.form, phase.failed_restoration
        if restored is not None and status is Status.INFEASIBLE:
            least = form.own_point(restored.iterate, 0.0)._replace(y=restored.y, z=restored.z)
            return self.outcome(status, self._scaled.lift(least))
        outcome = self.outcome(status, form.point(it, method.barrier.mu))
        if form.non_finite is not None:
            outcome.status, outcome.culprit = (
                Status.NOT_FINITE,
                self._scaled.lift(form.own_point(it, 0.0)._replace(x=form.non_finite.x)),
            )
        return outcome


def _followed(sizes: Array, x: Array) -> Array:
    """The sizes after the variables have outgrown them, or sunk far below large ones."""
    sizes = np.where(abs(x) > 100 * sizes, power_of_two(abs(x)), sizes)
    return np.where(
        (sizes > 1) & (abs(x) < sizes / 100), power_of_two(np.maximum(abs(x), 1.0)), sizes
    )


def _run(
    judge: Judge, phase: OptimalityPhase, it: Iterate, is_warm: bool
) -> tuple[Status, Iterate]:
    """The loop from its first iterate, with active-set steps wherever it asks for them."""
    method = judge.method
    centre(method.form, it, method.barrier.mu if is_warm else 0.0)
    if not is_warm:
        estimate_multipliers(method.stepper, it)
    if isinstance(start := phase.begin(it), Status):
        return start, it
    status, it = method.run(start, phase)
    while phase.request is Request.CROSS_OVER:
        if follow_active_set(judge, it, guess_active(it), rounds=3, patience=0) is None:
            break
        status, it = method.run(it, phase)
    return status, it
