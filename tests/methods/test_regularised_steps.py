"""A regularised step has an arbitrary length: the line search may double it, or distrust it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from tests.problems import solve


def quadratic_on_sphere(curvatures, x0):
    """The least value is half the least curvature."""
    sphere = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(x.size)
    )
    return {
        "fun": lambda x: 0.5 * curvatures @ x**2,
        "x0": x0 / np.linalg.norm(x0),
        "jac": lambda x: curvatures * x,
        "hess": lambda x: np.diag(curvatures),
        "constraints": sphere,
    }


@pytest.mark.parametrize("size", [2, 10])
def test_leaves_a_constrained_maximum_sooner(size):
    problem = quadratic_on_sphere(np.linspace(2, 1, size), np.r_[1, np.full(size - 1, 1e-6)])
    longer, plain = (
        solve(problem, fallback=False, sqp_start=False, extrapolation=on) for on in (True, False)
    )
    assert longer.success and plain.success
    assert_allclose([longer.fun, plain.fun], 0.5)
    assert longer.nit < plain.nit


def test_a_barely_corrected_inertia_does_not_throw_the_iterate_off_the_constraint():
    # δ_w = 1 only just outweighs the curvature along the circle, and the objective falls outwards.
    problem = quadratic_on_sphere(np.array([-1, -2.01]), np.array([1, 0.1]))
    result = solve(problem, fallback=False, extrapolation=False)
    assert result.success and result.history["violation"].max() < 5
