"""Builds the `OptimizeResult`, with the fields and signs of both SLSQP and trust-constr."""

from __future__ import annotations

from functools import partial
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ...arrays import Array, all_finite, max_norm
from ...linalg.matrix import Sparse, is_finite
from ...log import Entry
from ...options import Options
from ...problem.base import Point, Problem
from ...problem.reduced import Reduced
from ...solve.ending import unfinished
from ...solve.progress import Progress
from ...status import Exit, Reason, Status
from ...verdict.record import Verdict
from ..differentiation.detector import SparsityDetector
from ..evaluation.block import Block
from ..evaluation.budget import EvaluationBudget
from ..evaluation.misfit import Misfit
from ..model import UserProblem
from .diagnosis import explain
from .inverse import inverse_hessian
from .printing import Deferred, Result
from .stored import LazyMapping
from .warm_start import write_warm_start


class Reporter:
    """Restates the points of the `problem` that the solver sees in the user's terms."""

    def __init__(
        self, user: UserProblem, problem: Problem, budget: EvaluationBudget, options: Options,
        detector: SparsityDetector,
    ) -> None:  # fmt: skip
        self._user, self._budget, self._options, self._detector = user, budget, options, detector
        self._problem = problem
        self._reduced = problem if isinstance(problem, Reduced) else None

    def full_x(self, x: Array) -> Array:
        """The variables with the fixed ones among them, as a new array."""
        return self._reduced.inner_x(x) if self._reduced else x.copy()

    def state(self, point: Point, progress: Progress) -> Any:
        """The fields that describe a point and the work so far."""
        whole = self._expanded(point)
        state = self._fields(whole, progress)
        state.warm_start = LazyMapping(
            lambda: self._warm_start(unfinished(Status.CALLBACK, point, progress), whole)
        )
        return state

    def interrupted(self, error: BaseException, progress: Progress) -> Any:
        """The result at the best point so far, for which no function of the user's is called."""
        point, user = progress.best.point(), self._user
        whole = point
        if self._reduced is not None:
            whole = self._reduced.expand(point, user.leaving_out(user.functions), may_call=False)
        message = f"The solve was ended by {type(error).__name__}. This is its best point."
        return self._result(
            unfinished(Status.CALLBACK, point, progress), whole, message, [], progress
        )

    def result(self, verdict: Verdict, progress: Progress) -> Any:
        """The final result."""
        is_proof = verdict.reason is Reason.INFEASIBLE
        is_kink = verdict.reason is Reason.KINK or verdict.state.exit in (Exit.KINK, Exit.BALANCED)
        # The budget keeps one call for bringing the model to the result. If supplied derivatives
        # take that call, none is left for the message, and so the model stays where it is.
        with self._budget.unlimited(is_charged=True):
            point = self._expanded(verdict.point, is_proof, is_kink)
        message, conflicts = explain(self._user, verdict, point, self.full_x)
        if all_finite(point.x):
            with self._budget.unlimited():
                self._user.evaluator.visit(point.x)  # frameworks read their answer from the model
        result = self._result(verdict, point, message, conflicts, progress)
        if isinstance(cost := self._user.cost, Misfit):
            result.residuals = cost.residuals.copy()
        return result

    def _warm_start(self, verdict: Verdict, whole: Point) -> dict[str, Any]:
        with np.errstate(all="ignore"):  # a callback may ask for it, under the user's settings
            sparsity = self._detector.sparsity
            return write_warm_start(self._user, self._reduced, verdict, whole, sparsity)

    def _result(
        self, verdict: Verdict, point: Point, message: str, conflicts: list[Any], progress: Progress
    ) -> Any:
        result = Result(
            message=message, success=verdict.status is Status.SOLVED, status=int(verdict.status)
        )
        result.update(self._fields(point, progress))
        factoring = sum(solver.seconds for solver in progress.solvers)
        used = [name for solver in progress.solvers for name in solver.used]
        result.update(
            conflicts=conflicts,
            noise=float(verdict.noise),
            stages=progress.stages,
            stage=verdict.state.stage,
            linear_solver="+".join(dict.fromkeys(used)) or "none",
            history=Deferred(partial(_columns, progress.history)),
            timing={
                "functions": self._budget.seconds,
                "factorization": factoring,
                "other": result.execution_time - self._budget.seconds - factoring,
            },
            warm_start=self._warm_start(verdict, point),
            structure=self._detector.summary,
        )
        if self._options.return_all:
            result.allvecs = [self._user.start.copy(), *map(self.full_x, progress.path)]
            result.allvecs[-1] = result.x.copy() if progress.path else result.allvecs[-1]
        if compute := inverse_hessian(self._user, self._problem, verdict, self._options):
            result.hess_inv = Deferred(compute)
        return result

    def _expanded(self, point: Point, is_proof: bool = False, is_kink: bool = False) -> Point:
        """The point in all the user's variables and rows.

        At a kink the point's derivatives are an average, which fresh ones cannot replace.
        """
        user, reduced = self._user, self._reduced
        if reduced is None:
            return point
        if not user.is_differenced:
            return reduced.expand(point, user if is_kink else None, is_proof)
        if not is_kink and user.has_derivatives_at(reduced.inner_x(point.x)):
            return reduced.expand(point, None, is_proof)
        given = user.leaving_out({f for f in user.functions if f.spec})
        return reduced.expand(point, given, is_proof)

    def _fields(self, point: Point, progress: Progress) -> Any:
        user, blocks = self._user, self._user.blocks
        gradient = point.gradient.copy()
        jacobian = point.jacobian if point.x.size and is_finite(point.jacobian) else None
        lagrangian = gradient + point.z
        if jacobian is not None:
            lagrangian += jacobian.T.dot(point.y)
        matrix = jacobian.csr if isinstance(jacobian, Sparse) else jacobian
        functions = [block.function for block in blocks]
        violation = max_norm(user.violations(point.constraints)) if blocks else 0.0
        extra = user.has_bounds  # trust-constr lists the bounds as one more constraint
        return OptimizeResult(
            x=point.x.copy(),
            fun=float(point.objective),
            jac=gradient,
            grad=gradient.copy(),
            lagrangian_grad=lagrangian,
            optimality=max_norm(
                lagrangian[user.lower < user.upper] if self._reduced else lagrangian
            ),
            constr_violation=violation,
            maxcv=violation,
            multipliers=_slsqp_multipliers(blocks, point.y),
            v=[point.y[block.rows].copy() for block in blocks] + [point.z.copy()] * extra,
            constr=[point.constraints[block.rows].copy() for block in blocks]
            + [point.x.copy()] * extra,
            constr_jac=[None if matrix is None else matrix[block.rows].copy() for block in blocks],
            nit=progress.iterations,
            niter=progress.iterations,
            nfev=user.cost.fun.count,
            njev=user.cost.derivative_count,
            nhev=user.cost.hessian_count,
            constr_nfev=[f.fun.count if f else 0 for f in functions] + [0] * extra,
            constr_njev=[f.derivative_count if f else 0 for f in functions] + [0] * extra,
            constr_nhev=[f.hessian_count if f else 0 for f in functions] + [0] * extra,
            barrier_parameter=float(point.mu),
            method="ripopt",
            execution_time=perf_counter() - self._budget.start,
        )


def _slsqp_multipliers(blocks: list[Block], y: Array) -> Array:
    """SLSQP's multipliers: equalities, inequalities, then inequalities of blocks that have both."""
    equalities = [y[:0]]
    inequalities: list[Array] = []
    mixed: list[Array] = []
    for block in blocks:
        own, is_equality = y[block.rows], block.lower == block.upper
        equalities.append(-own[is_equality])
        if equalities[-1].size < own.size:
            at_lower = np.maximum(-own[~is_equality & (block.lower > -inf)], 0.0)
            at_upper = np.maximum(own[~is_equality & (block.upper < inf)], 0.0)
            (mixed if equalities[-1].size else inequalities).extend((at_lower, at_upper))
    return np.concatenate(equalities + inequalities + mixed)


def _columns(history: list[Entry]) -> dict[str, Any]:
    columns = zip(*history, strict=True) if history else [()] * len(Entry._fields)
    return {name: np.array(column) for name, column in zip(Entry._fields, columns, strict=True)}
