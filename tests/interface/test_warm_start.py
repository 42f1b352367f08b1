import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from tests.problems import HS71_X, MODES, hs71, portfolio, rosenbrock, solve


def compare(problems, **options):
    """Warm over cold iterations along a sequence; `problems(result)` gives each next one."""
    previous, cold_total, warm_total = None, 0, 0
    for step in range(12):
        problem = problems(step, previous)
        warm = cold = solve(problem, **options)
        if previous is not None:
            warm = solve(
                problem | {"x0": previous.x},
                warm_start=pickle.loads(pickle.dumps(previous)),
                **options,
            )
            cold_total, warm_total = cold_total + cold.nit, warm_total + warm.nit
        assert warm.success and cold.success
        assert_allclose(warm.x, cold.x, atol=1e-5)
        previous = warm
    return warm_total / cold_total


@pytest.mark.parametrize("mode", MODES)
def test_along_a_frontier(mode):
    # With the Hessian, SQP solves each of these quadratic programs in a step or two even when cold.
    frontier = lambda step, _: portfolio(20, mode, 0.3 + 0.04 * step)  # noqa: E731
    assert compare(frontier, sqp_start=mode != "hessian") <= 0.4


def test_along_a_receding_horizon():
    steps, dt = 12, 0.1

    def problem(_, previous):
        start = [1.5, 0] if previous is None else previous.x[[1, steps + 2]]

        def dynamics(z):
            angle, speed, torque = np.split(z, [steps + 1, 2 * steps + 2])
            return np.r_[
                angle[0] - start[0], speed[0] - start[1], np.diff(angle) - dt * speed[:-1],
                np.diff(speed) - dt * (torque - np.sin(angle[:-1])),
            ]  # fmt: skip

        weights = np.repeat([1, 0.1, 0.05], [steps + 1, steps + 1, steps])
        return {
            "fun": lambda z: weights @ z**2, "jac": lambda z: 2 * weights * z, "x0": 0 * weights,
            "bounds": [(None, None)] * (2 * steps + 2) + [(-0.5, 0.5)] * steps,
            "constraints": NonlinearConstraint(dynamics, 0, 0),
        }  # fmt: skip

    assert compare(problem, structure=False, sqp_start=False) <= 0.4
    assert compare(problem) <= 0.5  # Newton's method needs only four iterations from a cold start


@pytest.mark.parametrize("active_set", [True, False])
@pytest.mark.parametrize("mode", MODES)
def test_from_a_distant_point_or_an_unfinished_solve(mode, active_set):
    for previous in (solve(hs71(mode)), solve(hs71(mode), maxiter=2), solve(hs71(mode), maxfun=1)):
        result = solve(hs71(mode), warm_start=previous, active_set=active_set)
        assert_allclose(result.x, HS71_X, atol=1e-6)


def test_other_variables_may_be_fixed():
    fixed = rosenbrock("gradient", 3) | {"bounds": [(1, 1), (0, 5), (0, 5)]}
    free = rosenbrock("gradient", 3) | {"x0": [1.1] * 3}
    assert_allclose(solve(free, warm_start=solve(fixed)).x, 1, atol=1e-6)
    assert_allclose(solve(fixed, warm_start=solve(free)).x, 1, atol=1e-6)


def test_format_version_1_stays_readable():
    stored = {
        "version": 1, "shape": (4, 2), "fixed": np.zeros(0, int),
        "multipliers": np.array([-0.55229366, 0.16146857, -1.08787123, 0, 0, 0, 1e-9]),
        "scaling": np.array([1.0, 1, 1, 1, 1, 1, 1, 16]),
        "model": np.eye(4).ravel(), "model_shape": (4, 4),
    }  # fmt: skip
    assert stored.keys() | {"structure"} == solve(hs71("gradient")).warm_start.keys()
    result = solve(hs71("gradient") | {"x0": HS71_X}, warm_start={"warm_start": stored})
    assert result.success and result.nit <= 2


def test_another_shape_or_a_later_version_is_a_clear_error():
    previous = solve(hs71())
    with pytest.raises(ValueError, match="another shape: 4 variables and 2 constraint rows"):
        solve(rosenbrock(), warm_start=previous)
    previous.warm_start["version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        solve(hs71(), warm_start=previous)


@pytest.mark.parametrize("name", ["hs71", "portfolio"])
def test_a_stored_result_of_version_1_still_warm_starts(name):
    stored = pickle.loads((Path(__file__).parent / "stored" / "version_1.pickle").read_bytes())[
        name
    ]
    problem, options = (hs71("gradient"), {}) if name == "hs71" else (portfolio(30), {"maxcor": 5})
    warm = solve(problem | {"x0": stored.x}, warm_start=stored, **options)
    assert stored.warm_start["version"] == 1 and warm.success and 3 * warm.nit < stored.nit
    assert_allclose(warm.x, stored.x, atol=1e-6)
