import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, OptimizeWarning, minimize

from compat_tests.problems import fits
from scipy_ipm import SumOfSquares, covariance, ripopt_method
from tests.problems import MODES

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def in_mode(mode, fun, jac, hess, **others):
    given = {"fun": fun, "jac": jac, "hess": hess}
    return dict(list(given.items())[: {"values": 1, "gradient": 2, "hessian": 3}[mode]]) | others


def gaussian(mode, precision, centre, **others):
    return in_mode(
        mode,
        lambda x: 100 + 0.5 * (x - centre) @ (precision @ (x - centre)),
        lambda x: precision @ (x - centre),
        lambda x: precision,
        **others,
    )


def solved(model, x0, method=ripopt_method):
    return minimize(x0=x0, method=method, **model)


def positive_definite(n, seed=0):
    root = np.random.default_rng(seed).normal(size=(n + 2, n))
    return root.T @ root


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("decades", [0, 6])
def test_is_the_inverse_hessian_in_any_units(mode, decades):
    units = 10.0 ** np.linspace(-decades, decades, 5)
    model = gaussian(mode, positive_definite(5) / np.outer(units, units), 3 * units)
    found = covariance(solved(model, units), **model) / np.outer(units, units)
    assert_allclose(found, np.linalg.inv(positive_definite(5)), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", [ripopt_method, "SLSQP", "trust-constr"])
@pytest.mark.filterwarnings("ignore::UserWarning:scipy", "ignore::RuntimeWarning")
def test_is_confined_to_the_active_limits_whatever_found_them(mode, method):
    precision, rows = (
        np.diag([1.0, 2, 3, 4, 5]) + 0.3,
        np.array([[1.0, 1, 1, 0, 0], [0, 1, -1, 0, 2]]),
    )
    limits = {
        "bounds": [(None, None)] * 3 + [(2, 9), (-9, 9)],
        "constraints": [LinearConstraint(rows[0], 1, 1), LinearConstraint(rows[1], -50, 50)],
    }
    result = solved(gaussian("gradient", precision, 0, **limits), np.full(5, 3.0), method)
    found = covariance(pickle.loads(pickle.dumps(result)), **gaussian(mode, precision, 0, **limits))
    basis = null_space([rows[0], np.eye(5)[3]])
    assert_allclose(found, basis @ np.linalg.solve(basis.T @ precision @ basis, basis.T), atol=1e-6)


def test_counts_the_curvature_of_an_active_row():
    model = {
        "fun": lambda x: -4 * x[0],
        "constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x},
    }
    assert_allclose(covariance(solved(model, [0, 0.5]), **model), [[0, 0], [0, 0.25]], atol=1e-7)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("data", "kind"), [("spector", "Logit"), ("cpunish", "Poisson")])
def test_agrees_with_the_standard_errors_of_statsmodels(mode, data, kind):
    sm = pytest.importorskip("statsmodels.api")
    table = getattr(sm.datasets, data).load()
    fit = getattr(sm, kind)(np.asarray(table.endog), sm.add_constant(np.asarray(table.exog)))
    model = in_mode(
        mode, lambda b: -fit.loglike(b), lambda b: -fit.score(b), lambda b: -fit.hessian(b)
    )
    result = solved(model, np.zeros(fit.exog.shape[1]))
    errors = covariance(result, **model).diagonal() ** 0.5
    assert_allclose(errors, fit.fit(result.x, disp=0).bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("mode", "n"), [("hessian", 20_000), ("gradient", 20_000), ("values", 700)]
)
def test_gives_chosen_variables_of_a_large_problem(mode, n):
    precision = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    result = OptimizeResult(x=np.ones(n))
    found = covariance(result, variables=[n // 2, n // 2 + 1], **gaussian(mode, precision, 1))
    assert_allclose(found, [[2 / 3, 1 / 3], [1 / 3, 2 / 3]], rtol=1e-4)


def test_takes_the_other_arguments_of_minimize():
    model = {"fun": lambda x, a: (a * x @ x, 2 * a * x), "jac": True, "args": 2.0, "tol": 1e-9}
    model |= {"options": {"maxiter": 50}, "bounds": Bounds([-1, 3], [1, 3])}
    assert_allclose(covariance(solved(model, [1, 3]), **model), [[0.25, 0], [0, 0]], atol=1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_names_what_the_data_do_not_determine(mode):
    design = np.array([[1.0, 2, 0], [2, 4, 1], [3, 6, -1]])
    model = gaussian(mode, design.T @ design, 1)
    with pytest.warns(OptimizeWarning, match=r"Not determined by the problem: x\[0\], x\[1\]\."):
        found = covariance(solved(model, np.zeros(3)), **model)
    reduced = np.linalg.inv(design[:, 1:].T @ design[:, 1:])
    assert_allclose(found.diagonal(), [np.inf, np.inf, reduced[1, 1]], rtol=1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_names_weak_and_dependent_limits(mode):
    weak = gaussian(mode, np.eye(2), 0, bounds=[(-1, 1), (0, 1)])
    with pytest.warns(OptimizeWarning, match=r"Weakly active.*the bound on x\[1\]\."):
        covariance(solved(weak, [0.5, 0.5]), **weak)
    twice = gaussian(mode, np.eye(2), 0, constraints=LinearConstraint([[1, 1], [2, 2]], [1, 2]))
    with pytest.warns(OptimizeWarning, match="Dependent.*row 0.*row 1"):
        found = covariance(solved(twice, [3, 1]), **twice)
    assert_allclose(found, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("diagonal", "x", "bounds", "cause"),
    [
        ([1, -1], [0, 0], None, "curves down"),
        ([1, 1], [0, 2], None, r"can fall by about 2, mostly through x\[1\]"),
        ([1, 1], [0, 2], [(-2, 2)] * 2, "can fall"),
        ([1, 1], [0, 0], [(1, 2)] * 2, "violates the bound"),
    ],
)
def test_refuses_a_point_that_is_no_minimum(mode, diagonal, x, bounds, cause):
    model = gaussian(mode, np.diag(diagonal).astype(float), 0, bounds=bounds)
    with pytest.raises(ValueError, match=f"no minimum.*{cause}"):
        covariance(OptimizeResult(x=x), **model)


@pytest.mark.parametrize(
    ("result", "arguments", "culprit"),
    [
        (3, {"fun": sum}, "result"),
        ({"x": [np.nan]}, {"fun": sum}, "result.x"),
        ({"x": [0]}, {}, "fun"),
        ({"x": [0]}, {"fun": sum, "x0": [0]}, "x0"),
        ({"x": [0]}, {"fun": sum, "variables": [1]}, "variables"),
    ],
)
def test_names_a_bad_argument(result, arguments, culprit):
    with pytest.raises((TypeError, ValueError), match=culprit):
        covariance(result, **arguments)


@pytest.mark.parametrize("x", [[0.0, 0.0], [-4e-9, 9e-9], [2e-18, 1e-17], [2e-5, -4e-5]])
@pytest.mark.parametrize(
    "fun", [lambda x: x @ x / 2, lambda x: np.sum(np.cosh(x) - 1), lambda x: np.log(1 + x @ x) / 2]
)
def test_a_minimum_of_zero_at_the_origin(fun, x):
    assert_allclose(covariance(OptimizeResult(x=x), fun=fun), np.eye(2), atol=1e-4)


@pytest.mark.parametrize("name", fits.MODELS)
@pytest.mark.parametrize("source", ["values", "gradient", "residuals", "offset", "redundant"])
def test_generated_fits_agree_with_their_exact_hessians(name, source):
    fit = fits.make(name, 11)
    squares = SumOfSquares(fit.residuals)
    x = minimize(SumOfSquares(fit.residuals, fit.jacobian), fit.truth, method=ripopt_method).x
    for _ in range(3):
        units = np.outer(*[fit.hessian(x).diagonal() ** -0.5] * 2)
        exact = np.linalg.inv(fit.hessian(x) * units) * units
        x = x - exact @ (fit.residuals(x) @ fit.jacobian(x))
    errors = np.sqrt(exact.diagonal())
    if source == "redundant":  # The first parameter becomes a product of two.
        with pytest.warns(OptimizeWarning, match="Not determined"):
            found = covariance(
                {"x": np.append(x, 1.0)}, fun=lambda p: squares(np.r_[p[0] * p[-1], p[1:-1]])
            )
        assert np.isinf(found.diagonal()[[0, -1]]).all()
        found, exact, errors = found[1:-1, 1:-1], exact[1:, 1:], errors[1:]
    else:
        model = {
            "values": dict(fun=squares.__call__),
            "gradient": dict(
                fun=squares.__call__, jac=lambda p: fit.residuals(p) @ fit.jacobian(p)
            ),
            "residuals": dict(fun=squares),
            "offset": dict(fun=lambda p: squares(p) + 1e6),
        }[source]
        found = covariance({"x": x + 1e-4 * np.linalg.cholesky(exact).sum(axis=1)}, **model)
    assert abs((found - exact) / np.outer(errors, errors)).max() < 0.01


@pytest.mark.parametrize("seed", range(10))
def test_weak_degrees_of_freedom_leave_the_location_alone(seed):
    data = np.random.default_rng(seed).normal(20, 4, 200)
    model = dict(
        fun=lambda p: -stats.t.logpdf(data, p[2], p[0], p[1]).sum(),
        bounds=[(None, None), (1e-3, None), (2, None)],
    )
    best = minimize(x0=[15, 3, 5.0], method=ripopt_method, **model)
    found = covariance(best, variables=[0], **model)
    assert found.item() == pytest.approx(data.var() / 200, rel=0.1 if best.x[2] < 2000 else 0.01)
    if "no finite best value" in best.message:
        with pytest.warns(OptimizeWarning, match=r"Not determined by the problem: x\[2\]"):
            assert covariance(best, **model)[2, 2] == np.inf


def test_a_variable_that_cannot_be_measured_is_refused_alone():
    model = dict(fun=lambda x: 0.5 * x[0] ** 2 + 1e3 * (x[1] ** 2 + abs(x[1]) ** 2.2) + 1)
    with pytest.warns(OptimizeWarning, match=r"Given as NaN.*x\[1\]"):
        found = covariance({"x": [0.0, 0.0]}, **model)
    assert found[0, 0] == pytest.approx(1, rel=1e-3) and np.isnan(found.ravel()[1:]).all()
    with pytest.raises(ValueError, match="cannot be trusted"):
        covariance({"x": [0.0, 0.0]}, variables=[1], **model)


def test_a_large_sparse_fit_has_the_residuals_curvature_too():
    fit, jacobian = fits.smoother(500)
    squares = SumOfSquares(fit.residuals, jac_sparsity=jacobian(fit.start))
    x = minimize(squares, fit.start, method=ripopt_method).x
    hessian = (jacobian(x).T @ jacobian(x)).toarray() + np.diag(fit.residuals(x)[:500] * np.exp(x))
    found = covariance({"x": x}, variables=[0, 250], fun=squares)
    assert found.diagonal() == pytest.approx(np.linalg.inv(hessian).diagonal()[[0, 250]], rel=1e-3)
