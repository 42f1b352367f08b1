"""Input that carries rounding, masks or huge limits is taken as it is meant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from tests.problems import MODES, solve, supplied

LARGEST = np.finfo(float).max


def bowl(mode, centre):
    problem = {"fun": lambda x: np.sum((x - centre) ** 2), "x0": np.zeros(len(centre))}
    return problem | supplied(mode, lambda x: 2 * (x - centre), lambda x: 2 * np.eye(len(centre)))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "pair", [(0.3, 0.1 + 0.2), (0.1 + 0.2, 0.3), (-3.3e9 - 1e-6, -3.3e9), (0.1 + 0.2 - 0.3, 0.0)]
)
def test_bounds_that_differ_by_rounding_fix_the_variable(pair, mode):
    result = solve(bowl(mode, np.array([pair[0] + 1, 2.0])) | {"bounds": [pair, (None, None)]})
    assert result.success and result.x[0] in pair
    assert_allclose(result.x[1], 2, rtol=1e-6)


def spellings(cap):
    """`x[0] + x[1] <= cap`, and the same as an equality."""
    for low in (-np.inf, cap):
        yield LinearConstraint([1, 1, 0], low, cap)
        yield NonlinearConstraint(lambda x: x[0] + x[1], low, cap)
        yield NonlinearConstraint(lambda x: [x[0] + x[1], x[2]], [low, -9], [cap, 9])
    for kind in ("ineq", "eq"):
        yield {"type": kind, "fun": lambda x: cap - x[0] - x[1]}
        yield {"type": kind, "fun": lambda x: 1 - (x[0] + x[1]) / cap}
        yield {"type": kind, "fun": lambda x: cap - x[0] - x[1], "jac": lambda x: [-1, -1, 0]}


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("unit", [1.0, 2.0**30])
def test_a_row_of_fixed_variables_is_judged_within_the_tolerance(unit, mode, presolve):
    fixed = [0.1 * unit, 0.2 * unit]
    problem = bowl(mode, np.array([*fixed, 2.0]))
    for last in (None, None), (2, 2):
        problem["bounds"] = [*zip(fixed, fixed, strict=True), last]
        for row in spellings(0.3 * unit):
            result = solve(problem | {"constraints": row}, presolve=presolve)
            assert result.success and result.x[2] == pytest.approx(2), row
        for row in spellings(0.2999 * unit):
            result = solve(problem | {"constraints": row}, presolve=presolve)
            assert result.status == 4 and result.conflicts[0]["row"] == 0, row


def test_a_row_that_is_constant_only_near_the_start_still_holds():
    row = {"type": "ineq", "fun": lambda x: 0.3 - x[0] - 0.2 - max(x[1] - 1, 0) ** 2}
    problem = bowl("gradient", np.array([0.1, 3])) | {"bounds": [(0.1, 0.1), (None, None)]}
    assert solve(problem | {"constraints": row}).x[1] < 1.001


@pytest.mark.parametrize("workers", [1, map])
@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: [v], np.ma.atleast_1d])
def test_a_masked_value_is_nan(wrap, workers):
    def masked(x):
        return wrap(np.ma.log(x[0]))

    for problem in {"fun": masked}, {"fun": np.sum, "constraints": {"type": "eq", "fun": masked}}:
        result = solve(problem | {"x0": [-1.0]}, workers=workers)
        assert not result.success and "NaN" in result.message
    # Next to the edge of the domain, a difference must not take the masked side for zero.
    problem = {"fun": lambda x: wrap(5 + x[0] + 0 * np.ma.sqrt(1 - x[0])), "x0": [1.0]}
    result = solve(problem | {"bounds": [(0, None)]}, workers=workers)
    assert result.success and result.fun == pytest.approx(5)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("limit", [1e300, LARGEST])
def test_a_limit_near_the_largest_float_is_none(limit, mode):
    slope = {"fun": lambda x: -x[0], "x0": np.ones(2)}
    slope |= supplied(mode, lambda x: [-1, 0], lambda x: np.zeros((2, 2)))
    assert solve(slope | {"bounds": [(-limit, limit)] * 2}).status == 12
    assert solve(slope | {"constraints": LinearConstraint([1, 1], -limit, limit)}).status == 12


@pytest.mark.parametrize("limit", [1e19, 1e30, 1e200])
@pytest.mark.parametrize("is_signed", [True, False])
def test_limits_that_stand_for_none_cost_a_convex_program_little(limit, is_signed):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(20, 80))
    problem = bowl("hessian", rng.normal(size=80))
    problem["constraints"] = LinearConstraint(matrix, matrix @ rng.random(80), np.inf)
    plain, huge = (
        solve(problem | {"bounds": [(-far if is_signed else 0, far)] * 80})
        for far in (np.inf, limit)
    )
    assert huge.success and huge.fun == pytest.approx(plain.fun)
    assert huge.nit <= 2 * plain.nit


def test_the_check_of_a_wrong_derivative_keeps_maxfun():
    problem = bowl("gradient", np.ones(3)) | {"jac": lambda x: 2 * (x + 1)}
    whole = solve(problem, fallback=False)
    assert whole.success and "jac disagrees" in whole.message
    for limit in range(1, whole.nfev + 1):
        assert solve(problem, fallback=False, maxfun=limit).nfev <= limit
