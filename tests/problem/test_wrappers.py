"""One contract for every reformulation: its derivatives are those of its functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, approx_fprime

from scipy_ipm.interface.differentiation import storage
from scipy_ipm.interface.evaluation.budget import EvaluationBudget
from scipy_ipm.interface.model import UserProblem
from scipy_ipm.linalg.matrix import to_dense
from scipy_ipm.options import Options
from scipy_ipm.problem.curvature import DifferencedHessian
from scipy_ipm.problem.reduced import Reduced
from scipy_ipm.problem.reduction import Reduction
from scipy_ipm.problem.restoration import Proximity
from scipy_ipm.problem.scaled import Scaled, Scaling
from scipy_ipm.problem.slacks import ExplicitSlacks
from tests.problems import hs71

WRAPPERS = {
    "fixed": lambda p: Reduced(p, Reduction.of(p)),
    "scaled": lambda p: Scaled(p, Scaling(np.array([0.5, 2, 1, 4]), 8.0, np.array([0.25, 2]))),
    "slacks": ExplicitSlacks,
    "proximity": lambda p: Proximity(p, np.arange(4.0), 0.3),
    "differenced": DifferencedHessian,
}


@pytest.fixture(params=["dense", "sparse"])
def user(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(storage, "_SPARSE_FROM", 0)
        monkeypatch.setattr(storage, "_SPARSE_DENSITY", 2)
    p = hs71()
    assert isinstance(p["constraints"], NonlinearConstraint)
    return lambda bounds: UserProblem(
        p["fun"], np.full(4, 2.0), (), p["jac"], p["hess"], None, bounds, p["constraints"],
        EvaluationBudget(Options()), Options(),
    )  # fmt: skip


@pytest.mark.parametrize("name", WRAPPERS)
def test_derivatives(name, user):
    problem = WRAPPERS[name](user([(0, 9), (2, 2), (0, 9), (0, 9)] if name == "fixed" else None))
    x, y = np.linspace(1, 2, problem.lower.size), np.array([0.7, -0.4])

    def lagrangian(at):
        return problem.gradient(at) + problem.jacobian(at).T.dot(y)

    hessian = to_dense(problem.hessian(x, y, 1.0)) + np.eye(x.size) * problem.added_curvature
    assert_allclose(problem.gradient(x), approx_fprime(x, problem.objective), atol=1e-4)
    assert_allclose(to_dense(problem.jacobian(x)), approx_fprime(x, problem.constraints), atol=1e-4)
    assert_allclose(hessian, approx_fprime(x, lagrangian), atol=1e-4)


@pytest.mark.parametrize("name", ["scaled", "slacks"])
def test_lift_gives_the_original_point(name, user):
    original = user(None)
    problem = WRAPPERS[name](original)
    lifted = problem.lift(problem.evaluate(np.linspace(1, 2, problem.lower.size)))
    expected = original.evaluate(lifted.x)
    for ours, theirs in zip(lifted[:5], expected[:5], strict=True):
        assert_allclose(to_dense(ours), to_dense(theirs))
