"""What the methods of one attempt share: the problem, its scaling, and what they have learned.

A method takes a `Stage` and a `Start`, and returns a `Claim`, or None if it does not apply.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from ..arrays import Array, power_of_two
from ..convergence.scales import Scales, first_scales
from ..kkt.choice import LinearSolver
from ..linalg.matrix import Matrix
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.interior import PUSH, interior_point
from ..problem.scaled import Scaling, choose_scaling
from ..problem.sizes.estimate import estimate_sizes, guess_sizes, without_round_off
from ..status import Exit
from ..termination.verdict import Verdict
from .outcome import Claim, Knowledge, WarmStart
from .progress import Progress

_STALE = 1e6  # A warm start's scaling is dropped if the objective's weight is off by this factor.


class Start(NamedTuple):
    """A point, with whatever is known there.

    Attributes
    ----------
    sizes : Array or None
        The variables' sizes, if an earlier attempt has reached `x`. Probes for the sizes would be
        misled there, since the slopes vanish near a solution.
    scales : Scales or None
        The scales of that attempt.
    warm : WarmStart or None
        The multipliers and the curvature from an earlier solve.
    """

    x: Array
    sizes: Array | None = None
    scales: Scales | None = None
    warm: WarmStart | None = None


class Stage:
    """One attempt on `problem`, which is `progress.problem` or a reformulation of it.

    It may take `patience` iterations. Whenever the variables have outgrown their sizes, `find_ray`
    is asked whether the problem is unbounded.

    Attributes
    ----------
    scales, scaling
        What errors are measured against, and how the problem is scaled. `first_point` sets both.
    export_curvature : callable or None
        Gives the running method's quasi-Newton matrix and its last Hessian. Either may be None.
    has_run_barrier : bool
        Whether the linear solver has already chosen its path for a barrier phase.
    """

    def __init__(
        self, problem: Problem, options: Options, progress: Progress, patience: float = inf,
        find_ray: Callable[[Point], Verdict | None] | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.options, self.progress = problem, options, progress
        self.deadline, self._find_ray = progress.iterations + patience, find_ray
        equalities = int(np.count_nonzero(problem.row_lower == problem.row_upper))
        shape = problem.lower.size, problem.row_lower.size, equalities
        self.linear_solver = LinearSolver(options.linear_solver, *shape, progress.threads)
        self.scales: Scales | None = None
        self.scaling: Scaling | None = None
        self.export_curvature: Callable[[], tuple[Array | None, Matrix | None]] | None = None
        self.has_run_barrier = False
        progress.solvers.append(self.linear_solver)
        progress.running = self

    @property
    def knowledge(self) -> Knowledge | None:
        """What has been learned so far."""
        if self.scaling is None or self.scales is None:
            return None
        matrices = self.export_curvature() if self.export_curvature else (None, None)
        return Knowledge(self.scaling, self.scales.curvature, *matrices)

    def first_point(self, x: Array, push: float = PUSH, sizes: Array | None = None) -> Point:
        """Evaluate a point near `x`. If it is finite, this also chooses the scaling."""
        if sizes is None and (given := self.options.x_scale) is not None:
            sizes = np.append(power_of_two(given), np.ones(x.size - given.size))  # for slacks
        problem, estimates = self.problem, self.options.scaling and sizes is None
        if sizes is None:
            x = without_round_off(problem, x) if estimates else x
            sizes = guess_sizes(problem, x) if estimates else np.ones(x.size)
        self.resize_differences(sizes)
        point = interior_point(problem, x, sizes, push)
        if not point.is_finite():
            return point
        if estimates:
            guess, sizes = sizes, estimate_sizes(problem, point, x, sizes)
            if np.count_nonzero(sizes != guess):
                self.resize_differences(sizes)
                again = interior_point(problem, x, sizes, push)
                point = again if again.is_finite() else point
        self.rescale(point, sizes)
        return point

    def rescale(self, point: Point, sizes: Array, variation: float = 0.0) -> None:
        """Scale the problem at `point`, for variables of these `sizes`."""
        original = self.problem.lift(point)
        own = sizes[: original.x.size]
        if self.scales is None:
            self.scales = first_scales(self.progress.problem, original, own)
            if not self.progress.iterations:  # The points of all stages must be ranked alike.
                self.progress.row_units = self.scales.row_units
        self.scales = self.scales._replace(sizes=own)
        self.progress.offer_point(original)
        if self.options.scaling:
            self.scaling = choose_scaling(self.problem, point, sizes, variation)
        else:
            sizes = np.ones(sizes.size) if self.options.x_scale is None else sizes
            self.scaling = Scaling(sizes, 1.0, np.ones(point.y.size))

    def resize_differences(self, sizes: Array) -> None:
        """Fit the finite differences to `sizes`, less those of explicit slacks, which come last."""
        self.problem.differences.resize(sizes[: self.problem.root().lower.size])

    def adopt(self, knowledge: Knowledge) -> Array | None:
        """Take on an earlier solve's scaling and return its Hessian model, unless stale."""
        assert self.scaling is not None and self.scales is not None
        change = knowledge.scaling.objective / self.scaling.objective
        if not (self.options.scaling and 1 / _STALE < change < _STALE):
            return None
        self.scaling = knowledge.scaling
        self.scales = self.scales._replace(curvature=knowledge.curvature)
        return knowledge.model

    def given_model(self) -> Array | None:
        """The option `hess_inv0`, as a Hessian model of the scaled problem."""
        assert self.scaling is not None
        inverse, (sizes, weight, _) = self.options.hess_inv0, self.scaling
        if inverse is None or len(inverse) != sizes.size:
            return None
        model: Array = weight * np.linalg.inv(inverse) * sizes * sizes[:, None]
        return model

    def unbounded_claim(self, point: Point) -> Claim | None:
        """A claim with its verdict, if the objective falls without limit on a ray from `point`."""
        found = self._find_ray and self._find_ray(point)
        return found and Claim(Exit.DIVERGED, point, self.knowledge, verdict=found)
