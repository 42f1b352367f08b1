"""One interior-point solve: scale, start, iterate, rescale where the start misled, and finish."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from ...active_set.step import guess_active
from ...arrays import Array, Mask, max_norm, power_of_two
from ...form.form import Form, Iterate
from ...form.pinned import pinned_variables
from ...form.start import first_iterate
from ...ipm.algorithm import InteriorPoint
from ...ipm.barrier import FIRST_MU
from ...ipm.start import allow_for_dependence
from ...kkt.choice import LinearSolver
from ...linalg.matrix import to_dense
from ...options import Options
from ...problem.base import Point, Problem
from ...problem.interior import PUSH, harmless_push, interior_point
from ...problem.program import equilibrated, is_quadratic_between, looks_like_a_program
from ...problem.scaled import Scaled, Scaling, choose_scaling
from ...problem.sizes.probe import steepest_slopes
from ...problem.sizes.survey import followed_sizes, guess_sizes, survey_sizes, without_dust
from ...status import Exit
from ...termination.case import Hints
from ...termination.runaway import FAR, PLUNGED
from ...termination.scales import NoiseFloor, Scales, first_scales
from ...termination.verdict import Verdict
from ..accuracy import Accuracy
from ..opening import Opening, suits
from ..outcome import SUPPLIED_UP_TO, Claim, Knowledge, WarmStart
from ..progress import Progress
from . import claims
from .crossover import follow_active_set
from .optimality import OptimalityPhase
from .program import ProgramPhase, may_be_a_program

_SLACK_PUSH = 0.1  # a slack's first value says less than a variable's
_NEARLY_SOLVED = 1e-4  # an error from which the multipliers and the model are worth keeping
_NEAR = 1e-6  # the push for a start that is already good
_MAX_RESCALINGS = 10  # each follows a drift of 1e4, so these span the range of floats in use
_PRIMED_FROM = 200  # variables and rows, from which the Hessian's structure decides the path
_RELAXATION, _LOOSEST_RELAXED = 0.01, 1e-8  # §3.5, as a part of `catol` up to its default
_STALE = 1e6  # a stored weight of the objective this far off belongs to other data
_WARM_ACTIVE = 1e4  # a bound that had a multiplier is presumed active, though it may have moved
_WARM_ROUNDS, _WARM_PATIENCE = 20, 2  # new data may change much of the active set,
_CROSSOVER_ROUNDS = 3  # but the barrier's guess is nearly right, or else premature
_REJOIN, _LEAST_REJOINED = 1e-2, 1e-9  # μ over the error that active-set steps have left


class InteriorStage:
    """Solves `problem`, which is `progress.problem` or a reformulation of it.

    Whenever the variables have outgrown their sizes, `find_ray` may show the problem unbounded.
    """

    def __init__(
        self, problem: Problem, options: Options, progress: Progress, patience: float = inf,
        find_ray: Callable[[Point], Verdict | None] | None = None,
    ) -> None:  # fmt: skip
        self._find_ray = find_ray
        self._problem, self._options, self._progress = problem, options, progress
        self._patience, self._deadline = patience, progress.iterations + patience
        self._linear_solver = self._new_linear_solver()
        self._scales: Scales | None = None
        self._scaling: Scaling | None = None
        self._phase: OptimalityPhase | None = None
        self._opening: Opening | None = None
        self._idle: Mask = np.zeros(0, bool)
        progress.running = self

    @property
    def scales(self) -> Scales | None:
        """The latest estimates."""
        return self._scales

    @property
    def knowledge(self) -> Knowledge | None:
        """What has been learned so far."""
        if self._scaling is None or self._scales is None:
            return None
        if self._opening is not None:
            model = self._opening.method.model.export()
            return Knowledge(self._scaling, self._scales.curvature, model)
        if self._phase is None:
            return Knowledge(self._scaling, self._scales.curvature)
        hessian = self._phase.method.hessian
        known, is_small = hessian.supplied, self._scaling.sizes.size <= SUPPLIED_UP_TO
        is_wanted = is_small and not self._scaling.rows.size
        supplied = to_dense(known) if is_wanted and known is not None else None
        return Knowledge(self._scaling, self._scales.curvature, hessian.export(), supplied)

    def start(self, x: Array, push: float = PUSH, sizes: Array | None = None) -> Point:
        """An evaluated point near `x`. If it is finite, this also chooses the scaling."""
        if sizes is None and (given := self._options.x_scale) is not None:
            sizes = np.append(power_of_two(given), np.ones(x.size - given.size))  # for slacks
        problem, surveys = self._problem, self._options.scaling and sizes is None
        if sizes is None:
            x = without_dust(problem, x) if surveys else x
            sizes = guess_sizes(problem, x) if surveys else np.ones(x.size)
        self._resize_differences(sizes)
        point = interior_point(problem, x, sizes, push)
        if not point.is_finite():
            return point
        if surveys:
            guess, sizes = sizes, survey_sizes(problem, point, x, sizes)
            if np.count_nonzero(sizes != guess):
                self._resize_differences(sizes)
                again = interior_point(problem, x, sizes, push)
                point = again if again.is_finite() else point
        self._rescale(point, sizes)
        return point

    def solve(self, x: Array) -> Claim:
        """Solve from `x` alone."""
        point = self.start(x)
        if not point.is_finite():
            return Claim(Exit.NOT_FINITE, self._problem.lift(point), self.knowledge)
        return self._iterate(point, self._given_model())

    def solve_program(self, x: Array) -> Claim | None:
        """Solve a convex quadratic program from Mehrotra's start. None if this is not one."""
        problem = self._problem
        if not may_be_a_program(problem, self._options):
            return None
        if not (point := interior_point(problem, x, np.ones(x.size), PUSH)).is_finite():
            return None
        hessian = problem.hessian(point.x, point.y, 1.0)
        if not looks_like_a_program(problem, hessian, point):
            return None
        self._scaling = equilibrated(problem, hessian, point)
        self._scales = first_scales(self._progress.problem, point, self._scaling.sizes)
        self._progress.offer_point(point)
        self._linear_solver.is_convex = True
        self._idle = steepest_slopes(point) == 0
        phase, _, it = self._run(point, None, False, ProgramPhase)
        if phase.answer is not None:
            return self._finish(phase)
        last = phase.method.form.point(it, 0.0)
        is_convex = not phase.method.stepper.system.regularization.primal
        is_convex = is_convex and is_quadratic_between(problem, hessian, point, last.x)
        return Claim(Exit.STUCK, last, self.knowledge, hints=Hints(is_convex=is_convex))

    def open(
        self, x: Array, warm: WarmStart | None = None, sizes: Array | None = None
    ) -> Claim | None:
        """Take SQP steps from `x` itself, and go on from their end with the barrier if need be.

        None if they have got nowhere, so that the barrier may as well start from `x`.
        """
        if not suits(self._problem, self._options):
            return None
        point = self.start(x, 0.0, warm.knowledge.scaling.sizes if warm else sizes)
        if not point.is_finite():
            return None
        model = self._adopt(warm.knowledge) if warm else self._given_model()
        assert self._scaling is not None and self._scales is not None
        point = point._replace(y=warm.y, z=warm.z) if warm else point
        scaled, progress = Scaled(self._problem, self._scaling), self._progress
        opening = self._opening = Opening(
            scaled, point, self._scales, model, self._options, progress
        )
        ending = opening.run(self._deadline)
        self._scales, last = opening.scales, scaled.lift(opening.point)
        knowledge = self.knowledge
        if ending not in (None, Exit.RESCALE):
            assert ending is not None
            learned = claims.learned_hessian(knowledge.model if knowledge else None, self._scaling)
            return Claim(ending, claims.priced(last), knowledge, hints=Hints(learned=learned))
        self._opening = None
        if (claim := self._on_a_ray(last)) is not None:
            return claim
        if ending is Exit.RESCALE and max_norm(last.x) < FAR:
            return self.open(last.x, None, followed_sizes(self._scaling.sizes, last.x))
        if opening.error <= _NEARLY_SOLVED and knowledge is not None:
            return self.resume(last.x, WarmStart(last.y, last.z, 0.0, knowledge))
        if progress.violation(last.constraints)[1] > _NEARLY_SOLVED:
            assert progress.best is not None
            last = progress.best() if progress.rank[0] <= _NEARLY_SOLVED else point
        if opening.method.previous is None or np.array_equal(last.x, point.x):
            self._scales = None
            return None
        sizes = followed_sizes(self._scaling.sizes, last.x)
        push = harmless_push(self._problem, last, sizes, abs(point.objective - last.objective))
        point = self.start(last.x, push, sizes)
        return self._iterate(point) if point.is_finite() else None

    def take_over(self, x: Array, sizes: Array, earlier: Scales | None = None) -> Claim:
        """Solve from where another stage got to, at which a survey of the sizes would be misled.

        Of that stage's `earlier` scales only those at the start still hold.
        """
        self._scales = earlier and earlier._replace(curvature=0.0, noise=NoiseFloor())
        point = self.start(x, _NEAR, sizes)
        return self._iterate(point) if point.is_finite() else Claim(Exit.STUCK, point)

    def resume(self, x: Array, warm: WarmStart) -> Claim:
        """Solve from `x` with what an earlier solve knew."""
        self._problem.differences.sharpen()
        point = self.start(x, 0.0, warm.knowledge.scaling.sizes)
        if not point.is_finite():
            return self.solve(x)
        model = self._adopt(warm.knowledge)
        assert self._scaling is not None
        phase, it = self._prepare(point._replace(y=warm.y, z=warm.z, mu=warm.mu), 0.0, model, False)
        if self._options.active_set:
            allow_for_dependence(phase.method.stepper, it)
            active = guess_active(it, _WARM_ACTIVE)
            try:
                ending, it = follow_active_set(phase, it, active, _WARM_ROUNDS, _WARM_PATIENCE)
            finally:
                self._scales = phase.accuracy.scales
            if ending:
                return self._finish(phase)
        # The barrier problem to rejoin is the one whose μ matches the error that is left.
        error = max(it.dual_error, max_norm(it.residual))
        mu = min(max(_REJOIN * error, _LEAST_REJOINED), FIRST_MU)
        known, sizes = _unscaled(phase, it, mu), self._scaling.sizes
        point = interior_point(self._problem, known.x, sizes, min(mu, PUSH))
        if not point.is_finite():
            return self.solve(x)
        point = point._replace(y=known.y, z=known.z, mu=known.mu)
        return self._iterate(point, phase.method.hessian.export())

    def _adopt(self, knowledge: Knowledge) -> Array | None:
        """Take on an earlier solve's scaling and hand on its model, unless they are stale."""
        assert self._scaling is not None and self._scales is not None
        change = knowledge.scaling.objective / self._scaling.objective
        if not (self._options.scaling and 1 / _STALE < change < _STALE):
            return None
        self._scaling = knowledge.scaling
        self._scales = self._scales._replace(curvature=knowledge.curvature)
        return knowledge.model

    def _given_model(self) -> Array | None:
        """The option `hess_inv0`, as a model of the scaled problem."""
        assert self._scaling is not None
        inverse, (sizes, weight, _) = self._options.hess_inv0, self._scaling
        if inverse is None or len(inverse) != sizes.size:
            return None
        model: Array = weight * np.linalg.inv(inverse) * sizes * sizes[:, None]
        return model

    def _new_linear_solver(self) -> LinearSolver:
        problem = self._problem
        equalities = int(np.count_nonzero(problem.row_lower == problem.row_upper))
        shape = problem.lower.size, problem.row_lower.size, equalities
        solver = LinearSolver(self._options.linear_solver, *shape, self._progress.threads)
        self._progress.solvers.append(solver)
        return solver

    def _rescale(self, point: Point, sizes: Array, variation: float = 0.0) -> None:
        original = self._problem.lift(point)
        own = sizes[: original.x.size]
        if self._scales is None:
            self._scales = first_scales(self._progress.problem, original, own)
            if not self._progress.iterations:  # so that all stages' points rank alike
                self._progress.row_units = self._scales.row_units
        self._scales = self._scales._replace(sizes=own)
        self._progress.offer_point(original)
        if self._options.scaling:
            self._scaling = choose_scaling(self._problem, point, sizes, variation)
        else:
            sizes = np.ones(sizes.size) if self._options.x_scale is None else sizes
            self._scaling = Scaling(sizes, 1.0, np.ones(point.y.size))

    def _prepare(
        self,
        point: Point,
        push: float,
        model: Array | None,
        may_rescale: bool,
        kind: type[OptimalityPhase] = OptimalityPhase,
    ) -> tuple[OptimalityPhase, Iterate]:
        options, scaling, scales = self._options, self._scaling, self._scales
        assert scaling is not None and scales is not None
        scaled = Scaled(self._problem, scaling)
        units = np.minimum(scales.row_units * scaling.rows, 1.0) * ~scaled.kept_rows
        start = scaled.project(point)
        pinned = pinned_variables(scaled, start) if kind is OptimalityPhase else None
        form = Form(scaled, _RELAXATION * min(options.catol, _LOOSEST_RELAXED) * units, 0.0, pinned)
        it = first_iterate(form, start, push)
        mu = start.mu or options.initial_barrier_parameter or FIRST_MU
        barrier = kind.barrier(options, mu, 0.0, is_newton=not scaled.lacks_curvature)
        method = InteriorPoint(form, self._linear_solver, options, barrier, it, kind.search)
        method.hessian.seed = model
        if self._phase is None and form.n + form.m >= _PRIMED_FROM and form.m:
            self._linear_solver.load(method.hessian.structure(it), it.jacobian)
        accuracy = Accuracy(method, self._problem.root(), scales, scaling.objective)
        self._phase = kind(method, scaling, accuracy, self._progress, self._deadline, may_rescale)
        return self._phase, it

    def _iterate(self, point: Point, model: Array | None = None) -> Claim:
        """Run the iteration, again with a new scaling whenever it asks. A point with μ is warm."""
        assert self._scaling is not None
        problem, first_sizes, first = self._problem, self._scaling.sizes, point.x
        lowest = PLUNGED * max(abs(point.objective), 1.0)
        if point.gradient is not None and np.count_nonzero(point.gradient) < point.x.size:
            self._idle = steepest_slopes(point) == 0
        for rescalings in range(_MAX_RESCALINGS + 1):
            may_rescale = self._options.scaling and rescalings < _MAX_RESCALINGS
            phase, ending, it = self._run(point, model, may_rescale)
            if phase.answer is not None:
                return self._finish(phase)
            point, model = _unscaled(phase, it, phase.method.barrier.mu), None
            growth = max_norm(point.x / np.maximum(np.maximum(first_sizes, abs(first)), 1.0))
            if growth > FAR or point.objective < lowest:
                return claims.diverged(phase, it)._replace(knowledge=self.knowledge)
            if ending is not Exit.RESCALE:
                break
            if (claim := self._on_a_ray(problem.lift(point))) is not None:
                return claim
            sizes = followed_sizes(self._scaling.sizes, point.x)
            self._resize_differences(sizes)
            self._rescale(point, sizes, phase.accuracy.scales.variation(problem.lift(point)))
        return claims.failed(phase, it, ending)._replace(knowledge=self.knowledge)

    def _on_a_ray(self, point: Point) -> Claim | None:
        found = self._find_ray and self._find_ray(point)
        return found and Claim(Exit.DIVERGED, point, self.knowledge, verdict=found)

    def _resize_differences(self, sizes: Array) -> None:
        """Explicit slacks come last among the variables, and are not differenced."""
        self._problem.differences.resize(sizes[: self._problem.root().lower.size])

    def _run(
        self,
        point: Point,
        model: Array | None,
        may_rescale: bool,
        kind: type[OptimalityPhase] = OptimalityPhase,
    ) -> tuple[OptimalityPhase, Exit, Iterate]:
        """A phase from `point` to its end, with active-set steps wherever it asks for them."""
        assert self._scaling is not None
        push = min(point.mu * self._scaling.objective, PUSH) if point.mu else _SLACK_PUSH
        phase, it = self._prepare(point, push, model, may_rescale, kind)
        try:
            ending, it = phase.begin(it, is_warm=bool(point.mu))
            while ending is None:
                ending, it = phase.method.iterate(it, phase)
                if ending is Exit.CROSS_OVER:
                    ending, _ = follow_active_set(phase, it, guess_active(it), _CROSSOVER_ROUNDS, 0)
        finally:
            self._scales = phase.accuracy.scales
        return phase, ending, it

    def _finish(self, phase: OptimalityPhase) -> Claim:
        claim = claims.solved(phase)
        is_idle = self._idle.size == claim.point.x.size and np.count_nonzero(self._idle)
        return claim._replace(knowledge=self.knowledge, idle=self._idle if is_idle else None)


def _unscaled(phase: OptimalityPhase, it: Iterate, mu: float) -> Point:
    """The iterate as a point of the stage's problem."""
    form = phase.method.form
    assert isinstance(form.problem, Scaled)
    return form.problem.unscale(form.own_point(it, mu))
