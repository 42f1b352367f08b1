"""Kinks at fixed values of single variables, against the same models restated smoothly."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from scipy_ipm import ripopt_method


def restated(H, g, terms, bounds=None, total=None, cap=None):
    """The least of `x H x / 2 + g x + weights @ |D x - knots|`, or with that sum under a `cap`."""
    (D, knots, weights), n = terms, g.size
    k, eye = knots.size, np.eye(knots.size)
    rows = [LinearConstraint(np.block([[D, eye], [-D, eye]]), np.r_[knots, -knots])]
    if total is not None:
        rows.append(LinearConstraint(np.r_[np.ones(n), np.zeros(k)], total, total))
    if cap is not None:
        rows.append(LinearConstraint(np.r_[np.zeros(n), weights], -np.inf, cap))
    lower, upper = np.broadcast_to(bounds or (-np.inf, np.inf), (n, 2)).T
    H, g = np.pad(H, (0, k)), np.r_[g, weights * (cap is None)]
    result = minimize(
        lambda z: z @ (H @ z / 2 + g), np.zeros(n + k), method=ripopt_method,
        jac=lambda z: H @ z + g, hess=lambda z: H, constraints=rows,
        bounds=Bounds(np.r_[lower, np.zeros(k)], np.r_[upper, np.full(k, np.inf)]),
    )  # fmt: skip
    assert result.success
    return result.fun


def as_written(x0, has_jac, H, g, terms, bounds=None, total=None, cap=None):
    D, knots, weights = terms
    rows, paid = [], cap is None

    def size(x):
        return weights @ abs(D @ x - knots)

    def slope(x):
        return (weights * np.sign(D @ x - knots)) @ D

    if total is not None:
        rows.append({"type": "eq", "fun": lambda x: x.sum() - total, "jac": np.ones_like})
    if cap is not None:
        rows.append({"type": "ineq", "fun": lambda x: cap - size(x), "jac": lambda x: -slope(x)})
    return minimize(
        lambda x: x @ (H @ x / 2 + g) + paid * size(x), x0, method=ripopt_method,
        jac=(lambda x: H @ x + g + paid * slope(x)) if has_jac else None,
        bounds=bounds and [bounds] * g.size,
        constraints=[row if has_jac else row | {"jac": None} for row in rows],
    )  # fmt: skip


def market(rng, n):
    loadings = rng.normal(0, 0.1, (n, 3))
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
    return {"H": 4 * risk, "g": -rng.uniform(0.02, 0.12, n)}


def rebalancing_in_dollars(rng, n):
    """Fees on the trades of a fund of ten million, from a start that is not its holdings."""
    model, held = market(rng, n), 1e7 * rng.dirichlet(np.full(n, 5.0))
    terms = np.eye(n), held, rng.uniform(0.005, 0.03, n)
    return np.full(n, 1e7 / n), model | {"H": model["H"] * n / 1e8, "terms": terms, "total": 1e7}


def leverage_cap(rng, n):
    terms = np.eye(n), np.zeros(n), np.ones(n)
    return np.full(n, 1 / n), market(rng, n) | {"terms": terms, "total": 1.0, "cap": 1.6}


def long_only_turnover(rng, n):
    terms = np.eye(n), rng.dirichlet(np.full(n, 3.0)), np.ones(n)
    limits = {"terms": terms, "bounds": (0, 1), "total": 1.0, "cap": 0.3}
    return np.full(n, 1 / n), market(rng, n) | limits


def stepped_tariffs(rng, n):
    """Each plant's cost in euros has three knots between 0 and 400 MW."""
    terms = np.tile(np.eye(n), (3, 1)), rng.uniform(40, 360, 3 * n), rng.uniform(2, 8, 3 * n)
    costs = {"H": np.diag(rng.uniform(0.005, 0.02, n)), "g": rng.uniform(30, 50, n)}
    return np.full(n, 100.0), costs | {"terms": terms, "bounds": (0, 400), "total": 200.0 * n}


def fused_lasso(rng, n):
    """Its kinks between neighbours are not separable, though they meet those that are."""
    D, signal = np.r_[np.eye(n), np.diff(np.eye(n), axis=0)], np.repeat([0, 0.6, 0, -2], n // 4)
    terms = D, np.zeros(len(D)), np.repeat([0.3, 0.4], [n, n - 1])
    return np.zeros(n), {"H": np.eye(n), "g": -signal - rng.normal(0, 0.1, n), "terms": terms}


MODELS = [rebalancing_in_dollars, leverage_cap, long_only_turnover, stepped_tariffs]


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("n", [8, 40])
@pytest.mark.parametrize("build", MODELS)
def test_they_are_solved_like_smooth_models(build, n, has_jac):
    x0, model = build(np.random.default_rng(n), n)
    result, least = as_written(x0, has_jac, **model), restated(**model)
    assert result.success and "kink" not in result.history["phase"]
    assert abs(result.fun - least) < 1e-7 * abs(least) and result.constr_violation < 1e-7
    assert result.optimality < 1e-4 * abs(result.jac).max()


def test_a_barrier_that_zigzags_along_kinks_notices_them():
    models = [stepped_tariffs(np.random.default_rng(seed), 40) for seed in range(20, 32)]
    results = [as_written(x0, False, **model) for x0, model in models]
    assert all(result.success for result in results)
    assert np.median([result.nfev for result in results]) < 22_000


def test_kinks_are_noticed_where_a_large_objective_makes_the_error_look_small():
    for seed in range(1000, 1008):
        x0, model = stepped_tariffs(np.random.default_rng(seed), 25)
        result, least = as_written(x0, False, **model), restated(**model)
        assert result.success and result.fun == pytest.approx(least, rel=1e-6)


def test_many_variables_need_a_gradient():
    x0, model = leverage_cap(np.random.default_rng(0), 400)
    result, least = as_written(x0, True, **model), restated(**model)
    assert result.success and abs(result.fun - least) < 1e-7 * abs(least)


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_kinks_that_only_look_separable_give_no_false_success(seed, has_jac):
    x0, model = fused_lasso(np.random.default_rng(seed), 12)
    result, least = as_written(x0, has_jac, **model), restated(**model)
    assert result.success and abs(result.fun - least) < 1e-5 * abs(least)


@pytest.mark.parametrize("seed", range(60))
def test_a_linear_return_under_a_cap_on_gross_exposure(seed):
    rng, n = np.random.default_rng(seed), 4 + seed % 3
    terms, unit = (np.eye(n), np.zeros(n), 10 ** rng.uniform(-1, 1, n)), 10.0 ** (seed % 5)
    model = {"H": np.zeros((n, n)), "g": rng.normal(size=n), "terms": terms, "total": 0.0}
    model |= {"bounds": (-unit, unit), "cap": 2 * unit}
    result, least = as_written(np.zeros(n), False, **model), restated(**model)
    assert result.success and abs(result.fun - least) < 1e-5 * abs(least)


def test_slopes_that_only_the_verdict_minds_are_crossed_without_a_smooth_test():
    n = 20_000
    seen = np.sin(np.arange(n) / 40) + np.random.default_rng(0).normal(0, 0.2, n)

    def fun(x):
        steps = np.diff(x)
        slope = x - seen - 2 * np.diff(np.r_[0, steps, 0]) + 0.3 * np.sign(x)
        return (x - seen) @ (x - seen) / 2 + steps @ steps + 0.3 * abs(x).sum(), slope

    result = minimize(fun, np.zeros(n), jac=True, method=ripopt_method)
    assert result.success and result.nfev < 1500
