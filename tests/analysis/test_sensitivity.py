import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult, OptimizeWarning

from scipy_ipm import sensitivity
from tests.analysis.test_covariance import gaussian, in_mode, solved
from tests.problems import MODES

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def design(p):
    """Hock and Schittkowski's problem 71, with a parameter in every kind of place."""
    return {
        "fun": lambda x: x[0] * x[3] * x[:3].sum() + p[0] * x[2],
        "bounds": [(p[1], 5)] + [(1, 5)] * 3,
        "constraints": [
            NonlinearConstraint(np.prod, p[2], np.inf),
            {"type": "eq", "fun": lambda x: x @ x + p[3] * x[1] - 40},
            LinearConstraint(np.ones(4), -np.inf, p[4]),
        ],
    }


@pytest.mark.parametrize("method", ["ours", "SLSQP"])
@pytest.mark.parametrize("offset", [0.0, 1e-17])
def test_agrees_with_solving_again(method, offset):
    p, x0 = np.array([1, 1, 25, offset, 30]), [1, 5, 5, 1]
    result = solved(design(p), x0) if method == "ours" else solved(design(p), x0, method)
    change = sensitivity(design, p, result)
    for k, step in enumerate(1e-3 * np.eye(5)):
        above, below = solved(design(p + step), x0), solved(design(p - step), x0)
        assert_allclose(change.x[:, k], (above.x - below.x) / 2e-3, atol=1e-4)
        assert_allclose(change.fun[k], (above.fun - below.fun) / 2e-3, atol=1e-4)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_agrees_with_the_closed_form_of_a_consumer(mode, unit):
    shares = np.array([0.2, 0.3, 0.5])

    def model(p):
        return in_mode(
            mode,
            lambda x: -shares @ np.log(x),
            lambda x: -shares / x,
            lambda x: np.diag(shares / x**2),
            bounds=[(1e-9 * unit, None)] * 3,
            constraints=LinearConstraint(p[:3], -np.inf, p[3]),
        )

    p = np.array([1, 2, 4, 10 * unit])
    x = shares * p[3] / p[:3]
    change = sensitivity(model, p, solved(model(p), np.full(3, unit)))
    assert_allclose(change.x[:, :3] / unit, np.diag(-x / p[:3]) / unit, atol=1e-5)
    assert_allclose(change.x[:, 3], x / p[3], rtol=1e-5)
    assert_allclose(change.fun, np.append(shares / p[:3], -1 / p[3]), rtol=1e-5)


def test_follows_the_vertex_of_a_linear_program():
    def model(limit):
        rows = LinearConstraint([[1, 2], [3, 1]], -np.inf, [limit, 9])
        return {"fun": lambda x: -x.sum(), "bounds": [(0, None)] * 2, "constraints": rows}

    change = sensitivity(model, 8, solved(model(8), [0, 0]))
    assert_allclose(change.x, [[-0.2], [0.6]], atol=1e-8)
    assert_allclose(change.fun, [-0.4], atol=1e-8)


def test_gives_nan_for_a_variable_that_is_not_determined():
    def model(p):
        return gaussian("values", np.diag([1.0, 0.0]), p[0])

    with pytest.warns(OptimizeWarning, match=r"x\[1\]"):
        change = sensitivity(model, [2], OptimizeResult(x=[2, 0]))
    assert_allclose(change.x, [[1], [np.nan]], rtol=1e-6)


def test_refuses_a_result_for_other_parameters():
    p = np.array([1.0, 1, 25, 0, 30])
    with pytest.raises(ValueError, match="no minimum"):
        sensitivity(design, p * [3, 1, 1, 1, 1], solved(design(p), [1, 5, 5, 1]))


@pytest.mark.parametrize(
    ("p", "response", "slope"),
    [
        (1.7e9, lambda p: np.sin(2 * np.pi * (p - 1.7e9) / 50), 2 * np.pi / 50),  # a phase in time
        (5.4e6, lambda p: 1e-3 * p + np.tanh((p - 5.4e6) / 0.2), 5.001),  # a step on a map's slope
        (193.1e12, lambda p: np.arctan((p - 193.1e12) / 1e6), 1e-6),  # a laser near a resonance
        (2.1e11, lambda p: 4e11 / p, -4e11 / 2.1e11**2),  # Young's modulus
        (0.0, lambda p: 3 + p / 1e9, 1e-9),  # an added load in newtons
        (3e-10, lambda p: np.log(p), 1 / 3e-10),  # a capacitance
        (0.0, lambda p: 3 + p * p, 0.0),
    ],
)
def test_the_step_follows_the_response_and_not_the_parameters_size(p, response, slope):
    def model(p):
        return {"fun": lambda x: 1 + (x[0] - response(p)) ** 2}

    change = sensitivity(model, p, OptimizeResult(x=[response(p)]))
    assert change.x.item() == pytest.approx(slope, rel=1e-4, abs=1e-15)


@pytest.mark.parametrize("mode", MODES)
def test_a_shared_simulator_gives_the_same_and_is_left_at_p(mode):
    plant = np.zeros(2)

    def model(p):
        plant[:] = p
        problem = {
            "fun": lambda x: 1 + (x - [plant[0], 0]) @ (x - [plant[0], 0]),
            "jac": lambda x: 2 * (x - [plant[0], 0]),
            "hess": lambda x: 2 * np.eye(2),
            "constraints": {"type": "eq", "fun": lambda x: x.sum() - plant[1] ** 2},
        }
        return problem | dict.fromkeys(["hess", "jac"][: MODES.index(mode)])

    change = sensitivity(model, [1, 2], solved(model([1, 2]), [0, 0]))
    assert_allclose(change.x, [[0.5, 2], [-0.5, 2]], rtol=1e-5)
    assert plant.tolist() == [1, 2]
