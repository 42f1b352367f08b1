import io
import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from scipy_ipm import plot_convergence
from tests.problems import hs71, rosenbrock, smoothing, solve, waechter_biegler


def test_signs_and_order_of_multipliers():
    mixed = LinearConstraint(np.eye(5)[:3], [1, 2, -9], [np.inf, 2, -3])
    given = [
        mixed,
        {"type": "ineq", "fun": lambda x: x[3] - 4},
        {"type": "eq", "fun": lambda x: x[4] + 5},
    ]
    result = solve({"fun": lambda x: x @ x / 2, "x0": np.zeros(5), "constraints": given})
    assert_allclose(np.concatenate(result.v), [-1, -2, 3, -4, 5], atol=1e-6)
    assert_allclose(result.multipliers, [2, -5, 4, 1, 0, 3], atol=1e-6)
    assert_allclose(
        result.grad + sum(j.T @ v for j, v in zip(result.constr_jac, result.v, strict=True)),
        0,
        atol=1e-6,
    )


def test_fixed_variables_have_a_multiplier():
    result = solve(rosenbrock() | {"bounds": [(2, 2), (None, None)]})
    assert_allclose(result.x, [2, 4])
    assert_allclose(result.v[0], [-2, 0], atol=1e-8)


@pytest.mark.parametrize("form", ["x", "two", "result"])
def test_callback_forms(form):
    seen = []
    callback = {
        "x": lambda xk, bound=None: seen.append(xk) or True,
        "two": lambda xk, state: seen.append(state.x) or state.nit == 3,
        "result": lambda intermediate_result: seen.append(intermediate_result.x) or len(seen) == 3,
    }[form]
    result = solve(hs71("values") | {"callback": callback})
    assert len(seen) == result.nit and result.status == (0 if form == "x" else 99)
    assert_array_equal(seen[2], solve(hs71("values"), maxiter=3).x)


def test_holds_only_builtin_numpy_and_scipy_types():
    for problem in (hs71("values"), smoothing(400)):
        names = [
            arg
            for _, arg, _ in pickletools.genops(pickle.dumps(solve(problem)))
            if isinstance(arg, str)
        ]
        assert not [name for name in names if "scipy_ipm" in name]


def test_history_timing_and_a_short_print():
    result = solve(rosenbrock("gradient", 30))
    assert result.nit > 100 and {len(column) for column in result.history.values()} == {result.nit}
    assert result.history["objective"][-1] == pytest.approx(result.fun, abs=1e-12)
    assert min(result.timing.values()) > 0
    assert sum(result.timing.values()) == pytest.approx(result.execution_time)
    assert len(str(result).splitlines()) < 55


@pytest.mark.parametrize("maxiter", [0, 100])
def test_plot(maxiter):
    import matplotlib

    matplotlib.use("Agg")
    result = solve(waechter_biegler(), maxiter=maxiter)
    figure = plot_convergence(result)
    figure.savefig(io.BytesIO())
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.history["objective"])
    with pytest.raises(ValueError, match="history"):
        plot_convergence({})
