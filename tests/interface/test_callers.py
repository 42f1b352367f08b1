"""What libraries rely on, though SciPy does not document it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from tests.problems import hs71, rosenbrock, solve


@pytest.mark.parametrize("sqp_start", [True, False])
def test_the_model_is_run_first_and_left_at_the_result(sqp_start):
    state, rows = {}, hs71("gradient")["constraints"]
    problem = hs71("gradient")

    def fun(x):
        state["x"] = x.copy()
        return problem["fun"](x)

    def cached(function):
        def read(x):
            assert np.array_equal(x, state["x"])
            return function(x)

        return read

    rows.fun, rows.jac = cached(rows.fun), cached(rows.jac)
    own = {"fun": fun, "jac": cached(problem["jac"]), "constraints": rows}
    result = solve(problem | own, sqp_start=sqp_start)
    assert result.success and np.array_equal(state["x"], result.x)


def test_a_shared_simulation_runs_once_for_each_point():
    runs = []

    def simulate(x):
        if not (runs and np.array_equal(x, runs[-1])):
            runs.append(x.copy())
        return rosen(x), 1 - x @ x, x[0] - x[1]

    rows = [{"type": "ineq", "fun": lambda x, k=k: simulate(x)[k]} for k in (1, 2)]
    result = solve({"fun": lambda x: simulate(x)[0], "x0": np.zeros(4), "constraints": rows})
    assert result.success and len(runs) <= result.nfev


def test_the_fields_of_the_method_that_was_replaced():
    scales = np.array([1.0, 4, 9])
    problem = {"fun": lambda x: 0.5 * scales @ x**2, "jac": lambda x: scales * x, "x0": [1, 2, 3]}
    result = solve(problem, return_all=True)
    assert_allclose(result.hess_inv, np.diag(1 / scales), atol=0.05)
    assert len(result.allvecs) == result.nit + 1 and result.maxcv == 0
    assert solve(problem, maxcor=5).hess_inv.todense().shape == (3, 3)
    assert "hess_inv" not in solve(hs71("gradient")) and "allvecs" not in solve(problem)


def test_the_ftol_of_limited_memory_bfgs_is_no_kkt_tolerance():
    alone, both = (
        solve(rosenbrock("gradient"), gtol=1e-3, **more) for more in ({}, {"ftol": 1e-15})
    )
    assert both.success and both.nit == alone.nit


def test_a_tensor_that_tracks_gradients_is_read():
    class Tensor:
        def __init__(self, value, is_tracked=True):
            self.value, self.requires_grad = np.asarray(value), is_tracked

        def detach(self):
            return Tensor(self.value, False)

        def cpu(self):
            return self

        double = cpu

        def is_complex(self):
            return False

        def numpy(self):
            if self.requires_grad:
                raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
            return self.value

        __array__ = numpy

    problem = {
        "fun": lambda x: Tensor(rosen(x)),
        "jac": lambda x: Tensor(rosen_der(x)),
        "x0": [0, 0],
    }
    assert_allclose(solve(problem).x, 1, atol=1e-6)


def test_a_result_prints_in_twenty_lines_with_the_message_first():
    lines = repr(solve(rosenbrock("gradient", 40), maxiter=3)).splitlines()
    assert len(lines) <= 20 and lines[0].split()[0] == "message:"


@pytest.mark.parametrize("name", ["tol", "ftol", "gtol"])
@pytest.mark.parametrize("mode", ["hessian", "gradient", "values"])
def test_a_tolerance_is_absolute_for_a_large_objective_and_relative_for_a_small(name, mode):
    for weight, tolerance in (1e6, 1.0), (1e-9, 1e-3):
        problem = rosenbrock(mode)
        for key in {"fun", "jac", "hess"} & problem.keys():
            problem[key] = lambda x, f=problem[key], w=weight, c=key == "fun": w * (f(x) + c)
        result = solve(problem, **{name: tolerance})
        assert result.success and result.optimality <= tolerance
        assert result.fun - weight <= tolerance * min(weight, 1)


def test_under_constraints_both_ftol_and_gtol_hold():
    strict, both = (solve(hs71("gradient"), ftol=1e-10, **more) for more in ({}, {"gtol": 0.1}))
    assert np.array_equal(strict.x, both.x)
