"""What the methods of one attempt share: the problem, its scaling, and the linear solver."""

from __future__ import annotations

from math import inf

import numpy as np

from ..arrays import Array, power_of_two
from ..kkt.choice import LinearSolver
from ..methods.base import Method
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.feasibility import first_units
from ..problem.interior import interior_point
from ..problem.scaled import Scaling, choose_scaling
from ..problem.sizes.estimate import estimate_sizes, guess_sizes, updated_sizes, without_round_off
from ..problem.sizes.fit import sized_point
from ..state import State
from ..status import Exit
from .attempt import Solve
from .convergence import Scales
from .monitor import Monitor

_STALE = 1e6  # A warm start's scaling is dropped if the objective's weight is off by this factor.


class Stage:
    """One attempt on `problem`, a reformulation of the solve's own. It may take `iterations`.

    Attributes
    ----------
    scaling, scales
        How the problem is scaled, and what errors are measured against. `first_point` sets both.
    """

    scaling: Scaling
    scales: Scales

    def __init__(self, solve: Solve, problem: Problem, options: Options, iterations: float) -> None:
        self.solve, self.problem, self.options, self.progress = (
            solve,
            problem,
            options,
            solve.progress,
        )
        self.deadline = self.progress.iterations + iterations
        m, n = problem.row_lower.size, problem.lower.size
        equalities = m and int(np.count_nonzero(problem.row_lower == problem.row_upper))
        self.linear_solver = LinearSolver(
            options.linear_solver, n, m, equalities, self.progress.calls.threads
        )
        self.method: Method | None = None
        self.progress.solvers.append(self.linear_solver)

    def first_point(self, start: State, push: float) -> Point:
        """Evaluate a point near the `start`. If it is finite, this also chooses the scaling."""
        problem, options, x = self.problem, self.options, start.point.x
        if start.scaling is not None:
            # Near a solution the slopes vanish, and would mislead a new estimate.
            sizes = start.scaling.sizes if start.is_warm else updated_sizes(start.scaling.sizes, x)
        elif options.x_scale is not None:
            sizes = np.append(power_of_two(options.x_scale), np.ones(x.size - options.x_scale.size))
        elif options.scaling and problem.is_fit:
            point, sizes = sized_point(problem, x, push)
            if point.is_finite():
                self.begin_at(point, self.scaling_at(point, sizes, point.objective))
            return point
        elif options.scaling:
            sizes = guess_sizes(problem, x := without_round_off(problem, x))
        else:
            sizes = np.ones(x.size)
        problem.precision.resize(sizes)
        if not (point := interior_point(problem, x, sizes, push)).is_finite():
            return point
        if options.scaling and start.scaling is None and options.x_scale is None:
            guess, sizes = sizes, estimate_sizes(problem, point, x, sizes)
            if sizes is not guess and np.count_nonzero(sizes != guess):
                problem.precision.resize(sizes)
                again = interior_point(problem, x, sizes, push)
                point = again if again.is_finite() else point
        self.begin_at(point, self.scaling_at(point, sizes))
        return point

    def scaling_at(self, point: Point, sizes: Array, variation: float = 0.0) -> Scaling:
        """The scaling that the options allow at `point`, for variables of these `sizes`."""
        if self.options.scaling:
            return choose_scaling(self.problem, point, sizes, variation)
        sizes = np.ones(sizes.size) if self.options.x_scale is None else sizes
        return Scaling(sizes, 1.0, np.ones(point.y.size))

    def begin_at(self, point: Point, scaling: Scaling) -> None:
        """Adopt the first point and its scaling."""
        progress, original = self.progress, self.problem.lift(point)
        if self.method is None:
            self.scales = Scales(progress.problem, original)
        if point.y.size and not progress.iterations:  # All stages must rank their points alike.
            progress.row_units = first_units(progress.problem, original)
        self.scaling, progress.state_at = scaling, self.state
        progress.offer(original)

    def quasi_newton(self, start: State) -> Array | None:
        """The first quasi-Newton model. From a warm start, this adopts its scaling too."""
        sizes, weight, _ = self.scaling
        if start.is_warm and start.scaling is not None:
            if not (
                self.options.scaling and 1 / _STALE < start.scaling.objective / weight < _STALE
            ):
                return None
            self.scaling, self.scales.curvature = start.scaling, start.curvature
            return start.quasi_newton
        inverse = self.options.hess_inv0
        if inverse is None or len(inverse) != sizes.size or start.scaling is not None:
            return None
        model: Array = weight * np.linalg.inv(inverse) * sizes * sizes[:, None]
        return model

    def monitor(
        self,
        method: Method,
        may_rescale: bool = False,
        seeks_kinks: bool = False,
        iterations: float = inf,
    ) -> Monitor:
        """The monitor that runs a method of this stage, for at most so many `iterations`."""
        self.method, deadline = method, min(self.deadline, self.progress.iterations + iterations)
        return Monitor(
            method, self.scales, self.options, self.progress, deadline, may_rescale, seeks_kinks
        )

    def state(self, point: Point, exit: Exit = Exit.UNFINISHED) -> State:
        """The state at a `point` of the original problem, with all that the method has learned."""
        scaling, curvature = self.scaling, self.scales.curvature
        if scaling.sizes.size != point.x.size:  # Explicit slacks have their part in any model.
            return State(point, exit, scaling._replace(sizes=scaling.sizes[: point.x.size]))
        matrices = self.method.curvature() if self.method else (None, None)
        return State(point, exit, scaling, curvature, *matrices)
