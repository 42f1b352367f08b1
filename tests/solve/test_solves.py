"""The kinds of problem that the iteration must solve by itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
    rosen_hess,
)

from tests.problems import (
    HS71_X,
    MODES,
    hs71,
    portfolio,
    rosenbrock,
    smoothing,
    solve,
    waechter_biegler,
)


def alone(problem, **options):
    result = solve(problem, fallback=False, **options)
    assert result.success, result.message
    return result


@pytest.mark.parametrize("strategy", ["probing", "quality", "monotone"])
@pytest.mark.parametrize("mode", MODES)
def test_hs71(mode, strategy):
    result = alone(hs71(mode), barrier_strategy=strategy)
    assert_allclose(result.x, HS71_X, atol=1e-6)
    assert_allclose(result.v[0], [-0.55229366, 0.16146857], atol=1e-6)
    assert_allclose(result.v[1], [-1.08787123, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize("tol", [1e-8, 1e-14, 0])
@pytest.mark.parametrize("mode", MODES)
def test_any_tolerance_ends_in_success(mode, tol):
    assert_allclose(alone(rosenbrock(mode), tol=tol).x, 1, atol=1e-6)
    assert_allclose(alone(hs71(mode), tol=tol).x, HS71_X, atol=1e-6)


def test_restoration_escapes_the_jam():
    result = alone(waechter_biegler(), barrier_strategy="monotone")
    assert "restoration" in result.history["phase"]
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-8)


def test_negative_curvature_leads_away_from_a_maximum():
    result = alone({
        "fun": lambda x: np.cos(x[0]), "x0": [0.01],
        "jac": lambda x: -np.sin(x), "hess": lambda x: -np.cos(x),
    })  # fmt: skip
    assert result.fun == pytest.approx(-1)


def test_backtracks_from_nan():
    result = alone({
        "fun": lambda x: x[0] - np.log(x[0]) if x[0] > 0 else np.nan, "x0": [9],
        "jac": lambda x: 1 - 1 / x, "hess": lambda x: x**-2,
    })  # fmt: skip
    assert_allclose(result.x, 1, atol=1e-7)


def test_differenced_dependent_equalities_cost_few_iterations():
    target = np.arange(12.0) ** 0.5
    totals = [
        {"type": "eq", "fun": lambda x: x.reshape(3, 4).sum(0) - 30},
        {"type": "eq", "fun": lambda x: x.reshape(3, 4).sum(1) - 40},
    ]
    result = alone(
        {"fun": lambda x: (x - target) @ (x - target), "x0": np.ones(12), "constraints": totals}
    )
    assert result.nit < 15 and abs(result.multipliers).max() < 1e3


@pytest.mark.parametrize("gauss_newton", [True, False])
def test_more_equalities_than_variables(gauss_newton):
    circles = NonlinearConstraint(
        lambda x: [x @ x, (x - 1) @ (x - 1), x[0] * x[1] ** 2], [25, 13, 48], [25, 13, 48]
    )
    problem = {"fun": lambda x: x[0], "x0": [2, 5], "constraints": circles}
    result = alone(problem, gauss_newton=gauss_newton, sqp_start=False)
    assert result.history["phase"][0] == "restoration"
    assert_allclose(result.x, [3, 4])


@pytest.mark.parametrize("path", ["dense", "feral"])
def test_an_equality_that_holds_a_variable_on_its_bound(path):
    problem = smoothing(80) | {"bounds": Bounds(0, 1)}
    problem["constraints"] = [problem["constraints"][0], LinearConstraint(np.eye(1, 80), 0, 0)]
    result = alone(problem, linear_solver=path, active_set=False)
    assert abs(result.x[0]) < 1e-9 and result.nit < 30


def test_free_rows_change_nothing():
    free = NonlinearConstraint(lambda x: [x[0] ** 3, x[1]], -np.inf, np.inf)
    result = alone(rosenbrock("gradient") | {"constraints": free})
    assert_allclose(result.x, 1, atol=1e-6)
    assert not result.v[0].any() and not result.multipliers.size


@pytest.mark.parametrize(
    ("n", "mode"), [(30, "values"), (30, "gradient"), (900, "gradient"), (900, "hessian")]
)
def test_inactive_weights_are_exactly_zero(n, mode):
    x = alone(portfolio(n, mode, 0.8)).x
    assert np.count_nonzero(x == 0) > n / 4 and not np.any((x > 0) & (x < 1e-7))
    assert abs(x.sum() - 1) < 1e-14


@pytest.mark.parametrize("mode", MODES[::2])
def test_a_bound_with_a_zero_multiplier_is_reached(mode):
    problem = rosenbrock(mode) | {"bounds": [(None, 1), (None, None)]}
    assert alone(problem).x[0] == 1


@pytest.mark.parametrize(
    "spoil", [lambda v: float(np.float32(v)), lambda v: v + 1e9, lambda v: round(v, 7)]
)
def test_rounding_within_the_margin_is_a_plain_success(spoil):
    centre = np.array([0.3, -0.8, 1.1])
    result = alone(
        {"fun": lambda x: spoil(np.cosh(x - centre).sum() + x.sum() / 3), "x0": np.ones(3)}
    )
    assert_allclose(result.x, centre - np.arcsinh(1 / 3), atol=2e-3)
    assert result.message == "Optimization terminated successfully." and result.noise < 1e-6


def test_quasi_newton_memory_stays_linear_in_n():
    result = alone(smoothing(2000, "gradient"), structure=False)
    assert result.warm_start["model"].size <= 40 * 2000


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-9])
@pytest.mark.parametrize("mode", MODES)
def test_a_start_at_the_solution_is_confirmed(mode, offset):
    assert_allclose(alone(rosenbrock(mode) | {"x0": [1 + offset, 1]}).x, 1, atol=1e-7)
    problem = hs71(mode)
    assert_allclose(alone(problem | {"x0": alone(problem).x + offset}).x, HS71_X, atol=1e-6)


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize("seed", range(4))
def test_a_kink_is_not_taken_for_noise(seed, mode):
    def jac(x):
        return 2 * (x - 1) * [1, 0] + 9 * np.sign(x[1] - x[0] ** 2) * np.array([-2 * x[0], 1])

    problem = {
        "fun": lambda x: (x[0] - 1) ** 2 + 9 * abs(x[1] - x[0] ** 2),
        "x0": np.random.default_rng(seed).uniform(-2, 2, 2),
        "jac": jac if mode == "gradient" else None,
    }
    result = solve(problem)
    assert result.success and result.fun < 1e-4


@pytest.mark.parametrize("n", [60, 100, 150])
def test_the_sqp_phase_ends_exactly_on_the_bounds(n):
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((n, 10)) + np.eye(10)[0]
    risk = loadings @ loadings.T + np.diag(rng.uniform(2, 20, n))
    rows = LinearConstraint([np.ones(n), rng.normal(0.05, 0.03, n)], [1, 0.08], [1, np.inf])
    result = solve(
        {"fun": lambda w: 50 * w @ risk @ w, "jac": lambda w: 100 * risk @ w}
        | {"x0": np.full(n, 1 / n), "bounds": Bounds(0, 0.05), "constraints": rows}
    )
    assert result.success and result.x.min() == 0 and result.x[result.x > 0].min() > 1e-7


def test_a_bound_that_stands_for_infinity_costs_no_iterations():
    def iterations(bound):
        rows = LinearConstraint([[1, 1, 1]], 4, np.inf)
        problem = {"fun": rosen, "x0": np.full(3, 0.7), "jac": rosen_der, "hess": rosen_hess}
        return solve(problem | {"bounds": [(-bound, None)] * 3, "constraints": rows}).nit

    assert iterations(1e20) <= iterations(1e4) + 2


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("has_hess", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_an_unbounded_singular_quadratic_is_never_solved(seed, has_hess):
    root, cost = np.random.default_rng(seed).normal(size=(2, 3))
    root, cost = (root, cost) if seed else (np.array([2.0, -2, -2]), np.array([-2.0, 2, 1]))
    matrix = np.outer(root, root)
    problem = {
        "fun": lambda x: cost @ x + 0.5 * x @ matrix @ x,
        "jac": lambda x: cost + matrix @ x,
        "hess": (lambda x: matrix) if has_hess else None,
        "x0": np.zeros(3),
        "bounds": None if seed else [(None, 0.5), (None, 2), (1, None)],
    }
    assert solve(problem).status in (8, 9, 12)


def test_a_start_that_minimises_the_objective_alone_keeps_its_scale():
    """The nearest point of a curve to the start, where the gradient is only rounding."""
    start = np.array([0.3, -0.2, 0.5])
    curve = {"type": "eq", "fun": lambda x: [x @ x - 4, x[0] - np.sin(x[1]) - 1]}
    result = solve({"fun": lambda x: np.sum((x - start) ** 2), "x0": start, "constraints": curve})
    assert result.success and result.stages == ["main"] and result.nfev < 90
    assert 0.01 < result.warm_start["scaling"][-2] < 100


def test_many_pairs_of_colours_are_left_to_bfgs():
    i, j = np.triu_indices(16, 1)
    apart = {"type": "ineq", "fun": lambda x: np.hypot(x[i] - x[j], x[16 + i] - x[16 + j]) - 1}
    start = np.append(*np.mgrid[:4, :4]) * 1.5 + np.sin(np.arange(32)) / 10
    result = solve({"fun": lambda x: x @ x, "x0": start, "constraints": apart})
    assert result.success and "Hessian" not in result.structure
    assert result.constr_nfev[0] < 50 * start.size
