"""Sets the barrier method up, rescales it if the first scaling proves wrong, and finishes."""

from __future__ import annotations

from contextlib import suppress
from math import inf

import numpy as np

from ..arrays import Array, max_norm, squared
from ..methods.barrier.active_set import polish
from ..methods.barrier.algorithm import InteriorPoint
from ..methods.barrier.form import Form
from ..methods.barrier.line_search import LineSearch
from ..methods.barrier.method import BarrierMethod, WarmSteps
from ..methods.barrier.parameter import FIRST_MU, Barrier
from ..methods.barrier.pinned import pinned_variables
from ..methods.barrier.restoration.gauss_newton import GaussNewton
from ..methods.barrier.start import first_iterate
from ..methods.mehrotra import FullSteps, MehrotraMethod, ProbingBarrier
from ..options import Options
from ..problem.base import Point
from ..problem.interior import PUSH, interior_point
from ..problem.scaled import Scaled
from ..problem.sizes.estimate import updated_sizes
from ..state import State
from ..status import Exit, Stop
from ..verdict.divergence import DIVERGED_OBJECTIVE, DIVERGED_X
from ..verdict.judge import find_ray
from ..verdict.record import Verdict
from .idle import with_idle_variables_reset
from .monitor import Monitor
from .stage import Stage

_SLACK_PUSH = 0.1  # Slacks start further inside than variables, whose start the user has chosen.
_RESTART_PUSH = 1e-6  # A start that is already good is pushed only this far from its bounds.
_MAX_RESCALINGS = 10  # Each follows a drift by 1e4, so together they span the floats in use.
_PATTERN_FROM = 200  # From so many variables and rows, the Hessian's pattern decides the solver.
_RELAXATION = 0.01  # Inequalities are relaxed (§3.5) by this part of `catol`, or of its default.
_MU_PER_ERROR, _LEAST_MU = 1e-2, 1e-9  # After active-set steps, μ is this part of their KKT error.
# So many iterations may pass without progress, and so many if no other stage waits for its turn.
_PATIENCE, _LAST_PATIENCE = 60, 300
_PROJECTIONS = 20  # Each Gauss-Newton step at least halves the distance to a curved constraint.
# Negative curvature below this fraction of f's scale cannot lower f by a margin within the sizes.
_FLAT = 4e-6


def solve_by_barrier(stage: Stage, start: State) -> State | Verdict:
    """Solve from a cold start, from where another attempt has ended, or from a warm start."""
    if start.is_warm:
        return _solve_warm(stage, start)
    is_cold = start.scaling is None
    if not (point := stage.first_point(start, PUSH if is_cold else _RESTART_PUSH)).is_finite():
        return State(stage.problem.lift(point), Exit.NOT_FINITE if is_cold else Exit.STALLED)
    return iterate_from(stage, point, stage.quasi_newton(start))


def iterate_from(stage: Stage, point: Point, model: Array | None = None) -> State | Verdict:
    """Run the method, and rescale whenever the monitor asks. A point with a μ is a warm start."""
    problem, first = stage.problem, point
    lengths = np.maximum(np.maximum(stage.scaling.sizes, abs(first.x)), 1.0)
    for rescalings in range(_MAX_RESCALINGS + 1):
        push = min(point.mu * stage.scaling.objective, PUSH) if point.mu else _SLACK_PUSH
        method = new_barrier(stage, point, push, model)
        monitor = stage.monitor(
            method, stage.options.scaling and rescalings < _MAX_RESCALINGS, True
        )
        method.begin(is_warm=bool(point.mu))
        if (ending := monitor.run()).is_convergence:
            return finished(stage, method, monitor, ending, first)
        point, model = method.problem.unscale(method.point), None
        is_very_low = point.objective < DIVERGED_OBJECTIVE * max(abs(first.objective), 1.0)
        if is_very_low or max_norm(point.x / lengths) > DIVERGED_X:
            return stage.state(_projected(method), Exit.DIVERGED)
        state = stage.state(problem.lift(point), ending)
        if ending is not Exit.RESCALE:
            break
        if (verdict := find_ray(stage.solve.context, state)) is not None:
            return verdict
        variation = stage.scales.variation(state.point)
        problem.precision.resize(sizes := updated_sizes(stage.scaling.sizes, point.x))
        stage.begin_at(point, stage.scaling_at(point, sizes, variation))
    if ending is Exit.NOT_FINITE and method.non_finite is not None:
        return state._replace(
            non_finite_x=method.problem.lift(method.point._replace(x=method.non_finite)).x
        )
    return state


def new_barrier(
    stage: Stage, point: Point, push: float, model: Array | None,
    kind: type[BarrierMethod] = BarrierMethod,
) -> BarrierMethod:  # fmt: skip
    """A method of this `kind` on the scaled problem, with its slacks `push`ed inside."""
    options, scaled, is_program = (
        stage.options,
        Scaled(stage.problem, stage.scaling),
        kind is MehrotraMethod,
    )
    units = np.minimum(stage.progress.row_units * stage.scaling.rows, 1.0) * ~scaled.kept_rows
    start = scaled.project(point)
    pinned = None if is_program else pinned_variables(scaled, start)
    form = Form(scaled, _RELAXATION * min(options.catol, Options.catol) * units, 0.0, pinned)
    it, mu = (
        first_iterate(form, start, push),
        start.mu or options.initial_barrier_parameter or FIRST_MU,
    )
    barrier = (ProbingBarrier if is_program else Barrier)(
        options, mu, 0.0, scaled.is_fit or not scaled.lacks_curvature
    )
    core = InteriorPoint(
        form, stage.linear_solver, options, barrier, it, FullSteps if is_program else LineSearch
    )
    core.hessian.seed = model
    if not isinstance(stage.method, BarrierMethod) and form.n + form.m >= _PATTERN_FROM and form.m:
        stage.linear_solver.load(core.hessian.structure(it), it.jacobian)
    return kind(core, it, _PATIENCE if stage.deadline < inf else _LAST_PATIENCE)


def finished(
    stage: Stage, method: BarrierMethod, monitor: Monitor, ending: Exit, first: Point
) -> State:
    """The state of a method that has converged from `first`, exactly on its active limits."""
    core, it, options = method.core, method.iterate, stage.options

    def is_optimal(point: Point) -> bool:
        errors = monitor.errors(point)
        return (
            errors.are_acceptable(options) if ending is Exit.NOISE_FLOOR else errors.meet(options)
        )

    with suppress(Stop):  # Reaching a limit now does not undo the success.
        it = polish(core, it, is_optimal)
    point = method.problem.lift(core.form.point(it, core.barrier.mu))
    is_exact = not (core.hessian.is_learned or method.problem.has_products)
    if is_exact and not core.hessian.is_evaluated and stage.progress.problem.lacks_curvature:
        core.hessian.at(it)  # The start was stationary, so no step has asked for it.
    is_convex = is_exact and method.previous is not None and point.x.size == it.x.size
    if is_convex and (shift := core.stepper.system.regularization.primal):
        variation = stage.scales.variation(point) * stage.scaling.objective
        is_convex = shift * squared(max(max_norm(it.x), 1.0)) <= _FLAT * variation
    point = with_idle_variables_reset(stage.progress, stage.problem.lift(first), point)
    state = stage.state(point, ending)._replace(is_convex=is_convex)
    if stage.problem.is_fit and not (frozen := stage.problem.frozen_at(point.x)).lacks_curvature:
        hessian = frozen.hessian(point.x, point.y, 1.0)  # The steps have known only JᵀJ.
        return state._replace(hessian=lambda _: hessian, quasi_newton=None)
    return state


def _solve_warm(stage: Stage, start: State) -> State | Verdict:
    """Try active-set steps with the earlier multipliers, and rejoin the barrier if those fail."""
    problem, cold = stage.problem, State(start.point)
    problem.precision.switch_to_central()
    if not (point := stage.first_point(start, 0.0)).is_finite():
        return solve_by_barrier(stage, cold)
    model = stage.quasi_newton(start)
    method = new_barrier(stage, point.with_multipliers_of(start.point), 0.0, model, WarmSteps)
    monitor = stage.monitor(method)
    if stage.options.active_set:
        method.begin(is_warm=True)
        if (ending := monitor.run()).is_convergence:
            return finished(stage, method, monitor, ending, point)
    # The barrier problem to rejoin is the one whose μ matches the error that is left.
    error = max(method.dual_error, max_norm(method.iterate.residual))
    mu = min(max(_MU_PER_ERROR * error, _LEAST_MU), FIRST_MU)
    known = method.problem.unscale(method.point._replace(mu=mu))
    if not (
        point := interior_point(problem, known.x, stage.scaling.sizes, min(mu, PUSH))
    ).is_finite():
        return solve_by_barrier(stage, cold)
    return iterate_from(stage, point.with_multipliers_of(known), method.core.hessian.export())


def _projected(method: BarrierMethod) -> Point:
    """The diverged iterate, moved back onto any curved rows that it misses."""
    gauss_newton, it = GaussNewton(method.core.stepper), method.iterate
    for _ in range(_PROJECTIONS):
        if (closer := gauss_newton.step(it)) is None:
            break
        it = closer
    return method.problem.lift(method.core.form.point(it, 0.0))
