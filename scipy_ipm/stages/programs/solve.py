"""Solves a convex quadratic program from Mehrotra's start."""

from __future__ import annotations

import numpy as np

from ...convergence.scales import first_scales
from ...problem.interior import PUSH, interior_point
from ...status import Exit
from ...termination.context import Hints
from ..idle import idle_variables
from ..interior import claims
from ..interior.solve import run_phase
from ..outcome import Claim
from ..stage import Stage, Start
from .phase import ProgramPhase, may_be_a_program
from .recognition import equilibrated, is_quadratic_between, looks_like_a_program


def solve_program(stage: Stage, start: Start) -> Claim | None:
    """The claim of Mehrotra's method. None if this is no such program, or the start is not cold."""
    problem, (x, sizes, _, warm) = stage.problem, start
    if sizes is not None or warm is not None or not may_be_a_program(problem, stage.options):
        return None
    if not (point := interior_point(problem, x, np.ones(x.size), PUSH)).is_finite():
        return None
    hessian = problem.hessian(point.x, point.y, 1.0)
    if not looks_like_a_program(problem, hessian, point):
        return None
    stage.scaling = equilibrated(problem, hessian, point)
    stage.scales = first_scales(stage.progress.problem, point, stage.scaling.sizes)
    stage.progress.offer_point(point)
    stage.linear_solver.is_convex = True
    phase, _, it = run_phase(stage, point, None, False, ProgramPhase)
    if phase.answer is not None:
        return claims.solved(phase)._replace(knowledge=stage.knowledge, idle=idle_variables(point))
    last = phase.method.form.point(it, 0.0)
    is_convex = not phase.method.stepper.system.regularization.primal
    is_convex = is_convex and is_quadratic_between(problem, hessian, point, last.x)
    return Claim(Exit.STUCK, last, stage.knowledge, hints=Hints(is_convex=is_convex))
