"""`SumOfSquares`: its value, and what each part of the package makes of its residuals."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import scipy_ipm
from compat_tests.problems import fits
from scipy_ipm import SumOfSquares, ripopt

LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]


def solve(objective, x0, **keywords):
    return optimize.minimize(objective, x0, method=ripopt, **keywords)


def least(fit, **keywords):
    tight = dict(x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=None)
    return optimize.least_squares(fit.residuals, fit.truth, fit.jacobian, **tight | keywords)


def welsch(z):
    return np.array([-np.expm1(-z), np.exp(-z), -np.exp(-z)])


@pytest.mark.parametrize("loss", [*LOSSES, welsch, lambda z: welsch(z) + np.eye(3, 1)])
@pytest.mark.parametrize("jac", [None, "3-point", "cs", "given"])
def test_a_loss_means_what_it_means_in_least_squares(loss, jac):
    fit = fits.make("fish_growth", 0, 0.02, outliers=0.1)
    peer = least(fit, loss=loss, f_scale=2.5)
    given = fit.jacobian if jac == "given" else jac
    objective = SumOfSquares(fit.residuals, given, loss=loss, f_scale=2.5)
    assert objective(peer.x) == pytest.approx(peer.cost, rel=1e-12)
    res = solve(objective, fit.start)
    assert res.success and res.fun == pytest.approx(peer.cost, rel=1e-8) and res.nfev < 150
    assert np.array_equal(res.residuals, fit.residuals(res.x))


def test_fits_from_many_fields_cost_less_than_least_squares_in_all():
    ours = theirs = 0
    for name in fits.MODELS:
        fit, calls = fits.make(name, 1), []
        peer = optimize.least_squares(
            lambda p, fit=fit, calls=calls: (calls.append(0), fit.residuals(p))[1],
            fit.start,
            x_scale="jac",
        )
        res, best = solve(SumOfSquares(fit.residuals), fit.start), least(fit)
        assert res.success and res.fun < best.cost * (1 + 1e-7), name
        assert res.nfev < 2.5 * len(calls) or peer.cost > 1.001 * best.cost, name
        ours, theirs = ours + res.nfev, theirs + len(calls)
    assert ours < theirs


@pytest.mark.parametrize("name", ["oral_dose", "ringdown", "fish_growth", "creep", "diode"])
def test_a_start_with_no_amplitude_hides_the_other_variables(name):
    fit = fits.make(name, 2, 0.1)
    res = solve(SumOfSquares(fit.residuals), fit.start * (np.arange(fit.start.size) > 0))
    assert res.success and res.fun < least(fit).cost * (1 + 1e-6)


def test_a_factor_that_must_cross_many_decades():
    kelvin = np.linspace(300, 400, 12)
    rates = 3e13 * np.exp(-1.2e4 / kelvin)
    res = solve(SumOfSquares(lambda p: p[0] * np.exp(-p[1] / kelvin) - rates), [1.0, 100.0])
    assert res.success and res.x == pytest.approx([3e13, 1.2e4], rel=1e-6) and res.nfev < 600


@pytest.mark.parametrize("n", [2, 5, 12, 40, 320])
@pytest.mark.parametrize("has_jac", [False, True])
def test_only_the_residuals_curvature_shows_a_saddle(n, has_jac):
    """JᵀJ is the identity at the start, and the one way down lies between two axes."""

    def jac(x):
        last = np.zeros(n)
        last[[0, -1]] = x[[-1, 0]]
        return sparse.csr_array(np.vstack((np.eye(n), last)))

    objective = SumOfSquares(lambda x: np.append(x, x[0] * x[-1] - 1.2), jac if has_jac else None)
    res = solve(objective, np.zeros(n))
    assert res.success and res.fun == pytest.approx(0.7)
    assert not scipy_ipm.verify(np.zeros(n), fun=objective).success


@pytest.mark.parametrize("size", [(5, 40), (8, 120)])
@pytest.mark.parametrize("is_declared", [False, True])
def test_a_bundle_adjustment_has_seven_flat_directions(size, is_declared):
    fit, pattern = fits.bundle(*size)
    peer = optimize.least_squares(fit.residuals, fit.start, jac_sparsity=pattern, x_scale="jac")
    res = solve(
        SumOfSquares(fit.residuals, jac_sparsity=pattern if is_declared else None), fit.start
    )
    assert res.success and res.fun < peer.cost * (1 + 1e-7) and res.nit < 30
    assert abs(res.x - fit.start).max() < 1
    assert res.nfev < 2500 if is_declared else "residuals in" in res.structure


@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize("source", ["found", "pattern", "jac"])
def test_a_sparse_fit_under_bounds_and_rows(n, source):
    fit, jacobian = fits.smoother(n)
    given = {
        "found": {},
        "pattern": {"jac_sparsity": jacobian(fit.start)},
        "jac": {"jac": jacobian},
    }
    rise = NonlinearConstraint(lambda x: np.diff(np.exp(x)), -np.inf, 0.008)
    limits = dict(
        bounds=Bounds(-0.8, 0.8), constraints=[rise, LinearConstraint(np.ones(n), ub=0.1 * n)]
    )
    objective = SumOfSquares(fit.residuals, **given[source])
    res = solve(objective, fit.start, **limits)

    def gradient(x):
        return jacobian(x).T @ fit.residuals(x)

    plain = solve(objective.__call__, fit.start, jac=gradient, **limits)
    assert res.success and res.fun == pytest.approx(plain.fun, rel=1e-6)
    assert res.nfev < (3 * n + 800 if source == "found" else n + 800)


def test_a_warm_start_keeps_the_pattern_through_pickling():
    first = solve(SumOfSquares(fits.smoother(1000)[0].residuals), np.zeros(1000))
    objective = SumOfSquares(fits.smoother(1000, seed=1)[0].residuals)
    again = solve(objective, first.x, options={"warm_start": pickle.loads(pickle.dumps(first))})
    assert again.success and again.nfev < 300 < first.nfev
    assert again.fun == pytest.approx(solve(objective, first.x).fun, rel=1e-8)


def test_a_pattern_that_changes_along_the_way_is_found_again():
    def residuals(x):
        return np.r_[x - np.linspace(1, 3, 60), np.maximum(x[1:] - 2, 0) ** 2 * x[:-1]]

    res = solve(SumOfSquares(residuals), np.zeros(60))
    peer = optimize.least_squares(residuals, np.zeros(60), ftol=1e-14)
    assert res.success and res.fun == pytest.approx(peer.cost, rel=1e-7)


@pytest.mark.parametrize("fault", ["jac", "jac_sparsity"])
def test_a_wrong_jacobian_or_pattern_is_named_and_replaced(fault):
    fit = fits.make("oral_dose", 0, 0.1)
    pattern = np.ones((14, 3))
    pattern[:7, 1] = 0
    given = {"jac": lambda p: fit.jacobian(p) * pattern, "jac_sparsity": pattern}[fault]
    res = solve(SumOfSquares(fit.residuals, **{fault: given}), fit.start)
    assert res.success and res.fun == pytest.approx(least(fit).cost, rel=1e-7)
    assert f"supplied {fault} disagrees" in res.message


def test_memory_stays_within_a_few_copies_of_the_jacobian():
    fit = fits.light_curve(100_000)
    tracemalloc.start()
    res = solve(SumOfSquares(fit.residuals), fit.start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.success and peak < 5 * (8 * 8 * 100_000)


def test_a_residual_that_reads_all_variables_makes_no_dense_hessian():
    n = 20_000
    jacobian = sparse.vstack((sparse.eye_array(n), np.full((1, n), 0.01)), "csr")
    seen = np.sin(np.arange(n + 1.0))
    tracemalloc.start()
    res = solve(SumOfSquares(lambda x: jacobian @ x - seen, lambda x: jacobian), np.ones(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.success and abs(jacobian.T @ res.residuals).max() < 1e-5 and peak < 1e8


@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_rows_share_each_point_with_the_residuals(kind):
    """The row reads the state that the residuals' call has left, as with a simulator."""
    fit, state = fits.make("oral_dose", 0, 0.1), {}

    def residuals(p):
        state["area"] = p[0] * (1 / p[1] - 1 / p[2])
        return fit.residuals(p)

    res = solve(
        SumOfSquares(residuals),
        fit.start,
        constraints={"type": kind, "fun": lambda p: state["area"] - 110},
    )
    area = {"type": kind, "fun": lambda p: p[0] * (1 / p[1] - 1 / p[2]) - 110}
    plain = solve(SumOfSquares(fit.residuals).__call__, fit.start, constraints=area)
    assert res.success and res.fun == pytest.approx(plain.fun, rel=1e-7) and res.nfev < plain.nfev
    assert res.multipliers == pytest.approx(plain.multipliers, rel=1e-3)


def test_keep_feasible_fixed_variables_and_args():
    def residuals(x, shift):
        assert x[0] + x[1] <= 1 and x[2] == 5
        return np.exp(x[:2]) - shift

    kept = LinearConstraint([1, 1, 0], ub=1, keep_feasible=True)
    bounds = [(None, None), (None, None), (5, 5)]
    res = solve(SumOfSquares(residuals), [0, 0, 5], args=(2.0,), bounds=bounds, constraints=kept)
    assert res.success and res.x == pytest.approx([0.5, 0.5, 5], abs=1e-6)


def test_only_the_variable_that_runs_away_is_named():
    res = solve(SumOfSquares(lambda x: [1 + np.exp(-x[0]), x[1]]), [1.0, 1.0])
    assert res.success and "run away: x[0]." in res.message


def test_a_date_as_a_variable():
    days = 2460000 + np.linspace(0, 0.5, 60)

    def dip(p):
        return p[0] * np.exp(-(((days - p[1]) / p[2]) ** 2))

    res = solve(
        SumOfSquares(lambda p: dip(p) - dip([0.01, 2460000.26, 0.04])), [0.02, 2460000.24, 0.05]
    )
    assert res.success and res.x - [0, 2460000, 0] == pytest.approx([0.01, 0.26, 0.04], abs=1e-6)


def test_domain_errors_noise_and_limits():
    res = solve(SumOfSquares(lambda x: [math.log(x[0]) + 9, x[1] - x[0]]), [1.0, 2.0])
    assert res.success and res.x == pytest.approx([math.exp(-9)] * 2, rel=1e-5)
    fit, random = fits.make("fish_growth", 0), np.random.default_rng(0)
    noisy = SumOfSquares(lambda p: fit.residuals(p) + 1e-3 * random.normal(size=60))
    res = solve(noisy, fit.start)
    assert (
        res.success and SumOfSquares(fit.residuals)(res.x) < least(fit).cost + 10 * res.noise < 99
    )
    res = solve(SumOfSquares(fit.residuals), fit.start, options={"maxfun": 9})
    assert (
        res.status == 10 and res.nfev <= 9 and np.array_equal(res.residuals, fit.residuals(res.x))
    )


def test_workers_and_the_patch_give_the_same_fit():
    fit = fits.make("doublet", 0, 0.1)
    objective = SumOfSquares(fit.residuals)
    serial = solve(objective, fit.start)
    for workers in 2, map, lambda _, points: [fit.residuals(point) for point in points]:
        assert np.array_equal(solve(objective, fit.start, options={"workers": workers}).x, serial.x)
    with scipy_ipm.patch_scipy():
        res = optimize.minimize(objective, fit.start, method="BFGS")
    assert np.array_equal(res.x, serial.x) and np.array_equal(res.residuals, serial.residuals)


def test_a_gradient_of_the_cost_or_another_call_makes_it_an_ordinary_objective():
    class Penalised(SumOfSquares):
        def __call__(self, x):
            return super().__call__(x) + 0.5 * x @ x

    assert solve(Penalised(lambda x: x - 2), [0.0]).x == pytest.approx([1])
    res = solve(SumOfSquares(lambda x: x - 2), [0.0], jac=lambda x: x - 2)
    assert res.x == pytest.approx([2]) and res.njev > 0 and res.residuals.shape == (1,)


@pytest.mark.parametrize("has_jac", [False, True])
def test_sensitivity_to_the_data(has_jac):
    fit = fits.make("enzyme", 0)
    shift = np.linspace(-1, 1, 18)

    def model(p):
        return dict(
            fun=SumOfSquares(
                lambda x: fit.residuals(x) - p * shift, fit.jacobian if has_jac else None
            )
        )

    best = least(fit)
    wanted = np.linalg.solve(fit.hessian(best.x), shift @ fit.jacobian(best.x))
    assert scipy_ipm.sensitivity(model, 0.0, best).x.ravel() == pytest.approx(wanted, rel=2e-3)


def test_residuals_that_change_in_number_or_start_undefined_are_named():
    with pytest.raises(ValueError, match="residuals returned 2 values, but 3 at the start"):
        solve(SumOfSquares(lambda x: (x - 5)[x < 2.5]), [0.0, 1.0, 2.5 - 1e-12])
    res = solve(SumOfSquares(lambda x: [np.nan, x[0]], loss="arctan"), [0.0])
    assert res.status == 13 and res.message.startswith("residuals returned NaN")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"residuals": 3}, "residuals must be callable"),
        ({"residuals": lambda x: []}, "residuals returned no values"),
        ({"residuals": lambda x: x + 1j}, "residuals returned something other than real"),
        ({"jac": "4-point"}, "jac must be callable"),
        ({"jac": lambda x: np.ones((3, 2))}, r"jac returned shape \(3, 2\), expected \(2, 2\)"),
        ({"loss": "l2"}, "loss must be"),
        ({"loss": lambda z: z}, "loss returned shape"),
        ({"f_scale": 0}, "f_scale must be a positive"),
        ({"jac_sparsity": np.ones((2, 3))}, "jac_sparsity has shape"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(SumOfSquares(**{"residuals": np.sin} | keywords), [1.0, 2.0])
