"""The interior-point method: iterate, rescale if the first scaling proves wrong, and finish."""

from __future__ import annotations

from functools import partial

import numpy as np

from ...active_set.step import guess_active
from ...arrays import Array, max_norm
from ...convergence.scales import NoiseFloor
from ...form.form import Form, Iterate
from ...form.hessian import HessianModel
from ...form.pinned import pinned_variables
from ...form.start import first_iterate
from ...ipm.algorithm import InteriorPoint
from ...ipm.barrier import FIRST_MU
from ...ipm.start import allow_for_dependence
from ...linalg.matrix import Matrix
from ...problem.base import Point
from ...problem.interior import PUSH, interior_point
from ...problem.scaled import Scaled, Scaling
from ...problem.sizes.estimate import updated_sizes
from ...status import Exit
from ...termination.divergence import DIVERGED_OBJECTIVE, DIVERGED_X
from ..idle import idle_variables
from ..outcome import Claim, WarmStart
from ..stage import Stage, Start
from . import claims
from .accuracy import Accuracy
from .active_steps import follow_active_set
from .optimality import OptimalityPhase

_SLACK_PUSH = 0.1  # Slacks start further inside than variables, whose start the user has chosen.
_RESTART_PUSH = 1e-6  # A start that is already good is pushed only this far from its bounds.
_MAX_RESCALINGS = 10  # Each follows a drift by 1e4, so together they span the floats in use.
_PATTERN_FROM = 200  # From so many variables and rows, the Hessian's pattern decides the solver.
# Inequalities are relaxed (§3.5) by this fraction of `catol`, or of its default if that is less.
_RELAXATION, _DEFAULT_CATOL = 0.01, 1e-8
_WARM_ACTIVE = 1e4  # A bound counts as active within this many times its old multiplier.
# The rounds in which the active set may be exchanged. New data can change much of it, whereas the
# barrier's own guess is either nearly right or premature.
_WARM_ROUNDS, _CROSSOVER_ROUNDS = 20, 3
_WARM_PATIENCE = 2  # So many steps of a warm start may fail to halve the KKT error.
_MU_PER_ERROR, _LEAST_MU = 1e-2, 1e-9  # After active-set steps, μ is this part of their KKT error.


def solve_by_barrier(stage: Stage, start: Start) -> Claim:
    """Solve from a cold start, from where another attempt has ended, or from a warm start."""
    x, sizes, scales, warm = start
    if warm is not None:
        return _solve_warm(stage, x, warm)
    if sizes is not None:
        # Of another attempt's scales, only those that were measured at its start still hold.
        stage.scales = scales and scales._replace(curvature=0.0, noise=NoiseFloor())
        point = stage.first_point(x, _RESTART_PUSH, sizes)
        return iterate_from(stage, point) if point.is_finite() else Claim(Exit.STUCK, point)
    if not (point := stage.first_point(x)).is_finite():
        return Claim(Exit.NOT_FINITE, stage.problem.lift(point), stage.knowledge)
    return iterate_from(stage, point, stage.given_model())


def iterate_from(stage: Stage, point: Point, model: Array | None = None) -> Claim:
    """Run the iteration, and rescale whenever it asks. A point with a μ is a warm start."""
    assert stage.scaling is not None
    problem, first_sizes, first = stage.problem, stage.scaling.sizes, point.x
    lowest, idle = DIVERGED_OBJECTIVE * max(abs(point.objective), 1.0), idle_variables(point)
    for rescalings in range(_MAX_RESCALINGS + 1):
        may_rescale = stage.options.scaling and rescalings < _MAX_RESCALINGS
        phase, ending, it = run_phase(stage, point, model, may_rescale)
        if phase.answer is not None:
            return claims.solved(phase)._replace(knowledge=stage.knowledge, idle=idle)
        point, model = _unscaled(phase, it, phase.method.barrier.mu), None
        growth = max_norm(point.x / np.maximum(np.maximum(first_sizes, abs(first)), 1.0))
        if growth > DIVERGED_X or point.objective < lowest:
            return claims.diverged(phase, it)._replace(knowledge=stage.knowledge)
        if ending is not Exit.RESCALE:
            break
        if (claim := stage.unbounded_claim(problem.lift(point))) is not None:
            return claim
        sizes = updated_sizes(stage.scaling.sizes, point.x)
        stage.resize_differences(sizes)
        stage.rescale(point, sizes, phase.accuracy.scales.variation(problem.lift(point)))
    return claims.failed(phase, it, ending)._replace(knowledge=stage.knowledge)


def run_phase(
    stage: Stage, point: Point, model: Array | None, may_rescale: bool,
    kind: type[OptimalityPhase] = OptimalityPhase,
) -> tuple[OptimalityPhase, Exit, Iterate]:  # fmt: skip
    """Run a phase from `point` to its end, with active-set steps wherever it asks for them."""
    assert stage.scaling is not None
    push = min(point.mu * stage.scaling.objective, PUSH) if point.mu else _SLACK_PUSH
    phase, it = _new_phase(stage, point, push, model, may_rescale, kind)
    try:
        ending, it = phase.begin(it, is_warm=bool(point.mu))
        while ending is None:
            ending, it = phase.method.iterate(it, phase)
            if ending is Exit.CROSS_OVER:
                ending, _ = follow_active_set(phase, it, guess_active(it), _CROSSOVER_ROUNDS, 0)
    finally:
        stage.scales = phase.accuracy.scales
    return phase, ending, it


def _solve_warm(stage: Stage, x: Array, warm: WarmStart) -> Claim:
    """Try active-set steps with the earlier multipliers, and rejoin the barrier if those fail."""
    stage.problem.differences.switch_to_central()
    point = stage.first_point(x, 0.0, warm.knowledge.scaling.sizes)
    if not point.is_finite():
        return solve_by_barrier(stage, Start(x))
    model = stage.adopt(warm.knowledge)
    assert stage.scaling is not None
    phase, it = _new_phase(stage, point._replace(y=warm.y, z=warm.z, mu=warm.mu), 0.0, model, False)
    if stage.options.active_set:
        allow_for_dependence(phase.method.stepper, it)
        active = guess_active(it, _WARM_ACTIVE)
        try:
            ending, it = follow_active_set(phase, it, active, _WARM_ROUNDS, _WARM_PATIENCE)
        finally:
            stage.scales = phase.accuracy.scales
        if ending:
            return claims.solved(phase)._replace(knowledge=stage.knowledge)
    # The barrier problem to rejoin is the one whose μ matches the error that is left.
    error = max(it.dual_error, max_norm(it.residual))
    mu = min(max(_MU_PER_ERROR * error, _LEAST_MU), FIRST_MU)
    known, sizes = _unscaled(phase, it, mu), stage.scaling.sizes
    point = interior_point(stage.problem, known.x, sizes, min(mu, PUSH))
    if not point.is_finite():
        return solve_by_barrier(stage, Start(x))
    point = point._replace(y=known.y, z=known.z, mu=known.mu)
    return iterate_from(stage, point, phase.method.hessian.export())


def _new_phase(
    stage: Stage, point: Point, push: float, model: Array | None, may_rescale: bool,
    kind: type[OptimalityPhase] = OptimalityPhase,
) -> tuple[OptimalityPhase, Iterate]:  # fmt: skip
    """Build a phase on the scaled problem, and its first iterate."""
    options, scaling, scales = stage.options, stage.scaling, stage.scales
    assert scaling is not None and scales is not None
    scaled = Scaled(stage.problem, scaling)
    units = np.minimum(scales.row_units * scaling.rows, 1.0) * ~scaled.kept_rows
    start = scaled.project(point)
    pinned = pinned_variables(scaled, start) if kind is OptimalityPhase else None
    form = Form(scaled, _RELAXATION * min(options.catol, _DEFAULT_CATOL) * units, 0.0, pinned)
    it = first_iterate(form, start, push)
    mu = start.mu or options.initial_barrier_parameter or FIRST_MU
    barrier = kind.barrier(options, mu, 0.0, is_newton=not scaled.lacks_curvature)
    method = InteriorPoint(form, stage.linear_solver, options, barrier, it, kind.search)
    method.hessian.seed = model
    if not stage.has_run_barrier and form.n + form.m >= _PATTERN_FROM and form.m:
        stage.linear_solver.load(method.hessian.structure(it), it.jacobian)
    stage.has_run_barrier = True
    stage.export_curvature = partial(_exported, method.hessian, scaling)
    accuracy = Accuracy(method, stage.problem.root(), scales, scaling.objective)
    return kind(method, scaling, accuracy, stage.progress, stage.deadline, may_rescale), it


def _exported(hessian: HessianModel, scaling: Scaling) -> tuple[Array | None, Matrix | None]:
    """The quasi-Newton matrix, and the last Hessian if the result's `hess_inv` needs it."""
    return hessian.export(), None if scaling.rows.size else hessian.supplied


def _unscaled(phase: OptimalityPhase, it: Iterate, mu: float) -> Point:
    """The iterate as a point of the stage's problem."""
    form = phase.method.form
    assert isinstance(form.problem, Scaled)
    return form.problem.unscale(form.own_point(it, mu))
