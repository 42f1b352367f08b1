"""SQP solves small problems cheaply, and the test of its own Hessian passes no false minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import ortho_group

from scipy_ipm.methods.sqp.newton import convexified
from scipy_ipm.methods.sqp.quasi_newton import with_measurement
from scipy_ipm.verdict import judge
from tests.analysis.test_covariance import in_mode
from tests.problems import MODES, hs71, solve


@pytest.mark.parametrize(("mode", "calls"), [("hessian", 9), ("gradient", 11), ("values", 45)])
def test_a_regular_minimum_needs_no_other_verdict(mode, calls, monkeypatch):
    monkeypatch.delattr(judge, "examine")
    result = solve(hs71(mode))
    assert (
        result.success and result.nfev <= calls and set(result.history["phase"]) == {"active-set"}
    )
    assert_allclose(result.fun, 17.0140172892, rtol=1e-9)


def pitchfork(seed, bend):
    """A function that is even along one axis, where it has the curvature `bend`; and its least."""
    rng = np.random.default_rng(seed)
    n = 2 + seed % 7
    axes = ortho_group.rvs(n, random_state=rng) if seed % 2 else np.eye(n)[rng.permutation(n)]
    weights = np.r_[bend, 10 ** rng.uniform(-1, 1, n - 1)]
    centre = np.r_[0, rng.normal(size=n - 1)]

    def fun(x):
        u = axes @ x - centre
        return 1 + 0.5 * weights @ u**2 + 0.25 * np.sum(u**4)

    def jac(x):
        u = axes @ x - centre
        return (weights * u + u**3) @ axes

    def hess(x):
        return axes.T * (weights + 3 * (axes @ x - centre) ** 2) @ axes

    return (fun, jac, hess), np.zeros(n), 1 - 0.25 * min(bend, 0) ** 2


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_start_on_a_plane_of_symmetry_ends_at_no_saddle(mode, is_warm):
    for seed in range(60):
        (functions, x0, least), earlier = pitchfork(seed, -(10.0 ** -(seed % 3 / 2))), None
        if is_warm:  # The stored model is right in all directions but one.
            earlier = solve(in_mode(mode, *pitchfork(seed, 0.5)[0]) | {"x0": x0})
        result = solve(in_mode(mode, *functions) | {"x0": x0}, warm_start=earlier)
        assert result.success and result.fun < least + 1e-5, seed


@pytest.mark.parametrize("seed", range(5))
def test_a_convexified_hessian_keeps_newtons_step_on_the_limits(seed):
    rng = np.random.default_rng(seed)
    normals, gradient, targets = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=2)
    hessian = np.diag(rng.uniform(1, 2, 5)) - 10 * normals.T @ normals

    def newton(matrix):
        system = np.block([[matrix, normals.T], [normals, np.zeros((2, 2))]])
        return np.linalg.solve(system, np.r_[-gradient, targets])[:5]

    convex = convexified(hessian, gradient, normals, 1.0, 1.0)
    assert np.linalg.eigvalsh(hessian)[0] < 0 < np.linalg.eigvalsh(convex)[0]
    assert_allclose(newton(convex), newton(hessian), atol=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_measurement_replaces_the_model_along_its_directions(sign):
    directions = 1e-3 * np.random.default_rng(0).normal(size=(2, 4))
    measured = 1e-6 * np.diag([3.0, sign])
    matrix, is_convex, _ = with_measurement(np.eye(4), directions, measured, np.ones(4), 1e-6)
    assert is_convex == (sign > 0) and np.linalg.eigvalsh(matrix)[0] > 0
    assert_allclose(directions @ matrix @ directions.T, abs(measured), atol=1e-10)


def pipe_network():
    """The cheapest diameters in m for three pipes in series, with 30 m of head to lose."""
    lengths, flows = np.array([800, 1200, 500.0]), np.array([0.09, 0.06, 0.02])
    losses = 10.67 * lengths * (flows / 120) ** 1.852
    head = NonlinearConstraint(lambda d: losses @ d**-4.87, -np.inf, 30)
    best = (losses / lengths) ** (1 / 6.37)
    best *= (losses @ best**-4.87 / 30) ** (1 / 4.87)
    problem = {"fun": lambda d: 1200 * lengths @ d**1.5, "x0": [0.3] * 3, "constraints": head}
    return problem | {"bounds": [(0.05, 1)] * 3}, best


def dispatch():
    """Four generators with quadratic costs in $/h share 850 MW."""
    linear, quadratic = np.array([7.9, 7.85, 7.97, 8.1]), np.array([1.6, 1.9, 4.8, 2.5]) * 1e-3
    price = (850 + np.sum(linear / (2 * quadratic))) / np.sum(1 / (2 * quadratic))
    return {
        "fun": lambda p: 950 + linear @ p + quadratic @ p**2,
        "x0": [150.0, 100, 50, 50],
        "bounds": [(50, 600)] * 4,
        "constraints": LinearConstraint(np.ones(4), 850, 850),
    }, (price - linear) / (2 * quadratic)


def dose_response():
    """A Hill curve's top, half-effective concentration in mol/l and slope, from exact data."""
    doses, truth = np.logspace(-10, -5, 12), np.array([4200, 3e-8, 1.3])

    def response(p):
        return p[0] / (1 + (p[1] / doses) ** p[2])

    return {
        "fun": lambda p: np.sum((response(p) - response(truth)) ** 2),
        "x0": [3000, 1e-7, 1.0],
        "bounds": [(0, None), (1e-12, None), (0.1, 10)],
    }, truth


def rocket_stages():
    """The split of 9,400 m/s over three stages that lifts a tonne with the least mass in kg."""
    exhaust, dry = 3200.0, 0.1

    def mass(speeds):
        return 1000 * np.prod((1 - dry) / (np.exp(-speeds / exhaust) - dry))

    return {
        "fun": mass,
        "x0": [2000.0, 3000, 4000],
        "bounds": [(500, 6500)] * 3,
        "constraints": {"type": "ineq", "fun": lambda speeds: speeds.sum() - 9400},
    }, np.full(3, 9400 / 3)


@pytest.mark.parametrize("model", [pipe_network, dispatch, dose_response, rocket_stages])
def test_models_in_physical_units_take_few_calls(model):
    problem, best = model()
    result = solve(problem)
    assert result.success and result.nfev < 50 * (best.size + 1)
    assert_allclose(result.x, best, rtol=1e-5)
