"""Each stage of the cascade: what it changes, where it starts, and when it applies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from ..arrays import Array, irregular, power_of_two
from ..derivatives.noise import inward_step
from ..linalg.matrix import absolute
from ..options import Options
from ..problem.base import Point, Problem
from ..problem.curvature import DifferencedHessian, WithoutHessian
from ..problem.scaled import Scaled
from ..problem.sizes.survey import followed_sizes
from ..problem.slacks import ExplicitSlacks
from ..status import Exit
from ..termination.case import Case, Lead
from ..termination.scales import Scales
from ..termination.verdict import Verdict, find_ray, linear_conflict
from .augmented_lagrangian import augmented_lagrangian
from .interior.stage import InteriorStage
from .outcome import Claim, Knowledge, WarmStart
from .outside import Recorder
from .progress import Progress
from .slsqp import sqp
from .structured import StructureDetector, solve_on_structure

_PATIENCE, _LONG_PATIENCE = 300, 1000  # iterations; fixed, so that `maxiter` changes no iterate
# A model that has had so many for each variable has failed.
_BRIEF_PATIENCE, _STEPS_TO_LEARN = 100, 5
_NUDGE, _ASIDE = 1e-2, 0.1  # in sizes: off a line of symmetry, and far enough for a bend to show
_STRAIGHT, _ROUNDING = 1e-5, 1e-12  # of a row's change, as differences allow, and of its value
_SAME_SIZE = 16.0  # a probe that finds a size within this factor confirms it
_SQP_UP_TO = 300  # variables and rows; SLSQP is dense
_DIFFERENCED_UP_TO = 300  # variables, with a gradient;
_TWICE_DIFFERENCED_UP_TO = 60  # and without


class Rungs:
    """Runs the stages."""

    def __init__(self, case: Case, progress: Progress) -> None:
        self._case, self._progress = case, progress
        problem, x, options = self._problem, self._x, self._options = (
            case.problem,
            case.start,
            case.options,
        )
        self.names = options.fallback
        self._stages: list[InteriorStage] = []
        largest = _TWICE_DIFFERENCED_UP_TO if problem.is_differenced else _DIFFERENCED_UP_TO
        self._may_difference = (
            problem.lacks_curvature and x.size <= largest and "differenced-hessian" in self.names
        )

    @property
    def stage(self) -> InteriorStage:
        """The one that is running."""
        return self._stages[-1]

    @property
    def knowledge(self) -> Knowledge | None:
        """What the running stage has learned, if one has begun."""
        return self.stage.knowledge if self._stages else None

    @property
    def _main(self) -> Scales:
        """The main stage's last scales, from which a rung may take over."""
        assert self._stages[0].scales is not None
        return self._stages[0].scales

    def main(self, warm_start: WarmStart | None, detector: StructureDetector) -> Claim:
        """The first stage: on found structure, or else on the functions as they are."""
        if warm_start is None or warm_start.knowledge.model is None:
            run = partial(self._first, warm_start=warm_start)
            if found := solve_on_structure(detector, self._x, self._progress, run):
                claim, problem = found
                # Where Newton's steps have failed, a learned model may not.
                if problem.lacks_curvature or claim.exit not in (Exit.STUCK, Exit.NOT_FINITE):
                    return claim._replace(point=detector.without_guesses(claim.point))
        return self._first(self._problem, self._x, warm_start)

    def _first(self, problem: Problem, x: Array, warm_start: WarmStart | None) -> Claim:
        """On a small problem this leaves iterations for the other stages."""
        patience, n, ray = inf, x.size, self._find_ray
        if self.names and n <= _DIFFERENCED_UP_TO:
            patience = (
                _BRIEF_PATIENCE + _STEPS_TO_LEARN * n if self._may_difference else _LONG_PATIENCE
            )
        if problem is not self._problem and not problem.lacks_curvature:
            patience = min(patience, _PATIENCE if problem.is_differenced else _LONG_PATIENCE)
        self._stages = [InteriorStage(problem, self._options, self._progress, patience, ray)]
        if warm_start is None and (claim := self.stage.solve_program(x)) is not None:
            if claim.exit is not Exit.STUCK:
                return claim
            if (proof := linear_conflict(self._case, claim.point)) is not None:
                return claim._replace(exit=Exit.LEAST_VIOLATION, point=proof)
            # In a convex problem a restart finds no other answer.
            self.names = () if claim.hints.is_convex else self.names
            self._stages = [InteriorStage(problem, self._options, self._progress, patience, ray)]
        if (claim := self.stage.open(x, warm_start)) is not None:
            return claim
        return self.stage.solve(x) if warm_start is None else self.stage.resume(x, warm_start)

    def _find_ray(self, point: Point) -> Verdict | None:
        return find_ray(self._case._replace(first_objective=self._progress.first_objective), point)

    def climb(self, name: str, previous: Claim) -> Claim | None:
        """Run the named rung, or return None if it does not apply."""
        problem, options = self._problem, self._options
        # A symmetric start can hold every iterate on a saddle of the violation.
        x = self._displaced(_NUDGE) if previous.exit is Exit.LEAST_VIOLATION else self._x
        best = DifferencedHessian(problem) if self._may_difference else problem
        has_inequalities = bool(np.any(problem.row_lower < problem.row_upper))
        if name == "differenced-hessian" and self._may_difference:
            problem.differences.sharpen()
            if previous.exit is Exit.LEAST_VIOLATION:
                return self._begin(name, best, options).solve(x)
            return self._take_over(name, best, previous.point.x, _LONG_PATIENCE)
        if name == "other-barrier" and (
            has_inequalities or np.isfinite([problem.lower, problem.upper]).any()
        ):
            other = "probing" if options.barrier_strategy == "monotone" else "monotone"
            return self._begin(name, best, replace(options, barrier_strategy=other)).solve(x)
        if name == "other-scaling":
            return self._begin(name, best, replace(options, scaling=not options.scaling)).solve(x)
        if name == "quasi-newton" and not problem.lacks_objective_hessian:
            return self._begin(name, WithoutHessian(problem), options).solve(x)
        if name == "sqp" and x.size + problem.row_lower.size <= _SQP_UP_TO:
            return self._outside(name, sqp, best, x)
        if name == "augmented-lagrangian":
            return self._outside(name, augmented_lagrangian, best, x)
        if name == "slacks" and has_inequalities and not problem.kept_rows.any():
            explicit = ExplicitSlacks(best)
            return self._begin(name, explicit, options).solve(explicit.extend(x))
        if name == "best-point" and not self._progress.rank[0] and self._progress.best is not None:
            return self._take_over(name, best, self._progress.best().x, inf)
        return None

    def follow(self, lead: Lead) -> Claim:
        """Go on with the running stage from where the verdict has refused its claim."""
        self._progress.allow_iteration()
        assert self.stage.scales is not None
        found, sizes = lead.sizes, followed_sizes(self.stage.scales.sizes, lead.x)
        is_wrong = (found > _SAME_SIZE * sizes) | ((found > 0) & (found < sizes / _SAME_SIZE))
        return self.stage.begin_again(lead.x, np.where(is_wrong, power_of_two(found), sizes))

    def are_linear(self, point: Point) -> bool:
        """Whether the rows with multipliers at `point` are linear between there and the start."""
        assert point.jacobian is not None
        rows, problem = point.y != 0, self._problem
        for x in (self._x, self._displaced(_ASIDE)):
            step = x - point.x
            error = problem.constraints(x) - point.constraints - point.jacobian.dot(step)
            allowed = _STRAIGHT * absolute(point.jacobian).dot(abs(step)) + _ROUNDING * abs(
                point.constraints
            )
            if not np.all((abs(error) <= allowed)[rows]):
                return False
        return True

    def _displaced(self, fraction: float) -> Array:
        """The start, moved by about this fraction of each variable's size."""
        x, problem = self._x, self._problem
        length = fraction * irregular(x.size) * np.maximum(abs(x), self._main.sizes)
        return x + inward_step(x, length, problem.lower, problem.upper)

    def _begin(
        self, name: str, problem: Problem, options: Options, patience: float = _PATIENCE
    ) -> InteriorStage:
        self._progress.allow_iteration()
        self._progress.stages.append(name)
        self._stages.append(InteriorStage(problem, options, self._progress, patience))
        return self.stage

    def _take_over(self, name: str, problem: Problem, x: Array, patience: float) -> Claim:
        stage = self._begin(name, problem, self._options, patience)
        return stage.take_over(x, followed_sizes(self._main.sizes, x), self._main)

    def _outside(
        self,
        name: str,
        method: Callable[[Problem, Array, Recorder], Array],
        problem: Problem,
        x: Array,
    ) -> Claim:
        """Run another method on the scaled problem. Our own iteration judges and ends its work."""
        stage = self._begin(name, problem, self._options, 2 * _PATIENCE)
        point = stage.start(x)
        if (knowledge := stage.knowledge) is None:
            return Claim(Exit.NOT_FINITE, point)
        scaling = knowledge.scaling
        scaled = Scaled(problem, scaling)
        recorder = Recorder(scaled, self._progress)
        x = scaled.inner_x(method(scaled, point.x / scaling.sizes, recorder))
        return stage.resume(x, WarmStart(point.y, point.z, 0.0, Knowledge(scaling)))
