"""Units do not matter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from tests.problems import MODES, solve, supplied

EXTREMES = [1e-10, 1e10]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("start", [(-1.2, 1), (0, 0)])
@pytest.mark.parametrize("weight", [1, *EXTREMES])
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1), (1e8, 1e-8), (1e7, 1e7)])
def test_rosenbrock_in_any_units(units, weight, start, mode):
    u = np.array(units, float)
    derivatives = supplied(
        mode,
        lambda x: weight * rosen_der(x / u) / u,
        lambda x: weight * rosen_hess(x / u) / np.outer(u, u),
    )
    result = solve({"fun": lambda x: weight * rosen(x / u), "x0": u * start} | derivatives)
    assert result.success
    assert_allclose(result.x / u, 1, atol=1e-5)


@pytest.mark.parametrize("weight", [1, *EXTREMES])
def test_a_steep_start_fakes_nothing(weight):
    result = solve(
        {"fun": lambda x: weight * (1 / x[0] + x[0]), "x0": [1e-9], "bounds": [(0, None)]}
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("start", [0, 1])
def test_a_variable_with_a_far_optimum_is_not_taken_for_converged(start):
    result = solve({"fun": lambda x: (x[0] - 2) ** 2 + (x[1] / 1e9 - 1) ** 2, "x0": [start] * 2})
    assert_allclose(result.x, [2, 1e9], rtol=1e-5)


@pytest.mark.parametrize("start", [1e-16, 1e-9])
def test_a_start_near_zero_is_not_taken_for_a_small_variable(start):
    result = solve({"fun": lambda x: x @ x - x[0] * x[1] - 3 * x[0], "x0": [0, start]})
    assert_allclose(result.x, [2, 1], atol=1e-6)


@pytest.mark.parametrize("weight", EXTREMES)
def test_a_tiny_or_huge_row_binds(weight):
    disc = {"type": "ineq", "fun": lambda x: weight * (2 - x @ x)}
    result = solve({"fun": lambda x: -x.sum(), "x0": [3, 0], "constraints": disc})
    assert_allclose(result.x, 1, atol=1e-6)
    assert_allclose(result.multipliers * weight, 0.5, atol=1e-5)
